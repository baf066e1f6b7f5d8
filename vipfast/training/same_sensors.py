"""What a fit that keeps another model's sensors would change beside the weights."""

import os
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vipfast.baked.contract import other_quantity
from vipfast.baked.model import BakedModel
from vipfast.data.graph.adjacency import graph_from_coords
from vipfast.data.readings import Readings, reading_record
from vipfast.errors import warn
from vipfast.statistics.bounds import checked_bounds, describe_bounds
from vipfast.statistics.holidays import as_given
from vipfast.statistics.matrices import stored_graph
from vipfast.training.fitting import FitArguments
from vipfast.training.settings import preset_settings, resolve_settings

_SAME_WEIGHT = 1e-4


def warn_of_other_options(old: BakedModel, data: Readings, arguments: FitArguments) -> None:
    """The new fit often replaces the old file, so a forgotten option is named before it trains."""
    reading, bounds = reading_record(data), checked_bounds(arguments.bounds)
    old_bounds = old.config.lowest, old.config.highest
    compared: dict[str, tuple[Any, Any]] = {
        "--preset": (old.training.preset or arguments.preset, arguments.preset),
        "--history": (old.config.history, arguments.history),
        "--horizon": (old.config.horizon, arguments.horizon),
        "--missing": (sorted(old.config.missing_codes), sorted(data.options.get("missing", ()))),
        "--timezone": (old.reading.timezone, reading.timezone),
        "--holidays": (_holidays(as_given(old)), _holidays(arguments.holidays)),
        "--bounds": (
            describe_bounds(old_bounds) if old.training.bounds_given else None,
            bounds and describe_bounds(bounds),
        ),
    }
    if old.training.preset == arguments.preset:  # or the preset would account for them
        defaults = preset_settings(arguments.preset, old.config.history)  # named above, if new
        now = asdict(resolve_settings(defaults, arguments.settings))
        before = now | (old.training.settings or {})
        compared |= {f"--set {key}": (before[key], now[key]) for key in now}
    changes = [
        f"{option} was {_shown(was)}, and is now {_shown(now)}"
        for option, (was, now) in compared.items()
        if was != now
    ]
    old_coords = old.arrays.get("coords")
    if old_coords is not None and data.coords is None:
        changes.append("--coords was given, and now is not")
    if _was_given(stored_graph(old), old_coords) and not _was_given(data.graph, data.coords):
        changes.append("--graph was given, and now is not")
    if other := other_quantity(reading, old.reading):
        changes.append(other)
    if changes:
        warn(f"--sensors-of keeps only that model's sensors: {'; '.join(changes)}")


def _was_given(graph: sparse.csr_array | None, coords: NDArray[np.float64] | None) -> bool:
    """Without `--graph`, coordinates give a graph too."""
    if graph is None or coords is None:
        return graph is not None
    return bool(abs(graph - graph_from_coords(coords)).max() > _SAME_WEIGHT)


def _holidays(given: Any) -> str | None:
    is_region = isinstance(given, str) and given[:1].isalpha() and not os.path.isfile(given)
    return given.upper() if is_region else given and "a list of dates"


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(f"{code:g}" for code in value) or "not given"
    return "not given" if value is None else str(value)
