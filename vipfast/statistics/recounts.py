"""What a location's own readings say of the times around them, beyond what the sensors do."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vipfast.baked.calendar import DAY, Calendar, day_of_rows, day_starts
from vipfast.baked.model import Floats
from vipfast.baked.schema import HOURS_BY_KIND
from vipfast.health.expected import median
from vipfast.statistics.network_model import NetworkModel
from vipfast.statistics.pulse import QUICK_SPANS, smoothed

Indices = NDArray[np.intp]
_SHAPE_PRIOR = 2.0  # days that "its day has the shape that the model expects" is worth
_NEAR_SPANS = (8 * QUICK_SPANS[0], QUICK_SPANS[0], 1.0)  # steps
_NEAR_DOUBT = 0.3
_LATEST_DAYS = 7
_ODD_DAY, _CLEAR_JUMP = 1.5, 2.0  # standard errors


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
        levels, variances = self._levels(*self._by_day(changes, weights), locations)
        change = levels[self.day_of_row] + self._shape(changes, weights, levels)[self.hour_of_row]
        for span in _NEAR_SPANS:
            support = smoothed(weights, span).clip(min=0) + _NEAR_DOUBT
            change += smoothed((changes - change) * weights, span) / support
        return change, variances

    def lasting(self, readings: Floats, expected: Floats, locations: Indices) -> Lasting:
        """Return what each location's readings say of the time after the last of them.

        An event during a count will not come again, so odd days weigh less (Huber's weights). And
        a level may jump, so a last week that is clearly off the random walk overrules it.
        """
        changes, weights = self._compared(readings, expected, locations)
        seen, filled = self._by_day(changes, weights)
        last = len(filled) - 1 - (filled[::-1] > 0).argmax(0)
        is_latest = np.arange(len(filled))[:, None] > last - _LATEST_DAYS
        is_full = is_latest & (filled > (filled * is_latest).max(0) / 2)
        usual = np.where(
            is_latest,
            median(np.where(is_full, seen, np.nan)),
            self._levels(seen, filled, locations)[0],
        )
        root, errors = self.model.scale.root, self.model.uncertainty
        oddness = np.abs(root(seen) - root(usual)) * np.sqrt(filled) / errors.day_error[locations]
        trust = 1 / np.fmax(oddness / _ODD_DAY, 1)
        levels, variances = self._levels(seen, filled * trust, locations)

        precision = self._precision(filled * trust * is_latest, locations)
        noise = 1 / (precision.sum(0) + 1e-9)
        jump = ((seen - levels) * precision).sum(0) * noise
        believed = (1 - _CLEAR_JUMP**2 * noise / (jump**2 + 1e-12)).clip(min=0)
        levels += is_latest * believed * jump
        hourly = self._shape(changes, weights * trust[self.day_of_row], levels)
        at_last = last, np.arange(len(locations))
        level_error = np.sqrt(variances[at_last] + believed * noise)
        return Lasting((levels[at_last] + hourly).T, level_error, self.days[last] + 1)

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

    def _shape(self, changes: Floats, weights: Floats, levels: Floats) -> Floats:
        """Return what each hour, by kind of day, has beyond the days' levels."""
        rest, prior = changes - levels[self.day_of_row], _SHAPE_PRIOR * max(self.rows_a_day / 24, 1)
        return np.asarray(self.by_hour @ (rest * weights) / (self.by_hour @ weights + prior))

    def _precision(self, filled: Floats, locations: Indices) -> Floats:
        """Return how much each day says of a level, as the inverse of a variance."""
        errors = self.model.uncertainty
        lasting = (1 + errors.persistence) / (1 - errors.persistence)
        return np.asarray(filled.clip(max=1) / (lasting * errors.day_error[locations] ** 2))

    def _levels(self, seen: Floats, filled: Floats, locations: Indices) -> tuple[Floats, Floats]:
        """A random walk through the (days, locations) changes, by a Kalman filter from each end.
        The model's own level is one more observation, on the day that it was counted."""
        errors, precision = self.model.uncertainty, self._precision(filled, locations)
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
