"""What a location's own readings say of the times around them, beyond what the sensors do."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vipfast.baked.calendar import DAY, Calendar, day_of_rows, day_starts
from vipfast.baked.model import Floats
from vipfast.baked.schema import HOURS_BY_KIND
from vipfast.statistics.network_model import NetworkModel
from vipfast.statistics.pulse import QUICK_SPANS, smoothed

Indices = NDArray[np.intp]
_SHAPE_PRIOR = 2.0  # days that "its day has the shape that the model expects" is worth
_NEAR_SPANS = (8 * QUICK_SPANS[0], QUICK_SPANS[0], 1.0)  # steps
_NEAR_DOUBT = 0.3
_REWEIGHTINGS, _ODD_DAY = 2, 1.5  # the second, in usual errors of a day


class Lasting(NamedTuple):
    change: Floats  # (locations, hours by kind)
    level_error: Floats  # (locations,), as in `Uncertainty`
    counted_until: NDArray[np.int64]

    def change_among(self, count: int, positions: Indices | slice) -> Floats:
        """Return `change` at these positions among so many locations, and 0 at the others."""
        change = np.zeros((count, HOURS_BY_KIND), np.float32)
        change[positions] = self.change
        return change


class Recounts:
    """For a record whose rows have these wall-clock `seconds`."""

    def __init__(self, model: NetworkModel, seconds: NDArray[np.int64], calendar: Calendar) -> None:
        self.model, self.starts = model, day_starts(seconds)
        self.rows_a_day = DAY / calendar.step_seconds
        self.days = seconds[self.starts] // DAY
        self.day_of_row = day_of_rows(self.starts, len(seconds))
        self.hour_of_row = calendar.hours_by_kind(calendar.slots(seconds))
        rows = np.arange(len(seconds))
        ones, shape = np.ones(len(rows), np.float32), (HOURS_BY_KIND, len(rows))
        self.by_hour = sparse.csr_array((ones, (self.hour_of_row, rows)), shape)

    def corrections(
        self, readings: Floats, expected: Floats, locations: Indices
    ) -> tuple[Floats, Floats]:
        """The (rows, locations) change to `expected`, and each day's variance of its level.

        First the level, which wanders from day to day. Then the shape of a day, and last what the
        nearest readings have beyond both.
        """
        changes, weights = self._compared(readings, expected, locations)
        levels, variances, hourly = self._level_and_shape(changes, weights, locations)
        change = levels[self.day_of_row] + hourly[self.hour_of_row]
        for span in _NEAR_SPANS:
            support = smoothed(weights, span).clip(min=0) + _NEAR_DOUBT
            change += smoothed((changes - change) * weights, span) / support
        return change, variances

    def lasting(self, readings: Floats, expected: Floats, locations: Indices) -> Lasting:
        """Return what each location's readings say of the time after the last of them.

        An event during a count will not come again, so odd days weigh less (Huber's weights).
        """
        changes, weights = self._compared(readings, expected, locations)
        levels, variances, hourly = self._level_and_shape(changes, weights, locations)
        seen, filled = self._by_day(changes, weights)
        scale, limit = self.model.scale, _ODD_DAY * self.model.uncertainty.day_error[locations]
        for _ in range(_REWEIGHTINGS):
            oddness = np.abs(scale.root(seen) - scale.root(levels)) * np.sqrt(filled) / limit
            robust = weights / np.maximum(oddness, 1)[self.day_of_row]
            levels, variances, hourly = self._level_and_shape(changes, robust, locations)
        last = self.day_of_row[len(weights) - 1 - (weights[::-1] > 0).argmax(0)]
        at_last = last, np.arange(len(locations))
        return Lasting((levels[at_last] + hourly).T, variances[at_last] ** 0.5, self.days[last] + 1)

    def _compared(
        self, readings: Floats, expected: Floats, locations: Indices
    ) -> tuple[Floats, Floats]:
        """Return each reading's change from what was expected, and its weight."""
        scale = self.model.scale.at(locations)
        units = scale.unit(expected)
        weights = ~np.isnan(readings) * units / units.mean(0)
        return np.nan_to_num(scale.change(readings, expected)), weights

    def _by_day(self, changes: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return each day's mean change, and how much of the day was read."""
        sums, totals = (np.add.reduceat(x, self.starts) for x in (changes * weights, weights))
        seen, filled = np.asarray([sums / (totals + 1e-9), totals / self.rows_a_day], np.float32)
        return seen, filled

    def _level_and_shape(
        self, changes: Floats, weights: Floats, locations: Indices
    ) -> tuple[Floats, Floats, Floats]:
        """Return each day's level and its variance, and what each hour has beyond that."""
        levels, variances = self._levels(*self._by_day(changes, weights), locations)
        rest, prior = changes - levels[self.day_of_row], _SHAPE_PRIOR * max(self.rows_a_day / 24, 1)
        return levels, variances, self.by_hour @ (rest * weights) / (self.by_hour @ weights + prior)

    def _levels(self, seen: Floats, filled: Floats, locations: Indices) -> tuple[Floats, Floats]:
        """A random walk through the (days, locations) changes, by a Kalman filter from each end.
        The model's own level is one more observation, on the day that it was counted."""
        errors = self.model.uncertainty
        lasting = (1 + errors.persistence) / (1 - errors.persistence)
        precision = filled.clip(max=1) / (lasting * errors.day_error[locations] ** 2)
        weighted = precision * seen
        priors = errors.level_variance(self.days, locations)
        nearest, each = priors.argmin(0), np.arange(len(locations))
        precision[nearest, each] += 1 / priors[nearest, each]

        def before(precision: Floats, weighted: Floats) -> NDArray[np.float64]:
            """(2, days, locations): the same two, as the earlier days pass them on."""
            passed = np.zeros((2, *precision.shape))
            for day in range(1, len(precision)):
                known = passed[:, day - 1] + (precision[day - 1], weighted[day - 1])
                passed[:, day] = known / (1 + errors.drift * known[0])
            return passed

        after = before(precision[::-1], weighted[::-1])[:, ::-1]
        total, evidence = before(precision, weighted) + after + (precision, weighted)
        return (evidence / total).astype(np.float32), (1 / total).astype(np.float32)
