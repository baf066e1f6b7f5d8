"""What a location's own readings say of the times around them, beyond what the sensors do."""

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
        scale, present = self.model.scale.at(locations), ~np.isnan(readings)
        units = scale.unit(expected)
        weights = present * units / units.mean(0)
        changes = np.nan_to_num(scale.change(readings, expected))
        sums, totals = (np.add.reduceat(x, self.starts) for x in (changes * weights, weights))
        seen, filled = np.asarray([sums / (totals + 1e-9), totals / self.rows_a_day], np.float32)
        levels, variances = self.levels(seen, self.precision(filled, locations), locations)
        change = levels[self.day_of_row]
        change += self.shape(changes - change, weights)[self.hour_of_row]
        for span in _NEAR_SPANS:
            support = smoothed(weights, span).clip(min=0) + _NEAR_DOUBT
            change += smoothed((changes - change) * weights, span) / support
        return change, variances

    def shape(self, changes: Floats, weights: Floats) -> Floats:
        """Return the rows' mean change in each hour, by kind of day, shrunk toward 0."""
        prior = _SHAPE_PRIOR * max(self.rows_a_day / 24, 1)
        return np.asarray(self.by_hour @ (changes * weights) / (self.by_hour @ weights + prior))

    def precision(self, filled: Floats, locations: Indices) -> Floats:
        """Return how much each day says of a level, as the inverse of a variance."""
        errors = self.model.uncertainty
        lasting = (1 + errors.persistence) / (1 - errors.persistence)
        return np.asarray(filled.clip(max=1) / (lasting * errors.day_error[locations] ** 2))

    def levels(self, seen: Floats, precision: Floats, locations: Indices) -> tuple[Floats, Floats]:
        """A random walk through the (days, locations) changes, by a Kalman filter from each end.
        The model's own level is one more observation, on the day that it was counted."""
        errors, precision = self.model.uncertainty, precision.copy()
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
