"""Rows whose dates lie ahead of the record. Once learned, they would hide all rows before them."""

import numpy as np
import pandas as pd

from vipfast.baked.calendar import DAY, wall_seconds
from vipfast.baked.model import BakedModel
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError, warn
from vipfast.statistics.windows import rows_until

_ANY_ZONE = pd.Timedelta(hours=15)  # ahead of UTC
_SHORTEST_GAP, _GAP_TIMES = 7 * DAY, 8  # and so many times as long as the rows beyond it
# Sensors may be installed long after the survey, so the first rows since get more credit.
_LONGEST_FIRST_STRAY = 2 * DAY


def rows_to_learn(data: Readings, times: pd.DatetimeIndex, model: BakedModel) -> int:
    """Return how many rows lead up to the last reading, but for a few that lie far beyond all
    others. Refuse readings dated after today. `times` are the data's, on the model's clock."""
    training = model.training
    read = np.flatnonzero(~np.isnan(np.fmax.reduce(data.values, axis=1, initial=np.nan)))
    surveyed = rows_until(times, training.surveyed_until)
    today = rows_until(times, (pd.Timestamp.now("UTC") + _ANY_ZONE).isoformat())
    # A survey that lies ahead itself is a simulation's.
    if surveyed <= today and len(ahead := read[read >= today]):
        raise VipfastError(
            f"the data has readings from the future, dated {times[ahead[0]]} to "
            f"{times[ahead[-1]]}; correct or remove them"
        )
    seconds, kept = wall_seconds(times[read]), len(read)
    gaps = np.diff(seconds)
    for gap in np.flatnonzero((gaps >= _SHORTEST_GAP) & (read[1:] >= surveyed))[::-1].tolist():
        beyond = seconds[kept - 1] - seconds[gap + 1] + model.config.step_seconds
        is_first = read[gap] < surveyed
        if gaps[gap] >= _GAP_TIMES * beyond and not (is_first and beyond > _LONGEST_FIRST_STRAY):
            kept = gap + 1
    if kept < len(read):
        warn(
            f"left out the rows from {times[read[kept]]} on, which lie {gaps[kept - 1] / DAY:.0f} "
            "days after the others; if their dates are right, a later update learns them"
        )
    return int(max(read[:kept].max(initial=0) + 1, surveyed))
