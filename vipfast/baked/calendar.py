"""Where a wall-clock time falls in the week."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

DAY = 86_400
SHORTEST_STEP = 60
EPOCH_WEEKDAY = 3  # 1970-01-01 was a Thursday, and Monday is 0


def slots_per_day(step_seconds: int) -> int:
    return -(-DAY // step_seconds)


def describe_step(seconds: int) -> str:
    for unit, length in (("D", DAY), ("h", 3600), ("min", 60)):
        if seconds % length == 0:
            return f"{seconds // length}{unit}"
    return f"{seconds}s"


def wall_seconds(times: "pd.DatetimeIndex") -> NDArray[np.int64]:
    """Local wall-clock time as seconds since 1970-01-01 00:00."""
    return times.tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64)


def week_slot(seconds: NDArray[np.int64], step_seconds: int) -> NDArray[np.int64]:
    """Steps since Monday 00:00, with each day starting a new slot."""
    weekday = (seconds // DAY + EPOCH_WEEKDAY) % 7
    return weekday * slots_per_day(step_seconds) + seconds % DAY // step_seconds


def window_slots(
    last: NDArray[np.int64], history: int, horizon: int, step_seconds: int
) -> NDArray[np.int64]:
    """(batch, history + horizon) week slots of the windows whose last input row is at `last`."""
    offsets = np.arange(1 - history, horizon + 1) * step_seconds
    return week_slot(last[:, None] + offsets, step_seconds)


def day_starts(seconds: NDArray[np.int64]) -> NDArray[np.intp]:
    """The first row of each calendar day. A clock that goes back at midnight starts none."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(seconds // DAY), prepend=-np.inf))
