"""Warnings about a window that can be forecast, but whose forecast may mislead."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.model import BakedModel
from vipfast.errors import some, warn
from vipfast.statistics.holidays import warn_beyond_holidays
from vipfast.statistics.unsurveyed import Unsurveyed

_HOUR = 3600


class FeedWarnings:
    def __init__(self, model: BakedModel) -> None:
        self.model, self.ids = model, model.sensor_ids
        survey = model.training.survey
        self.unmeasured = survey.unmeasured if survey else []
        self.unsurveyed = Unsurveyed(model)
        until, step = model.training.validation_until, model.config.step_seconds
        # A longer step's ticks move on the wall clock when the clocks change.
        self.tick = _into_hour(pd.Timestamp(until)) % step if until and not _HOUR % step else None

    def warn(self, missing: NDArray[np.bool_], seconds: NDArray[np.int64]) -> None:
        """`missing` is (history, m). The wall-clock `seconds` reach the horizon."""
        if missing.any():
            self._check_silence(missing)
        self._check_times(int(seconds[len(missing) - 1]), seconds[len(missing) :])

    def unmeasured_note(self, with_intervals: bool) -> str | None:
        if not self.unmeasured:
            return None
        names = some([self.model.ids[index] for index in self.unmeasured])
        return (
            f"the survey never measured {names}, so the forecast there is only that of a typical "
            f"location{', in an interval wide enough for the others' * with_intervals}"
        )

    def _check_silence(self, missing: NDArray[np.bool_]) -> None:
        def names(chosen: NDArray[np.bool_] | np.bool_) -> str:
            return some([self.ids[index] for index in np.flatnonzero(chosen)])

        if missing[-1].all() and not missing.all():
            blank = int(missing[::-1].all(axis=1).argmin())
            rows = "row is" if blank == 1 else f"{blank} rows are"
            warn(
                f"the last {rows} empty, and the forecast starts after that; to start from the "
                "last reading, leave such rows out"
            )
        if (silent := missing.all(axis=0)).any():
            steps = len(missing)
            warn(f"no reading in the last {steps} steps from the sensors {names(silent)}")

        half = -(-len(missing) // 2)
        late = missing[-half:].all(axis=0) & ~silent
        if 2 * late.sum() >= late.size and not missing[-1].all():  # a few gaps are routine
            warn(f"the sensors {names(late)} are late, by {half} steps or more")

    def _check_times(self, last: int, future: NDArray[np.int64]) -> None:
        step = self.model.config.step_seconds
        if self.tick is not None and (late := (last - self.tick) % step):
            warn(
                f"the rows lie {late} s off the survey's clock; if they are stamped at another "
                "point of their step, shift them to match"
            )
        warn_beyond_holidays(self.model, future)
        self.unsurveyed.warn(future, "forecast")


def _into_hour(time: pd.Timestamp) -> int:
    return 60 * time.minute + time.second
