"""Options that several commands share."""

import argparse
import os
from functools import partial
from typing import Any

from vipfast import Forecaster, Readings, VipfastError, load
from vipfast.backends import BACKENDS, PRECISIONS
from vipfast.baked.reading import OPTIONS
from vipfast.baked.subset import id_list
from vipfast.file_kinds import Kind
from vipfast.files import output_kind

_TRAINING_KEYWORDS = (
    *("preset", "seed", "split", "history", "horizon", "keep", "exclude", "device"),
    *("min_distance", "regions", "holidays", "bounds", "check_health"),
)
_INPUTS = ("data", "files", "graph", "coords", "plan", "regions", "holidays", "locations")


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers and commas, not {text!r}") from None


def key_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, not {text!r}")
    return key.strip(), value.strip()


class Noted(argparse.Action):
    """Stores a flag's value, and notes in `typed` that it is no default."""

    def __call__(self, _: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        setattr(namespace, self.dest, value)
        namespace.typed = {*namespace.typed, self.dest}


def training_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    keywords = {name: getattr(arguments, name) for name in _TRAINING_KEYWORDS}
    return keywords | {"settings": dict(arguments.set)}


def add_training_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.set_defaults(typed=())
    inheritable = partial(add, action=Noted)
    inheritable("--preset", default="compact", choices=("compact", "paper"))
    inheritable("--split", type=numbers, default=[0.6, 0.2, 0.2], help="default: 0.6,0.2,0.2")
    inheritable("--history", type=int, default=12, help="steps in (default: 12)")
    inheritable("--horizon", type=int, default=12, help="steps out (default: 12)")
    inheritable("--seed", type=int, default=0)
    add("--device", default="cpu", help="cpu, cuda or cuda:N")
    about = "override a setting of the preset, such as final_epochs=5"
    add("--set", metavar="KEY=VALUE", type=key_value, action="append", default=[], help=about)
    for option, must in (("--keep", "must"), ("--exclude", "must not")):
        about = f"locations that {must} get a sensor, with commas between"
        add(option, metavar="IDS", type=id_list, action="extend", default=[], help=about)
    add("--min-distance", metavar="KM", type=float, help="between any two sensors; needs --coords")
    add("--regions", metavar="FILE", help="a table of id, region, and its least and most sensors")
    about = "such as IE or DE-NW, a file of dates, or none"
    inheritable("--holidays", metavar="REGION|FILE", help=about)
    about = "of the readings, such as 0,100; none is no bound"
    inheritable("--bounds", metavar="LOW,HIGH", help=about)
    add_health_option(parser)


def add_health_option(parser: argparse.ArgumentParser) -> None:
    about = "take readings as they are, and do not count faulty ones as missing"
    parser.add_argument("--no-check-health", dest="check_health", action="store_false", help=about)


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading data").add_argument
    add("--graph", metavar="FILE", help="an edge list or a matrix")
    add("--coords", metavar="FILE", help="a table of ids, latitudes and longitudes")
    pairs = {"type": key_value, "action": "append"}
    by_form: dict[str, dict[str, Any]] = {
        **{"pairs": pairs, "filters": pairs, "list": {"type": id_list, "action": "extend"}},
        **{"number": {"type": int}, "switch": {"action": argparse.BooleanOptionalAction}},
    }
    for name, option in OPTIONS.items():
        flag, about = (
            "--" + (option.flag or name).replace("_", "-"),
            option.about.replace("%", "%%"),
        )
        shown: dict[str, Any] = {"metavar": option.metavar, "choices": option.choices}
        shown = {key: value for key, value in shown.items() if value}
        add(flag, dest=name, help=about, **shown, **by_form.get(option.form, {}))


def add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("data", metavar="DATA", nargs="+")
    add_backend_options(parser)
    add_reading_options(parser)


def add_backend_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", default="auto", choices=("auto", *BACKENDS))
    parser.add_argument("--threads", type=int, help="CPU threads (default: all cores)")
    parser.add_argument("--device", help="cpu, cuda or cuda:N")
    about = "fp16: triton and onnx"
    parser.add_argument("--precision", default="fp32", choices=PRECISIONS, help=about)
    add_health_option(parser)


def add_locations_option(parser: argparse.ArgumentParser) -> None:
    about = "only these, in this order: ids with commas between, or a table with a column of them"
    parser.add_argument("--locations", metavar="IDS|FILE", help=about)


def listed_locations(text: str, known: list[str]) -> list[str]:
    """Text that names locations is taken for them, even if a file has that name too."""
    ids = id_list(text)
    if set(ids).issubset(known) or not os.path.isfile(text):
        return ids
    from vipfast.data.sites import read_locations

    return read_locations(text, known)


def load_forecaster(arguments: argparse.Namespace) -> Forecaster:
    options = {name: getattr(arguments, name) for name in ("device", "precision", "check_health")}
    return load(arguments.model, arguments.backend, arguments.threads, **options)


def reading_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name) for name in ("graph", "coords", *OPTIONS)}
    for name, option in OPTIONS.items():
        if (pairs := given[name]) and option.form == "pairs":
            given[name] = dict(pairs)
        elif pairs and option.form == "filters":  # a column may have several values
            given[name] = {column: [v for c, v in pairs if c == column] for column, _ in pairs}
    return {name: value for name, value in given.items() if value is not None}


def model_data(
    arguments: argparse.Namespace, model: Forecaster, wanted: list[str], is_live: bool = False
) -> Readings:
    from vipfast.data.feed import ModelReader

    given = {name: x for name, x in reading_keywords(arguments).items() if name in OPTIONS}
    return ModelReader(model._model, wanted, given, is_live).read(arguments.data)


def check_output(path: str, arguments: argparse.Namespace, *kinds: Kind) -> Kind:
    """Return which of `kinds` to write. Refuse, before any work, to replace an input."""
    given = (getattr(arguments, name, None) or [] for name in _INPUTS)
    inputs = [name for each in given for name in ([each] if isinstance(each, str) else each)]
    if "model" not in kinds:  # an update may replace its own
        inputs += [getattr(arguments, "model", "")]
    if any(os.path.realpath(path) == os.path.realpath(source) for source in inputs if source):
        raise VipfastError(f"{path} is also an input; choose another name for the output")
    return output_kind(path, *kinds)
