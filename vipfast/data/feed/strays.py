"""Rows at the end of a live feed whose times must be wrong."""

import numpy as np

from vipfast.baked.calendar import DAY, wall_seconds
from vipfast.baked.model import BakedModel, Floats
from vipfast.data.readings import Readings
from vipfast.errors import warn

SHORTEST_GAP = 3  # blank rows before a stray one
_HALF_DAY = DAY // 2
_MOST_ROWS = 3  # that a sensor may have astray, unless all of its rows are


def without_strays(data: Readings, values: Floats, model: BakedModel) -> int:
    """Return how many of the rows to forecast from. `values` are the sensors' columns of `data`.

    After an outage, the sensors come back together. So rows beyond a gap are astray if they are
    those of a few sensors, or if they are one row that is off by whole days, or by AM for PM.
    """
    present, history = ~np.isnan(values), model.config.history
    read = np.flatnonzero(present.any(1))
    gaps = np.flatnonzero(np.diff(read) > SHORTEST_GAP)
    if not len(gaps) or read[-1] + 1 < len(values):
        return len(values)
    last, resumed = read[gaps[-1] : gaps[-1] + 2].tolist()
    seconds, survey = wall_seconds(data.times[last : resumed + 1]), model.training.survey
    is_due = ~np.isin(seconds[1:-1] % DAY // 3600, survey.unsurveyed_hours if survey else [])
    before, after = present[: last + 1][-history:].any(0), present[resumed:].any(0)
    rows, apart = len(read) - gaps[-1] - 1, seconds[-1] - seconds[0]
    are_few = 2 * after.sum() <= (before | after).sum() and (
        rows <= _MOST_ROWS or not (before & after).any()
    )
    step = model.config.step_seconds
    is_misdated = rows == 1 and step < _HALF_DAY <= apart and apart % _HALF_DAY <= step
    if is_due.sum() < SHORTEST_GAP or not (are_few or is_misdated):
        return len(values)
    warn(
        f"left out the rows from {data.times[resumed]} on, which lie apart from the others; the "
        f"forecast starts after {data.times[last]}"
    )
    return without_strays(data, values[: last + 1], model)
