"""Options that several commands share."""

import argparse
import os
from functools import partial
from typing import Any

from vipfast import Forecaster, Readings, VipfastError, load
from vipfast.backends import BACKENDS, PRECISIONS
from vipfast.baked.subset import id_list
from vipfast.file_kinds import Kind
from vipfast.files import output_kind

_TRAINING_KEYWORDS = (
    *("preset", "seed", "split", "history", "horizon", "keep", "exclude", "device"),
    *("min_distance", "regions", "holidays", "bounds", "check_health"),
)
_INPUTS = ("data", "files", "graph", "coords", "plan", "regions", "holidays", "locations")
_READ_KEYWORDS = (
    *("graph", "coords", "start", "freq", "missing"),
    *("time", "id", "value", "where", "channel", "timezone", "dayfirst"),
    *("decimal", "encoding", "sheet", "time_format", "drop", "repeats"),
)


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
    add("--start", metavar="TIME", help="the time of the first row, if the file has no timestamps")
    add("--freq", metavar="STEP", help="the time between rows, such as 5min")
    about = "a number or word that means no reading, such as 0 or -1; may be repeated"
    add("--missing", metavar="CODE", type=id_list, action="extend", help=about)
    add("--time", metavar="COLUMN", help="the timestamps: one column, DATE,TIME or Y,M,D,HOUR")
    add("--time-format", metavar="FORMAT", help="of the times, such as '%%d.%%m.%%y %%H:%%M'")
    add("--id", metavar="COLUMN", help="the column of locations, or several with commas between")
    add("--value", metavar="COLUMN", help="a long table's column of readings")
    add("--where", metavar="COLUMN=VALUE", type=key_value, action="append", help="keep such rows")
    about = "leave these out: names, or patterns such as '*_total'"
    add("--drop", metavar="COLUMNS", type=id_list, action="extend", help=about)
    add(
        "--rename",
        metavar="OLD=NEW",
        type=key_value,
        action="append",
        help="change a location's id",
    )
    add("--repeats", choices=("mean", "sum"), help="of readings that share a time and a location")
    about = "if `inspect` misjudged it: reading, sum, flag, key, calendar or detail"
    add("--role", metavar="COLUMN=ROLE", type=key_value, action="append", help=about)
    add("--channel", type=int, help="which channel of a (time, location, channel) array")
    add("--timezone", metavar="ZONE", help="the locations' time zone, such as Europe/Paris")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is in February")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="of a text file that is not in Unicode, such as cp1251")
    add("--sheet", metavar="NAME", help="which table of a workbook or an HDF5 file")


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
    from vipfast.data.sites.locations import read_locations

    return read_locations(text, known)


def load_forecaster(arguments: argparse.Namespace) -> Forecaster:
    options = {name: getattr(arguments, name) for name in ("device", "precision", "check_health")}
    return load(arguments.model, arguments.backend, arguments.threads, **options)


def reading_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name) for name in _READ_KEYWORDS}
    given |= {
        "rename": dict(arguments.rename or ()) or None,
        "roles": dict(arguments.role or ()) or None,
    }
    if arguments.where:
        given["where"] = {
            k: [v for key, v in arguments.where if key == k] for k, _ in arguments.where
        }
    return {name: value for name, value in given.items() if value is not None}


def model_data(
    arguments: argparse.Namespace, model: Forecaster, wanted: list[str], is_live: bool = False
) -> Readings:
    from vipfast.data.feed import read_for_model

    given = reading_keywords(arguments) | {"is_live": is_live}
    return read_for_model(arguments.data, model._model, wanted, given)


def check_output(path: str, arguments: argparse.Namespace, *kinds: Kind) -> Kind:
    """Return which of `kinds` to write. Refuse, before any work, to replace an input."""
    given = (getattr(arguments, name, None) or [] for name in _INPUTS)
    inputs = [name for each in given for name in ([each] if isinstance(each, str) else each)]
    if "model" not in kinds:  # an update may replace its own
        inputs += [getattr(arguments, "model", "")]
    if any(os.path.realpath(path) == os.path.realpath(source) for source in inputs if source):
        raise VipfastError(f"{path} is also an input; choose another name for the output")
    return output_kind(path, *kinds)
