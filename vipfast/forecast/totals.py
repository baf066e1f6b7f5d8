"""Estimates added up by period.

One row's error averages out over a period, and a day's slowly. An error in a location's level does
not, and soon makes up most of an interval.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from vipfast.baked.model import Floats
from vipfast.forecast.estimation import Estimator
from vipfast.forecast.periods import Periods
from vipfast.statistics.intervals import normal_reach


class _Sums(NamedTuple):
    """Each is (n,). The last three are in the readings' units, and leave out given readings."""

    total: Floats
    estimated: Floats
    estimated_rows: Floats
    units: Floats
    lasting_error: Floats
    passing_variance: Floats


class Totals:
    def __init__(self, estimator: Estimator, periods: Periods, per_day: bool) -> None:
        self.estimator, self.periods, self.per_day = estimator, periods, per_day

    def tables(
        self, level: float | None, progress: bool
    ) -> Iterator[tuple[pd.DatetimeIndex, list[Floats]]]:
        """As `Estimator.tables`, with a row for each period, at its start."""
        by_day, of_day = self._days(progress), self.periods.of_day
        counted = ((sums, i) for sums, i in zip(by_day, of_day, strict=True) if i >= 0)
        lengths = np.bincount(of_day[of_day >= 0])  # a day counts as 1 also when the clocks change
        for period, days in groupby(counted, key=lambda pair: pair[1]):
            sums = _Sums(*reduce(np.add, (np.array(day, float) for day, _ in days)))
            bounds = () if level is None else self._bounds(sums, lengths[period], level)
            divisor = lengths[period] if self.per_day else 1
            yield self.periods.starts[[period]], [x[None] / divisor for x in (sums.total, *bounds)]

    def _days(self, progress: bool) -> Iterator[_Sums]:
        estimator = self.estimator
        errors, scale = estimator.statistics.uncertainty, estimator.statistics.scale
        for piece in estimator.pieces(progress):
            starts = estimator.recounts.starts[piece.days] - piece.rows.start
            is_counted = self.periods.is_counted[piece.rows, None]
            values, all_units = piece.values * is_counted, scale.unit(piece.values) * is_counted
            is_estimated = ~piece.is_given & is_counted
            units = all_units * is_estimated
            unsurveyed = estimator.unsurveyed.variance(estimator.seconds[piece.rows])
            unread = (1 - estimator.pulse.evidence[piece.rows]) * errors.network_error
            blind = units * np.hypot(unread, np.sqrt(unsurveyed))[:, None]
            by_row = values, values * is_estimated, units, all_units, blind
            total, estimated, units, whole, blind = (
                np.add.reduceat(x, starts, dtype=float) for x in by_row
            )
            lasting = np.hypot(units * np.sqrt(estimator.level_variances(piece.days)), blind)
            # Part of a day is relatively less sure than all of it.
            passing = units * whole * errors.day_error**2
            rows = np.add.reduceat(is_estimated, starts, dtype=float)
            yield from map(_Sums, total, estimated, rows, units, lasting, passing)

    def _bounds(self, sums: _Sums, days: int, level: float) -> tuple[Floats, Floats]:
        statistics, lags = self.estimator.statistics, np.arange(1, days)
        linked = 1 + 2 * ((1 - lags / days) * statistics.uncertainty.persistence**lags).sum()
        reach = normal_reach(level) * np.sqrt(
            sums.lasting_error**2 + linked * sums.passing_variance
        )
        below = above = reach
        if statistics.scale.by_ratio:
            share = reach / np.maximum(sums.units, 1e-30) / 4
            below = sums.units * (1 - (1 - share).clip(min=0) ** 4)
            above = sums.units * ((1 + share) ** 4 - 1)
        lowest, highest = self.estimator.model.bounds
        if lowest > -np.inf:
            below = np.minimum(below, sums.estimated - lowest * sums.estimated_rows)
        if highest < np.inf:
            above = np.minimum(above, highest * sums.estimated_rows - sums.estimated)
        return sums.total - below, sums.total + above
