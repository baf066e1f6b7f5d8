"""Training, validation and test rows, and the windows in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.baked.config import Config
from vipfast.errors import VipfastError

if TYPE_CHECKING:
    import pandas as pd

_SPARE_WINDOWS = 8  # steps of a long horizon for each further window to validate on
ROW_CHOICES = ("test", "validation", "train", "all")


@dataclass(frozen=True)
class Split:
    """Rows before `train_end` train, rows before `validation_end` validate, the rest test."""

    train_end: int
    validation_end: int


def split_rows(rows: int, shares: Sequence[float], history: int, horizon: int) -> Split:
    """Split the rows by their shares. Validation takes training rows if a horizon needs them."""
    if len(shares) != 3 or min(shares[:2]) <= 0 or shares[2] < 0 or not np.isclose(sum(shares), 1):
        raise VipfastError(
            "the split must be three shares that add up to 1, such as 0.6,0.2,0.2, and only the "
            f"last may be 0; got {list(shares)}"
        )
    split = Split(round(rows * shares[0]), round(rows * (shares[0] + shares[1])))
    least = horizon + horizon // _SPARE_WINDOWS
    if split.validation_end - split.train_end < horizon:  # the refit gets these rows back
        split = Split(split.validation_end - least, split.validation_end)
    if split.train_end < history + horizon:
        needed = np.ceil(
            max((history + horizon) / shares[0], (history + horizon + least) / (1 - shares[2]))
        )
        raise VipfastError(
            f"{rows} rows are too few: {history} steps in and {horizon} out need at least "
            f"{needed:.0f}, and a useful model needs many days"
        )
    return split


def rows_until(times: "pd.DatetimeIndex", time: str | None) -> int:
    """How many are no later than a time that a model has recorded."""
    import pandas as pd

    if time is None:
        return 0
    moment = pd.Timestamp(time)
    if not (moment.tz and times.tz):
        times, moment = times.tz_localize(None), moment.tz_localize(None)
    return int((times <= moment).sum())


def window_ends(start: int, stop: int, history: int, horizon: int) -> NDArray[np.int64]:
    """The last input row of every window whose targets all lie in rows [start, stop)."""
    return np.arange(max(start, history) - 1, stop - horizon)


def unbroken_windows(
    start: int, stop: int, config: Config, seconds: NDArray[np.int64]
) -> NDArray[np.int64]:
    """Return the `window_ends` without the windows that span a change of the wall clock, on which
    a backend counts its steps."""
    history, horizon = config.history, config.horizon
    ends = window_ends(start, stop, history, horizon)
    span = seconds[ends + horizon] - seconds[ends + 1 - history]
    return ends[span == (history + horizon - 1) * config.step_seconds]


def spread_out(ends: NDArray[np.int64], seconds: NDArray[np.int64], most: int) -> NDArray[np.int64]:
    """At most `most` of the windows, in time order: even over the times of day, and from any days.

    A fixed stride would see only some hours whenever it divides the day.
    """
    if len(ends) <= most:
        return ends
    lots = np.random.default_rng(0).random(len(ends))
    by_time_of_day = ends[np.lexsort((lots, seconds[ends] % DAY))]
    places = (np.arange(most) + 0.5) * len(ends) / most
    return np.sort(by_time_of_day[places.astype(int)])
