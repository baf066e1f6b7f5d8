"""The seasonal profile: each location's usual reading at each time of the week."""

from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from vipfast.baked.calendar import DAY, EPOCH_WEEKDAY, slots_per_day, week_slot
from vipfast.baked.model import Floats
from vipfast.training.moments import column_blocks, level_and_spread

_TUNING_LOCATIONS = 128
_BASIS_LOCATIONS = 2048
_MOST_THREADS = 4  # each holds a block of locations in several copies
_LOWER_RANKS, _RANK_TOLERANCE = (8, 16, 32), 0.0005
_REWEIGHTINGS = 2
_OUTLIER = 0.7  # mean absolute residuals, past which a reading's weight falls
_LEAST_OUTLIER = 0.05  # deviations, so that very regular data has no outliers
_HALF_LIFE = 0.5  # of the rows fitted


@dataclass(frozen=True)
class Profile:
    """profile[slot, location] = level + spread * (basis[slot] @ weights[location]).

    The product in brackets is the seasonal value. `level` and `spread` are (n,), `basis` is
    (slots in a week, rank), and `weights` is (n, rank). This is not in the paper.
    """

    level: Floats
    spread: Floats
    basis: Floats
    weights: Floats

    def arrays(self) -> dict[str, Floats]:
        """As a baked model names them."""
        return {f"profile_{name}": array for name, array in vars(self).items()}


@dataclass(frozen=True)
class Smoothing:
    """Every day's mean, refined by weekday or weekend, then by the day of the week.

    A refinement that rests on d days counts d / (d + its prior).
    """

    steps: float = 2.0
    day_type_prior: float = 0.3
    weekday_prior: float = 10.0


_CANDIDATES = {
    "steps": (0.3, 1.0, 2.0, 4.0, 8.0),
    "day_type_prior": (0.03, 0.3, 3.0, 30.0, 300.0),
    "weekday_prior": (1.0, 3.0, 10.0, 30.0, 1000.0),
}


class _Days:
    """Standardised readings, weighted, by calendar day and time of day.

    Recent readings weigh more, since networks drift. Outliers weigh less, which moves the mean
    toward the median that an absolute error rewards, and keeps holidays and outages out.
    """

    def __init__(
        self, standard: Floats, seconds: NDArray[np.int64], step: int, smoothing: Smoothing
    ) -> None:
        days, self.day = np.unique(seconds // DAY, return_inverse=True)
        self.slot, self.weekday = seconds % DAY // step, (days + EPOCH_WEEKDAY) % 7
        # Axis 1 holds weighted sums, and weights.
        self.totals = np.zeros((len(days), 2, slots_per_day(step), standard.shape[1]), np.float32)
        present, readings = ~np.isnan(standard), np.nan_to_num(standard)
        count, slots = np.maximum(present.sum(0, dtype=np.float32), 1), week_slot(seconds, step)
        age = np.linspace(1, 0, len(standard), dtype=np.float32)[:, None]
        recency = present * 0.5 ** (age / _HALF_LIFE)
        self._weigh(readings, recency, count)
        for _ in range(_REWEIGHTINGS):
            error = np.abs(readings - self.week(smoothing)[slots]) * present
            usual = np.maximum(_OUTLIER * error.sum(0) / count, _LEAST_OUTLIER)
            self._weigh(readings, recency / np.maximum(error / usual, 1), count)

    def _weigh(self, readings: Floats, weights: Floats, count: Floats) -> None:
        weights = weights * (count / np.maximum(weights.sum(0), 1e-6))  # 1 on average
        self.totals[self.day, 0, self.slot] = readings * weights
        self.totals[self.day, 1, self.slot] = weights
        self.by_weekday = np.stack([self.totals[self.weekday == day].sum(0) for day in range(7)])

    def week(self, smoothing: Smoothing) -> Floats:
        """(week slots, locations)."""
        groups = _groups(_smooth(self.by_weekday, smoothing))
        return _refine(groups, smoothing).reshape(-1, self.totals.shape[-1])

    def held_out(self, smoothing: Smoothing) -> Floats:
        """(rows, locations): each row's profile as the other days give it."""
        own = _smooth(self.totals, smoothing)
        groups = _groups(_smooth(self.by_weekday, smoothing))
        others = [group[self.weekday] - own for group in groups]
        return _refine(others, smoothing)[self.day, self.slot]


def _smooth(totals: Floats, smoothing: Smoothing) -> Floats:
    return gaussian_filter1d(totals, smoothing.steps, axis=2, mode="wrap")


def _groups(by_weekday: Floats) -> list[Floats]:
    """For each day of the week, the totals of all days, of its type of day, and of itself."""
    day_type = np.stack([by_weekday[:5].sum(0)] * 5 + [by_weekday[5:].sum(0)] * 2)
    return [np.stack([by_weekday.sum(0)] * 7), day_type, by_weekday]


def _refine(groups: list[Floats], smoothing: Smoothing) -> Floats:
    estimate = np.zeros_like(groups[0][:, 0])
    priors = (0.01, smoothing.day_type_prior, smoothing.weekday_prior)
    for totals, prior in zip(groups, priors, strict=True):
        estimate = (totals[:, 0] + prior * estimate) / (totals[:, 1] + prior)
    return estimate


def _directions(week: Floats) -> Floats:
    """(week slots, directions), the strongest first."""
    return np.linalg.svd(week, full_matrices=False)[0]


class ProfileFitter:
    """Scales by the rows before `train_end`, and chooses smoothing and rank by the rows after."""

    def __init__(
        self, values: Floats, seconds: NDArray[np.int64], step: int, train_end: int, rank: int
    ) -> None:
        self.values, self.seconds, self.step = values, seconds, step
        self.train_end, self.rank = train_end, rank
        self.level, self.spread = level_and_spread(values[:train_end])
        self.smoothing = Smoothing()
        sample = self._sample(_TUNING_LOCATIONS)
        days, later = self._days(sample, train_end), self._standard(sample)[train_end:]
        slots = week_slot(seconds[train_end:], step)

        def error(smoothing: Smoothing) -> float:
            return float(
                np.nansum(np.abs(later - days.week(smoothing)[slots]) * self.spread[sample])
            )

        for name, options in _CANDIDATES.items():
            tried = [replace(self.smoothing, **{name: option}) for option in options]
            self.smoothing = min([self.smoothing, *tried], key=error)
        # A lower rank saves time only on a large network, and only a whole week shows its cost.
        if values.shape[1] > _BASIS_LOCATIONS and len(later) * step >= 7 * DAY:
            self.rank = self._least_rank(slots)

    def _least_rank(self, later_slots: NDArray[np.int64]) -> int:
        """The least that serves the rows after `train_end` as well as the full rank does."""
        sample = self._sample(_BASIS_LOCATIONS)
        week = self._days(sample, self.train_end).week(self.smoothing)
        later, directions = self._standard(sample)[self.train_end :], _directions(week)

        def error(rank: int) -> float:
            fitted = directions[later_slots, :rank] @ (directions[:, :rank].T @ week)
            return float(np.nansum(np.abs(later - fitted) * self.spread[sample], dtype=float))

        allowed = (1 + _RANK_TOLERANCE) * error(self.rank)
        return min([self.rank, *(rank for rank in _LOWER_RANKS if error(rank) <= allowed)])

    def with_all_rows(self) -> "ProfileFitter":
        """The same smoothing and rank, with every row a training row."""
        whole = copy(self)
        whole.train_end = len(self.values)
        whole.level, whole.spread = level_and_spread(self.values)
        return whole

    def _sample(self, most: int) -> slice:
        return slice(None, None, -(-self.values.shape[1] // most))

    def _standard(self, columns: slice) -> Floats:
        return (self.values[:, columns] - self.level[columns]) / self.spread[columns]

    def _days(self, columns: slice, rows: int) -> _Days:
        return _Days(self._standard(columns)[:rows], self.seconds[:rows], self.step, self.smoothing)

    def _fit(self, held_out: Floats) -> Profile:
        """The profile of the training rows. Also fills `held_out`."""
        week = np.empty((7 * slots_per_day(self.step), self.values.shape[1]), np.float32)

        def fill(columns: slice) -> None:
            days = self._days(columns, self.train_end)
            week[:, columns] = days.week(self.smoothing)
            held_out[:, columns] = days.held_out(self.smoothing)

        with ThreadPoolExecutor(min(torch.get_num_threads(), _MOST_THREADS)) as pool:
            list(pool.map(fill, column_blocks(self.values)))
        directions = _directions(week[:, self._sample(_BASIS_LOCATIONS)])
        basis = np.ascontiguousarray(directions[:, : self.rank])
        return Profile(self.level, self.spread, basis, week.T @ basis)

    def fit_for_training(self) -> tuple[Profile, Floats]:
        """The training rows' profile, and the (rows, n) seasonal values.

        A training row's own day is left out, so that residuals in training are as large as they
        will be in service.
        """
        seasonal_values = np.empty_like(self.values)
        profile = self._fit(seasonal_values[: self.train_end])
        later = week_slot(self.seconds[self.train_end :], self.step)
        seasonal_values[self.train_end :] = profile.basis[later] @ profile.weights.T
        return profile, seasonal_values
