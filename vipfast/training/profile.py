"""The seasonal profile: each location's usual reading at each time of the week."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from vipfast.data.calendar import DAY, EPOCH_WEEKDAY, slots_per_day, week_slot

Floats = NDArray[np.float32]
_BLOCK = 512  # locations handled at once, which bounds the working memory
_TUNING_LOCATIONS = 256
_BASIS_LOCATIONS = 2048
_SPREAD_FLOOR = 0.01  # of the overall deviation, for locations that barely vary


@dataclass(frozen=True)
class Profile:
    """profile[slot, location] = level + spread * (basis[slot] @ weights[location])."""

    level: Floats
    spread: Floats
    basis: Floats
    weights: Floats


@dataclass(frozen=True)
class _Smoothing:
    """Every day's mean, refined by weekday or weekend, then by the day of the week.

    A refinement that rests on d days counts d / (d + its prior).
    """

    steps: float = 2.0
    day_type_prior: float = 0.3
    weekday_prior: float = 10.0


_CANDIDATES = {
    "steps": (0.3, 1.0, 2.0, 4.0, 8.0),
    "day_type_prior": (0.3, 3.0, 30.0, 300.0),
    "weekday_prior": (1.0, 3.0, 10.0, 30.0, 1000.0),
}


class _Days:
    """Standardised readings summed by calendar day and time of day."""

    def __init__(self, standard: Floats, seconds: NDArray[np.int64], step: int) -> None:
        days, self.day = np.unique(seconds // DAY, return_inverse=True)
        self.slot = seconds % DAY // step
        self.weekday = (days + EPOCH_WEEKDAY) % 7
        # Axis 1 holds sums and counts.
        self.totals = np.zeros((len(days), 2, slots_per_day(step), standard.shape[1]), np.float32)
        self.totals[self.day, 0, self.slot] = np.nan_to_num(standard)
        self.totals[self.day, 1, self.slot] = ~np.isnan(standard)

    def _by_weekday(self) -> Floats:
        return np.stack([self.totals[self.weekday == day].sum(0) for day in range(7)])

    def week(self, smoothing: _Smoothing) -> Floats:
        """(week slots, locations)."""
        groups = _groups(_smooth(self._by_weekday(), smoothing))
        return _refine(groups, smoothing).reshape(-1, self.totals.shape[-1])

    def held_out(self, smoothing: _Smoothing) -> Floats:
        """(rows, locations): each row's profile as the other days give it."""
        own = _smooth(self.totals, smoothing)
        groups = _groups(_smooth(self._by_weekday(), smoothing))
        return _refine([group[self.weekday] - own for group in groups], smoothing)[
            self.day, self.slot
        ]


def _smooth(totals: Floats, smoothing: _Smoothing) -> Floats:
    smoothed: Floats = gaussian_filter1d(totals, smoothing.steps, axis=2, mode="wrap")
    return smoothed


def _groups(by_weekday: Floats) -> list[Floats]:
    """For each day of the week, the totals of all days, of its type of day, and of itself."""
    day_type = np.stack([by_weekday[:5].sum(0)] * 5 + [by_weekday[5:].sum(0)] * 2)
    return [np.stack([by_weekday.sum(0)] * 7), day_type, by_weekday]


def _refine(groups: list[Floats], smoothing: _Smoothing) -> Floats:
    estimate = np.zeros_like(groups[0][:, 0])
    priors = (0.01, smoothing.day_type_prior, smoothing.weekday_prior)
    for totals, prior in zip(groups, priors, strict=True):
        estimate = (totals[:, 0] + prior * estimate) / (totals[:, 1] + prior)
    return estimate


def fit_profile(
    values: Floats, seconds: NDArray[np.int64], step: int, train_end: int, rank: int
) -> tuple[Profile, Floats]:
    """Fit on rows before `train_end`; the later rows only choose the smoothing.

    Also returns the standardised profile at every row. A training row's own day is left out of
    it, so that residuals in training are as large as they will be in service.
    """
    n = values.shape[1]
    level, spread = _moments(values[:train_end])
    later_slots = week_slot(seconds[train_end:], step)

    def standard(columns: slice, rows: slice) -> Floats:
        return (values[rows, columns] - level[columns]) / spread[columns]

    def days(columns: slice) -> _Days:
        return _Days(standard(columns, slice(train_end)), seconds[:train_end], step)

    sample = slice(None, None, -(-n // _TUNING_LOCATIONS))
    later = standard(sample, slice(train_end, None))
    smoothing = _tune(days(sample), later, later_slots, spread[sample])
    week = days(slice(None, None, -(-n // _BASIS_LOCATIONS))).week(smoothing)
    basis = np.ascontiguousarray(np.linalg.svd(week, full_matrices=False)[0][:, :rank])

    weights = np.empty((n, basis.shape[1]), np.float32)
    shape = np.empty_like(values)
    for start in range(0, n, _BLOCK):
        columns = slice(start, start + _BLOCK)
        block = days(columns)
        weights[columns] = block.week(smoothing).T @ basis
        shape[:train_end, columns] = block.held_out(smoothing)
    shape[train_end:] = basis[later_slots] @ weights.T
    return Profile(level, spread, basis, weights), shape


def _tune(days: _Days, later: Floats, slots: NDArray[np.int64], spread: Floats) -> _Smoothing:
    def error(smoothing: _Smoothing) -> float:
        return float(np.nansum(np.abs(later - days.week(smoothing)[slots]) * spread))

    best = _Smoothing()
    for name, options in _CANDIDATES.items():
        best = min([best, *(replace(best, **{name: option}) for option in options)], key=error)
    return best


def column_moments(values: Floats) -> tuple[NDArray[np.float64], ...]:
    """Count, mean and variance of each column's readings; zeros for an empty column."""
    blocks = []
    for start in range(0, values.shape[1], _BLOCK):
        block = values[:, start : start + _BLOCK].astype(np.float64)
        count = (~np.isnan(block)).sum(0)
        mean = np.nansum(block, 0) / np.maximum(count, 1)
        blocks.append([count, mean, np.nansum((block - mean) ** 2, 0) / np.maximum(count, 1)])
    return tuple(np.concatenate(blocks, axis=1))


def overall_moments(values: Floats) -> tuple[float, float]:
    """Mean and standard deviation of all readings. Constant data gets a deviation of 1."""
    count, mean, variance = column_moments(values)
    overall = float(np.average(mean, weights=count))
    deviation = float(np.average(variance + (mean - overall) ** 2, weights=count) ** 0.5)
    return overall, deviation if deviation > 1e-7 * abs(overall) else 1.0


def _moments(values: Floats) -> tuple[Floats, Floats]:
    count, mean, variance = column_moments(values)
    overall, deviation = overall_moments(values)
    typical = np.median(variance[count > 0]) ** 0.5 or deviation
    spread = np.maximum(np.where(count > 1, variance**0.5, typical), _SPREAD_FLOOR * typical)
    return np.where(count > 0, mean, overall).astype(np.float32), spread.astype(np.float32)
