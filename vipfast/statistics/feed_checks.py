"""Warnings about a window that can be forecast, but whose forecast may mislead."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import window_slots
from vipfast.baked.model import BakedModel, Floats
from vipfast.errors import some, warn
from vipfast.statistics.health import FEWEST_FLAT
from vipfast.statistics.plausible import PlausibleRange

_RARELY_FLAT = 0.002  # of the survey's windows
_OFF_COURSE = 2.0  # usual errors
_WEEKEND = (5, 6)
_HOUR = 3600


class FeedChecks:
    def __init__(self, model: BakedModel) -> None:
        self.model, self.plausible = model, PlausibleRange(model)
        self.ids = np.array(model.sensor_ids, object)
        survey = model.training.survey
        self.unmeasured = survey.unmeasured if survey else []
        self.rarely_flat = np.array(survey.flat if survey else 1, float) <= _RARELY_FLAT
        seen = {day in _WEEKEND for day in (survey.weekdays if survey else range(7))}
        self.unseen_days = [day for day in range(7) if (day in _WEEKEND) not in seen]
        until, step = model.training.validation_until, model.config.step_seconds
        # A longer step's ticks move on the wall clock when the clocks change.
        self.tick = _into_hour(pd.Timestamp(until)) % step if until and not _HOUR % step else None

    def check(self, window: Floats, last: NDArray[np.int64], future: pd.DatetimeIndex) -> None:
        """`window` is (history, m), and `last` the (1,) wall-clock seconds of its last row."""
        missing, implausible = self.plausible.sort_out(window)
        if missing.any():
            self._check_silence(missing)
        if implausible.any():
            row, column = np.argwhere(implausible)[0]
            warn(
                f"used readings far outside the survey's range from the sensors "
                f"{self._names(implausible.any(0))}, such as {window[row, column]:g}; check their "
                "units, and leave out what is no reading"
            )
        if (stuck := self._stuck(np.where(missing, np.nan, window), last)).any():
            warn(
                f"the sensors {self._names(stuck)} seem stuck, with one value all through the last "
                f"{len(window)} steps; if so, give them empty readings"
            )
        self._check_times(int(last[0]), future)

    def unmeasured_note(self, with_intervals: bool) -> str | None:
        if not self.unmeasured:
            return None
        names = some([self.model.ids[index] for index in self.unmeasured])
        return (
            f"the survey never measured {names}, so the forecast there is only that of a typical "
            f"location{', in an interval wide enough for the others' * with_intervals}"
        )

    def _names(self, chosen: NDArray[np.bool_] | np.bool_) -> str:
        return some(self.ids[chosen].tolist())

    def _check_silence(self, missing: NDArray[np.bool_]) -> None:
        if missing[-1].all() and not missing.all():
            blank = int(missing[::-1].all(axis=1).argmin())
            rows = "row is" if blank == 1 else f"{blank} rows are"
            warn(
                f"the last {rows} empty, and the forecast starts after that; to start from the "
                "last reading, leave such rows out"
            )
        if (silent := missing.all(axis=0)).any():
            steps = len(missing)
            warn(f"no reading in the last {steps} steps from the sensors {self._names(silent)}")

        half = -(-len(missing) // 2)
        late = missing[-half:].all(axis=0) & ~silent
        if 2 * late.sum() >= late.size and not missing[-1].all():  # a few gaps are routine
            warn(f"the sensors {self._names(late)} are late, by {half} steps or more")

    def _stuck(self, window: Floats, last: NDArray[np.int64]) -> NDArray[np.bool_]:
        """A quiet road reads 0 for hours, and a gauge may rest at its limit. So one value all
        through counts only if the survey hardly had that, or if the profile is far from it."""
        value = np.fmax.reduce(window)
        flat: NDArray[np.bool_] = value == np.fmin.reduce(window)
        if not flat.any():
            return flat
        flat &= (~np.isnan(window)).sum(0) >= FEWEST_FLAT
        odd = self.rarely_flat & (value != 0)
        if self.model.has_weights:
            config, sensors = self.model.config, self.model.arrays["sensors"][flat]
            slots = window_slots(last, config.history, 0, config.step_seconds)[0]
            usual, scale = self.model.profile(slots, sensors), self.model.arrays["scale"][sensors]
            odd[flat] |= np.nanmean(np.abs(usual - window[:, flat]), 0) > _OFF_COURSE * scale
        return np.asarray(flat & odd)

    def _check_times(self, last: int, future: pd.DatetimeIndex) -> None:
        step = self.model.config.step_seconds
        if self.tick is not None and (late := (last - self.tick) % step):
            warn(
                f"the rows lie {late} s off the survey's clock; if they are stamped at another "
                "point of their step, shift them to match"
            )
        if self.unseen_days and np.isin(future.day_of_week, self.unseen_days).any():
            kind = "weekend" if _WEEKEND[0] in self.unseen_days else "working day"
            warn(f"the survey had no {kind}, so this one is forecast like the survey's days")


def _into_hour(time: pd.Timestamp) -> int:
    return 60 * time.minute + time.second
