"""A location's usual week, from its readings by calendar day and time of day."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from vipfast.baked.calendar import DAY, Calendar, slots_per_day
from vipfast.baked.model import Floats

_REWEIGHTINGS = 2
_LEAST_OUTLIER = 0.05  # deviations, so that very regular data has no outliers
HALF_LIFE = 42 * DAY  # of a reading's weight


@dataclass(frozen=True)
class Smoothing:
    """Every day's mean, refined by weekday or weekend, then by the day of the week.

    A refinement that rests on d days counts d / (d + its prior).
    """

    steps: float = 2.0
    day_type_prior: float = 0.3
    weekday_prior: float = 10.0
    every_day_prior: float = 0.01  # toward 0, which is the level, or a borrowed shape
    outlier: float = 1.0  # mean absolute residuals, past which a reading's weight falls
    half_life: float = HALF_LIFE


_CANDIDATES = {
    "steps": (0.3, 1.0, 2.0, 4.0, 8.0),
    "day_type_prior": (0.03, 0.3, 3.0, 30.0, 300.0),
    "weekday_prior": (1.0, 3.0, 10.0, 30.0, 1000.0),
}


def best_smoothing(first: Smoothing, error: Callable[[Smoothing], float]) -> Smoothing:
    """Return the smoothing with the least error, found by changing one setting at a time."""
    best = first
    for name, options in _CANDIDATES.items():
        best = min([best, *(replace(best, **{name: option}) for option in options)], key=error)
    return best


class Days:
    """Standardised readings, weighted, by calendar day and time of day.

    Recent readings weigh more, since networks drift. Outliers weigh less, which moves the mean
    toward the median that an absolute error rewards, and keeps odd days out.
    """

    def __init__(
        self,
        standard: Floats,
        seconds: NDArray[np.int64],
        calendar: Calendar,
        smoothing: Smoothing,
        row_weights: Floats | float = 1.0,
    ) -> None:
        days, self.day = np.unique(seconds // DAY, return_inverse=True)
        step = calendar.step_seconds
        self.slot, self.weekday = seconds % DAY // step, calendar.weekdays(days)
        self.is_weekend = calendar.is_weekend
        # Axis 1 holds weighted sums, and weights.
        self.totals = np.zeros((len(days), 2, slots_per_day(step), standard.shape[1]), np.float32)
        present, readings = ~np.isnan(standard), np.nan_to_num(standard)
        count, slots = np.maximum(present.sum(0, dtype=np.float32), 1), calendar.slots(seconds)
        times = (seconds - seconds[0]).astype(np.float32)[:, None]
        age = ((times * present).max(0) - times).clip(min=0)  # before a location's last reading
        recency = present * np.asarray(row_weights * 0.5 ** (age / smoothing.half_life), np.float32)
        self.recency = recency
        self._weigh(readings, recency, count)
        for _ in range(_REWEIGHTINGS):
            error = np.abs(readings - self.week(smoothing)[slots]) * present
            usual = np.maximum(smoothing.outlier * error.sum(0) / count, _LEAST_OUTLIER)
            self._weigh(readings, recency / np.maximum(error / usual, 1), count)

    def _weigh(self, readings: Floats, weights: Floats, count: Floats) -> None:
        weights = weights * (count / np.maximum(weights.sum(0), 1e-6))  # 1 on average
        self.totals[self.day, 0, self.slot] = readings * weights
        self.totals[self.day, 1, self.slot] = weights
        self.by_weekday = np.stack([self.totals[self.weekday == day].sum(0) for day in range(7)])

    def week(self, smoothing: Smoothing) -> Floats:
        """(week slots, locations)."""
        groups = _groups(_smooth(self.by_weekday, smoothing), self.is_weekend)
        return _refine(groups, smoothing).reshape(-1, self.totals.shape[-1])

    def held_out(self, smoothing: Smoothing) -> Floats:
        """(rows, locations): each row's profile as the other days give it."""
        own = _smooth(self.totals, smoothing)
        groups = _groups(_smooth(self.by_weekday, smoothing), self.is_weekend)
        others = [group[self.weekday] - own for group in groups]
        return _refine(others, smoothing)[self.day, self.slot]


def _smooth(totals: Floats, smoothing: Smoothing) -> Floats:
    return gaussian_filter1d(totals, smoothing.steps, axis=2, mode="wrap")


def _groups(by_weekday: Floats, is_weekend: NDArray[np.bool_]) -> list[Floats]:
    """For each day of the week, the totals of all days, of its type of day, and of itself."""
    by_type = np.stack([by_weekday[~is_weekend].sum(0), by_weekday[is_weekend].sum(0)])
    day_type = by_type[is_weekend.astype(int)]
    return [np.stack([by_weekday.sum(0)] * 7), day_type, by_weekday]


def _refine(groups: list[Floats], smoothing: Smoothing) -> Floats:
    estimate = np.zeros_like(groups[0][:, 0])
    priors = (smoothing.every_day_prior, smoothing.day_type_prior, smoothing.weekday_prior)
    for totals, prior in zip(groups, priors, strict=True):
        estimate = (totals[:, 0] + prior * estimate) / (totals[:, 1] + prior)
    return estimate
