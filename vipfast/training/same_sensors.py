"""What a fit that keeps another model's sensors would change beside the weights."""

from dataclasses import asdict
from typing import Any

from vipfast.baked.config import FORMAT_VERSION
from vipfast.baked.model import BakedModel
from vipfast.data.readings import Readings
from vipfast.errors import warn
from vipfast.training.fitting import FitArguments


def warn_of_other_options(old: BakedModel, data: Readings, arguments: FitArguments) -> None:
    """A refresh often replaces the old file, so a forgotten option is named before it trains."""
    compared: dict[str, tuple[Any, Any]] = {
        "--preset": (old.training.preset or arguments.preset, arguments.preset),
        "--history": (old.config.history, arguments.history),
        "--horizon": (old.config.horizon, arguments.horizon),
        "--missing": (sorted(old.config.missing_codes), sorted(data.options.get("missing", ()))),
        "--timezone": (old.reading.timezone, data.options.get("timezone")),
    }
    # Another preset, or an older format, differs in its defaults, which are not the user's doing.
    if old.training.preset == arguments.preset and old.stored_format == FORMAT_VERSION:
        _, settings, _ = arguments.checked(data)
        before = old.training.settings or {}
        compared |= {
            f"--set {key}": (before.get(key, value), value)
            for key, value in asdict(settings).items()
        }
    changes = [
        f"{option} was {_shown(was)}, and is now {_shown(now)}"
        for option, (was, now) in compared.items()
        if was != now
    ]
    if "coords" in old.arrays and data.coords is None:
        changes.append("--coords was given, and now is not")
    elif "graph_edges" in old.arrays and data.graph is None:
        changes.append("--graph was given, and now is not")
    if changes:
        warn(f"--sensors-of keeps only the sensors: {'; '.join(changes)}")


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(f"{code:g}" for code in value) or "not given"
    return "not given" if value is None else str(value)
