"""What counts since the survey say of their locations' levels and daily shapes."""

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.baked.model import BakedModel, Floats
from vipfast.forecast.estimation import Estimator
from vipfast.statistics.recounts import Lasting, Recounts

Indices = NDArray[np.intp]


class Counts:
    """The sound readings of an estimator's record, at the `locations` that have no sensor."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator, model, places = estimator, estimator.model, estimator.places
        self._is_read = ~np.isnan(estimator.readings) & ~np.isin(places, model.arrays["sensors"])
        self.locations = self.read_from(0)
        self._recounts = Recounts(estimator.statistics, estimator.seconds, model.config.calendar)

    def readings(self, locations: Indices) -> Floats:
        return self.estimator.readings[:, np.searchsorted(self.estimator.places, locations)]

    def read_from(self, row: int) -> Indices:
        """Return the locations that were counted in this row or later."""
        return self.estimator.places[self._is_read[row:].any(0)]

    def by_row(self) -> Indices:
        """Return the number of counts in each row."""
        return np.asarray(self._is_read.sum(1))

    def unknown_to(self, model: BakedModel, survey_rows: int, known_rows: int) -> Indices:
        """Return the locations with counts since the survey that a model has not learned.

        It knows the first `known_rows`, but a count may be handed in long after it was made.
        """
        places, seconds = self.estimator.places, self.estimator.seconds
        last_day = seconds[len(seconds) - 1 - self._is_read[::-1].argmax(0)] // DAY
        until = model.arrays.get("statistics_counted_until")
        is_late = until is None or last_day >= until[places]
        late = places[self._is_read[survey_rows:].any(0) & is_late]
        return np.union1d(self.read_from(known_rows), late)

    def lasting(self, locations: Indices, stop: int) -> Lasting:
        """Return what the rows before `stop` say of the time after them."""
        parts = []
        for block in self.estimator.blocks(locations):
            readings = self.readings(block)
            readings[stop:] = np.nan
            parts.append(self._recounts.lasting(readings, self.estimator.expected(block), block))
        return Lasting(*map(np.concatenate, zip(*parts, strict=True)))
