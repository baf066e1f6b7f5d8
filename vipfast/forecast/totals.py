"""Estimates added up by day, week, month or year.

One row's error averages out over a period, and a day's slowly. An error in a location's level does
not, and soon makes up most of an interval.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from vipfast.baked.calendar import DAY
from vipfast.baked.model import Floats
from vipfast.errors import VipfastError, warn
from vipfast.forecast.estimation import Estimator
from vipfast.statistics.intervals import normal_reach, unsurveyed_variance

_PANDAS_PERIODS = {"day": "D", "week": "W", "month": "M", "year": "Y"}


class _Sums(NamedTuple):
    """Each is (n,). The last three are in the readings' units, and leave out given readings."""

    total: Floats
    estimated: Floats
    estimated_rows: Floats
    units: Floats
    lasting_error: Floats
    passing_variance: Floats


class Totals:
    def __init__(self, estimator: Estimator, period: str, per_day: bool) -> None:
        if period not in _PANDAS_PERIODS:
            raise VipfastError(f"totals are by {', '.join(_PANDAS_PERIODS)}; not by {period!r}")
        self.estimator, self.per_day, recounts = estimator, per_day, estimator.recounts
        self.periods = pd.to_datetime(recounts.days, unit="D").to_period(_PANDAS_PERIODS[period])
        # A day counts as 1 also when the clocks change.
        step, seconds = estimator.model.config.step_seconds, estimator.seconds
        self.day_shares = np.ones(len(self.periods))
        if step < DAY:
            self.day_shares[0] -= seconds[0] % DAY // step * step / DAY
            self.day_shares[-1] -= max(DAY - (seconds[-1] % DAY // step + 1) * step, 0) / DAY
        covered = pd.Series(self.day_shares).groupby(self.periods).sum()
        self.covered, each = covered, pd.PeriodIndex(covered.index)
        partial = covered[covered < ((each + 1).start_time - each.start_time).days - 1e-9]
        if len(partial):
            parts = (
                f"{days:.3g} days of the {period} from {p.start_time:%Y-%m-%d}"
                for p, days in partial.items()
            )
            warn(f"the data has only {' and '.join(parts)}, and only those are counted")

    def tables(
        self, level: float | None, progress: bool
    ) -> Iterator[tuple[pd.DatetimeIndex, list[Floats]]]:
        """As `Estimator.tables`, with a row for each period, at its first day."""
        by_day = zip(self._days(progress), self.periods, strict=True)
        for period, days in groupby(by_day, key=lambda pair: pair[1]):
            sums = _Sums(*reduce(np.add, (np.array(day, float) for day, _ in days)))
            parts = [sums.total, *(() if level is None else self._bounds(sums, period, level))]
            divisor = self.covered[period] if self.per_day else 1
            start = pd.DatetimeIndex([period.start_time], name="time")
            yield start, [part[None] / divisor for part in parts]

    def _days(self, progress: bool) -> Iterator[_Sums]:
        estimator = self.estimator
        errors, scale = estimator.statistics.uncertainty, estimator.statistics.scale
        for piece in estimator.pieces(progress):
            starts = estimator.recounts.starts[piece.days] - piece.rows.start
            all_units = scale.unit(piece.values)
            units = all_units * ~piece.is_given
            unsurveyed = unsurveyed_variance(estimator.model, estimator.seconds[piece.rows])
            unread = (1 - estimator.pulse.evidence[piece.rows]) * errors.network_error
            blind = units * np.hypot(unread, np.sqrt(unsurveyed))[:, None]
            by_row = piece.values, piece.values * ~piece.is_given, units, all_units, blind
            total, estimated, units, whole, blind = (
                np.add.reduceat(x, starts, dtype=float) for x in by_row
            )
            lasting = np.hypot(units * np.sqrt(estimator.level_variances(piece.days)), blind)
            # Part of a day is relatively less sure than all of it.
            passing = units * whole * errors.day_error**2
            rows = np.add.reduceat(~piece.is_given, starts, dtype=float)
            yield from map(_Sums, total, estimated, rows, units, lasting, passing)

    def _bounds(self, sums: _Sums, period: pd.Period, level: float) -> tuple[Floats, Floats]:
        statistics, days = self.estimator.statistics, max(round(self.covered[period]), 1)
        lags = np.arange(1, days)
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
