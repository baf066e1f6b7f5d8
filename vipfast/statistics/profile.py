"""The seasonal profile: each location's usual reading at each time of the week."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, Calendar, slots_per_day
from vipfast.baked.model import Floats
from vipfast.data.moments import column_blocks, level_and_spread, some_columns
from vipfast.statistics.short_counts import ShortCounts, counted_briefly
from vipfast.statistics.weekly import Days, Smoothing, best_smoothing

_TUNING_LOCATIONS, _HALF_LIFE_LOCATIONS = 64, 256
_BASIS_LOCATIONS = 2048
_MOST_THREADS = 4  # each holds a block of locations in several copies
_LOWER_RANKS, _RANK_TOLERANCE = (8, 16, 32), 0.0005
_CLEAR_GAIN = 0.01
Columns = slice | NDArray[np.intp]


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

    def at(self, slots: NDArray[np.int64]) -> Floats:
        return np.asarray(self.level + self.spread * (self.basis[slots] @ self.weights.T))

    def of(self, locations: Any) -> "Profile":
        return Profile(
            self.level[locations], self.spread[locations], self.basis, self.weights[locations]
        )

    def arrays(self) -> dict[str, Floats]:
        """As a baked model names them."""
        return {f"profile_{name}": array for name, array in vars(self).items()}


def _directions(week: Floats) -> Floats:
    """(week slots, directions), the strongest first."""
    return np.linalg.svd(week, full_matrices=False)[0]


class ProfileFitter:
    """Scales by the rows before `train_end`, and chooses the rank by the rows after.

    A short count has no rows to spare, so `short` locations take their profile from all of theirs.
    """

    season = 8.0  # spreads by which a winter's temperatures may lie below a summer's profile
    # Some locations, and their profile from elsewhere.
    lent: tuple[NDArray[np.bool_], Profile] | None = None

    def __init__(
        self,
        values: Floats,
        seconds: NDArray[np.int64],
        calendar: Calendar,
        train_end: int,
        rank: int,
    ) -> None:
        self.values, self.seconds, self.calendar = values, seconds, calendar
        self.step = calendar.step_seconds
        self.train_end, self.rank = train_end, rank
        self.level, self.spread = level_and_spread(values[:train_end])
        self.short = counted_briefly(values, seconds, train_end)
        self.smoothing = self.first_smoothing()  # by which the judge weighs the days
        self.smoothing = best_smoothing(self.smoothing, self.judge())
        # A lower rank saves time only on a large network, and only a whole week shows its cost.
        self.has_a_later_week = (len(values) - train_end) * self.step >= 7 * DAY
        if values.shape[1] > _BASIS_LOCATIONS and self.has_a_later_week:
            self.rank = self._least_rank(calendar.slots(seconds[train_end:]))

    def first_smoothing(self) -> Smoothing:
        return Smoothing()

    def judge(self) -> Callable[[Smoothing], float]:
        """Every day is judged by the others. A few validation days are one spell of weather."""
        sample = self.sample(_TUNING_LOCATIONS)
        days, standard = self.days(sample, len(self.values)), self.standard(sample)
        weights = days.recency * self.spread[sample]

        @cache
        def error(smoothing: Smoothing) -> float:
            return float(np.nansum(np.abs(standard - days.held_out(smoothing)) * weights))

        return error

    def choose_half_life(self) -> None:
        """Halves it, if a week or more after `train_end` shows that the locations change fast."""
        if not self.has_a_later_week:
            return
        cut, sample = self.train_end, self.sample(_HALF_LIFE_LOCATIONS)
        standard, slots = self.standard(sample), self.calendar.slots(self.seconds[cut:])

        def error(smoothing: Smoothing) -> float:
            days = Days(standard[:cut], self.seconds[:cut], self.calendar, smoothing)
            missed = np.abs(standard[cut:] - days.week(smoothing)[slots]) * self.spread[sample]
            return float(np.nansum(missed, dtype=float))

        shorter = replace(self.smoothing, half_life=self.smoothing.half_life / 2)
        if error(shorter) < (1 - _CLEAR_GAIN) * error(self.smoothing):
            self.smoothing = shorter

    def _least_rank(self, later_slots: NDArray[np.int64]) -> int:
        """The least that serves the rows after `train_end` as well as the full rank does."""
        sample = self.sample(_BASIS_LOCATIONS)
        week = self.days(sample, self.train_end).week(self.smoothing)
        later, directions = self.standard(sample)[self.train_end :], _directions(week)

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

    def sample(self, most: int) -> Columns:
        """Of the locations that have rows on both sides of `train_end` to choose settings by."""
        if self.short.all() or not self.short.any():
            return some_columns(self.values.shape[1], most)
        steady = np.flatnonzero(~self.short)
        return steady[some_columns(len(steady), most)]

    def standard(self, columns: Columns) -> Floats:
        return (self.values[:, columns] - self.level[columns]) / self.spread[columns]

    def days(self, columns: Columns, rows: int) -> Days:
        return Days(
            self.standard(columns)[:rows], self.seconds[:rows], self.calendar, self.smoothing
        )

    def fit_for_training(self) -> tuple[Profile, Floats]:
        """The training rows' profile, and the (rows, n) seasonal values.

        A row that the profile was fitted to has its own day left out, so that residuals in training
        are as large as they will be in service.
        """
        n, cut = self.values.shape[1], self.train_end
        week = np.empty((7 * slots_per_day(self.step), n), np.float32)
        seasonal_values = np.empty_like(self.values)

        def fill(columns: slice) -> None:
            days = self.days(columns, cut)
            week[:, columns] = days.week(self.smoothing)
            seasonal_values[:cut, columns] = days.held_out(self.smoothing)

        with ThreadPoolExecutor(min(torch.get_num_threads(), _MOST_THREADS)) as pool:
            list(pool.map(fill, column_blocks(n)))
        level, spread = self.level.copy(), self.spread.copy()
        if self.short.any():
            survey = self.values, self.seconds, self.calendar
            ShortCounts(*survey, self.short, (level, spread, week)).complete(seasonal_values)
        if self.lent:
            late, lent = self.lent
            level[late], spread[late] = lent.level, lent.spread
            week[:, late] = lent.basis @ lent.weights.T
            seasonal_values[:, late] = week[:, late][self.calendar.slots(self.seconds)]

        directions = _directions(week[:, some_columns(n, _BASIS_LOCATIONS)])
        basis = np.ascontiguousarray(directions[:, : self.rank])
        profile = Profile(level, spread, basis, week.T @ basis)
        later = basis[self.calendar.slots(self.seconds[cut:])] @ profile.weights.T
        np.copyto(seasonal_values[cut:], later, where=~self.short)
        return profile, seasonal_values
