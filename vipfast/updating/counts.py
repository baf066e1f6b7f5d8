"""What counts since the survey say of their locations' levels and daily shapes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.baked.model import Floats
from vipfast.forecast.estimation import Estimator
from vipfast.health.expected import median
from vipfast.statistics.recounted import LATEST_DAYS, Recounted, at_level, season_mismatch
from vipfast.statistics.recounts import Recounts
from vipfast.updating.season import HALF_LIFE

Indices = NDArray[np.intp]
_ODD_DAY, _CLEAR_JUMP = 1.5, 2.0  # standard errors
_MOST_MISMATCH = 0.2**2
_LEAST_EXPECTED = 0.1  # of the units, so that a night's few readings make no huge level
_LOWEST_LEVEL = -0.999  # so that a scale stays above 0


class Learned(NamedTuple):
    """The last two are as in `Uncertainty`."""

    changes: Recounted
    level_error: Floats
    counted_until: NDArray[np.int64]


class Counts:
    """The sound readings of an estimator's record, at the `locations` that have no sensor."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator, model, places = estimator, estimator.model, estimator.places
        # Not the estimator's: those go by when a step begins, and a profile by its timestamp.
        self._recounts = Recounts(estimator.statistics, estimator.seconds, model.config.calendar)
        self._is_read = ~np.isnan(estimator.readings) & ~np.isin(places, model.arrays["sensors"])
        # A failed counter's quiet hours can pass for sound ones, so its days go whole.
        day = self._recounts.day_of_row
        for fault in (x for x in estimator.faults if not x.is_kept and x.kind != "impossible"):
            rows = np.isin(day, day[fault.cells[0]])
            self._is_read[rows, np.searchsorted(places, fault.column)] = False
        self.locations = self.read_from(0)

    def readings(self, locations: Indices) -> Floats:
        columns = np.searchsorted(self.estimator.places, locations)
        return np.where(self._is_read[:, columns], self.estimator.readings[:, columns], np.nan)

    def read_from(self, row: int) -> Indices:
        """Return the locations that were counted in this row or later."""
        return self.estimator.places[self._is_read[row:].any(0)]

    def trainable(self) -> Indices:
        """Return the number of counts in each row, or 0 in a season very unlike the survey's.

        Weights that had learned a winter's shapes, or a closure's, would keep them all year.
        """
        estimator, recounts = self.estimator, self._recounts
        departures = estimator.network_by_day(recounts.starts)
        is_alike = season_mismatch(estimator.statistics, departures, 0) < _MOST_MISMATCH
        return np.asarray(self._is_read.sum(1) * is_alike[recounts.day_of_row])

    def checksums(self) -> Floats:
        """Return a number for each of the n locations that changes with its counts, or else 0."""
        sums = np.zeros(self.estimator.model.config.locations, np.float32)
        for block in self.estimator.blocks(self.locations):
            sums[block] = np.nansum(1 + np.abs(self.readings(block)), 0, float)
        return sums

    def learned(self, locations: Indices, stop: int) -> Learned:
        """Return what the rows before `stop` say of the time that follows them."""
        estimator, recounts = self.estimator, self._recounts
        departures, ages = (
            estimator.network_by_day(recounts.starts),
            recounts.days[-1] - recounts.days,
        )
        recency = 0.5 ** (ages * DAY / HALF_LIFE) * (recounts.starts < stop)
        season = np.array([np.average(departures, weights=recency)], np.float32)
        mismatch = season_mismatch(estimator.statistics, departures, season)[:, None]
        parts = []
        for block in estimator.blocks(locations):
            readings = self.readings(block)
            readings[stop:] = np.nan
            parts.append(self._learned(readings, block, mismatch))
        level, shape, *rest = map(np.concatenate, zip(*parts, strict=True))
        return Learned(Recounted(level, shape, season), *rest)

    def _learned(
        self, readings: Floats, locations: Indices, mismatch: Floats
    ) -> tuple[Floats, Floats, Floats, NDArray[np.int64]]:
        """Return the level, the shape, the level's error, and the day after the last count."""
        recounts, statistics = self._recounts, self.estimator.statistics
        scale, expected = statistics.scale.at(locations), self.estimator.expected(locations)
        is_read, units = ~np.isnan(readings), scale.unit(expected)
        weights = is_read * units / units.mean(0)
        by_row = np.nan_to_num(readings - expected), is_read * units, is_read * expected, weights
        excess, base, expectation, filled = (np.add.reduceat(x, recounts.starts) for x in by_row)
        if scale.by_ratio:
            base = np.maximum(expectation, _LEAST_EXPECTED * base)
        seen, filled = (
            excess / base.clip(min=1e-30),
            (filled / recounts.rows_a_day).astype(np.float32),
        )
        last = len(filled) - 1 - (filled[::-1] > 0).argmax(0)
        levels, variances, trust = self._levels(seen, filled, locations, last, mismatch)

        drift = statistics.uncertainty.level_variance(recounts.days, locations)
        alike = drift / (drift + mismatch)
        trust *= alike
        # Each row is brought back to the fitted level, and what is left is the shape.
        back = np.asarray(1 / (1 + levels) - 1 if scale.by_ratio else -levels, np.float32)
        rest = scale.change(at_level(scale, readings, back[recounts.day_of_row]), expected)
        shape = self._shape(np.nan_to_num(rest), weights * trust[recounts.day_of_row])
        shape *= (filled * trust * alike).sum(0) / ((filled * trust).sum(0) + 1e-9)
        at_last = last, np.arange(len(locations))
        return levels[at_last], shape.T, np.sqrt(variances[at_last]), recounts.days[last] + 1

    def _levels(
        self, seen: Floats, filled: Floats, locations: Indices, last: Indices, mismatch: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return each day's level, its variance, and the weight of its readings.

        An event during a count will not come again, so odd days weigh less (Huber's weights). And
        a level may jump, so a last week that is clearly off the random walk overrules it.
        """
        recounts, statistics = self._recounts, self.estimator.statistics
        is_latest = np.arange(len(filled))[:, None] > last - LATEST_DAYS
        is_full = is_latest & (filled > (filled * is_latest).max(0) / 2)
        precision = recounts.precision(filled, locations)
        walk, _ = recounts.levels(seen, precision, locations)
        usual = np.where(is_latest, median(np.where(is_full, seen, np.nan)), walk)
        size = (1 + usual).clip(min=1) if statistics.scale.by_ratio else 1
        limit = _ODD_DAY * size * statistics.uncertainty.day_error[locations]
        trust = 1 / np.fmax(np.abs(seen - usual) * filled**0.5 / limit, 1)
        # Another season's mismatch is the same on all its days, and so does not average out.
        mismatched = ((filled > 0) & (mismatch > 0)).sum(0, dtype=np.float32)
        precision = precision * trust / (1 + precision * trust * mismatched * mismatch)
        levels, variances = recounts.levels(seen, precision, locations)

        noise = 1 / ((precision * is_latest).sum(0) + 1e-9)
        mean, walked = ((x * precision * is_latest).sum(0) * noise for x in (seen, levels))
        believed = is_latest * (1 - _CLEAR_JUMP**2 * noise / ((mean - walked) ** 2 + 1e-12)).clip(0)
        levels = np.where(is_latest, walked + believed * (mean - walked), levels)
        if statistics.scale.by_ratio:
            levels = levels.clip(min=_LOWEST_LEVEL)
        return levels, np.asarray(variances + believed * noise, np.float32), trust

    def _shape(self, changes: Floats, weights: Floats) -> Floats:
        """Return each hour's change, less the share of them all that noise alone would give."""
        by_hour = self._recounts.by_hour
        sums, totals = by_hour @ (changes * weights), by_hour @ weights + 1e-9
        by_chance, found = (
            (by_hour @ (changes * weights) ** 2 / totals).sum(0),
            (sums**2 / totals).sum(0),
        )
        believed = (1 - by_chance / (found + 1e-12)).clip(min=0) ** 0.5
        return np.asarray(believed * self._recounts.shape(changes, weights), np.float32)
