"""The hours of the day, and the kinds of day, that a model's survey never saw."""

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, describe_hours
from vipfast.baked.model import BakedModel, Floats
from vipfast.errors import warn

_HOUR = 3600
_DEVIATION = 1.5  # of departures; a night may have a twentieth of a day's counts


def in_hours(seconds: NDArray[np.int64], hours: list[int]) -> NDArray[np.bool_]:
    return np.isin(seconds % DAY // _HOUR, hours)


class Unsurveyed:
    """Finds the times that the survey lacks. It takes wall-clock seconds, in any shape."""

    def __init__(self, model: BakedModel) -> None:
        survey, self.calendar = model.training.survey, model.config.calendar
        self.hours = survey.unsurveyed_hours if survey else []
        is_weekend = self.calendar.is_weekend
        self.weekdays = ~np.isin(is_weekend, is_weekend[survey.weekdays if survey else ...])
        self.is_empty = not (self.hours or self.weekdays.any())

    def on_days(self, seconds: NDArray[np.int64]) -> NDArray[np.bool_]:
        return np.asarray(self.weekdays[self.calendar.weekdays(seconds // DAY)])

    def variance(self, seconds: NDArray[np.int64]) -> Floats:
        """Return what a guess at such a time adds to the variance of a departure."""
        if self.is_empty:
            return np.zeros(seconds.shape, np.float32)
        return (in_hours(seconds, self.hours) | self.on_days(seconds)) * np.float32(_DEVIATION**2)

    def warn(self, seconds: NDArray[np.int64], result: str) -> None:
        if self.is_empty:
            return
        guess = "is a guess, in a wide interval"
        if in_hours(seconds, self.hours).any():
            hours = describe_hours(self.hours)
            warn(f"the survey had no readings {hours}, so the {result} for those hours {guess}")
        if self.on_days(seconds).any():
            kind = "weekend" if self.weekdays[self.calendar.rest_day] else "working day"
            warn(f"the survey had no {kind}, so the {result} for one {guess}")
