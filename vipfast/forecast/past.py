"""`Forecaster.estimate`: estimates or their totals, as one table or piece by piece."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from vipfast.baked.model import BakedModel, Floats
from vipfast.data.feed import ModelReader, warn_of_ignored
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError, collecting_warnings
from vipfast.forecast.estimation import Estimator, require_statistics
from vipfast.forecast.periods import whole_periods
from vipfast.forecast.totals import Totals
from vipfast.statistics.intervals import check_level

_PARTS = ("estimate", "lower", "upper")


class Past:
    def __init__(
        self,
        model: BakedModel,
        record: pd.DataFrame | Readings,
        level: float | None,
        totals: str | None,
        per_day: bool,
    ) -> None:
        require_statistics(model)
        self.level = None if level is None else check_level(level)
        if per_day and totals is None:
            raise VipfastError("a mean for each day needs totals: by day, week, month, year or all")
        if isinstance(record, pd.DataFrame):
            record = ModelReader(model, model.place_ids, {}).read(record)
        elif not isinstance(record, Readings):
            raise VipfastError(f"expected a DataFrame of readings, not {type(record).__name__}")
        warn_of_ignored(record.ids, model)
        estimator, periods = Estimator(model, record), None
        estimator.warn_of_doubts()
        if totals is not None:
            is_read = ~np.isnan(np.fmax.reduce(estimator.readings, axis=1))
            local = replace(record, times=estimator.times)
            periods = whole_periods(model, local, is_read, totals, per_day)
            if periods.record is not local:
                faults = [fault.later(periods.added) for fault in estimator.faults]
                del estimator  # or both would be in memory at once
                with collecting_warnings():  # the first gave them
                    estimator = Estimator(model, periods.record, faults)
        self.source = Totals(estimator, periods, per_day) if periods else estimator
        with collecting_warnings():  # the first opinion gives the same
            other = None if level is None else estimator.second_opinion()
            self.second_opinion = Totals(other, periods, per_day) if other and periods else other
        self.rows = len(periods.starts if periods else record.times)
        self.columns = pd.Index(model.ids)
        if level is not None:
            empty = pd.DataFrame(np.empty((0, len(model.ids))), columns=self.columns)
            self.columns = pd.concat([empty] * 3, axis=1, keys=list(_PARTS)).columns

    def _tables(self, progress: bool) -> Iterator[tuple[pd.DatetimeIndex, list[Floats]]]:
        """Yield the source's tables, with intervals that hold the second opinion's too."""
        others = self.second_opinion.tables(self.level, False) if self.second_opinion else None
        for times, parts in self.source.tables(self.level, progress):
            if others:
                _, (_, lower, upper) = next(others)
                parts[1:] = np.minimum(parts[1], lower), np.maximum(parts[2], upper)
            yield times, parts

    def pieces(self, progress: bool) -> Iterator[pd.DataFrame]:
        for times, parts in self._tables(progress):
            yield pd.DataFrame(np.hstack(parts), times, self.columns, copy=False)

    def table(self, progress: bool) -> pd.DataFrame:
        """Filled in place, since joining the pieces would take twice the memory."""
        kind = float if isinstance(self.source, Totals) else np.float32
        values: Floats = np.empty((self.rows, len(self.columns)), kind)
        filled, times = 0, []
        for piece_times, parts in self._tables(progress):
            np.concatenate(parts, axis=1, out=values[filled : filled + len(piece_times)])
            filled += len(piece_times)
            times.append(piece_times)
        return pd.DataFrame(values, times[0].append(times[1:]), self.columns, copy=False)
