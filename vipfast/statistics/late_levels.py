"""Locations whose last days lie at another level than their profile.

Either level may last, so an interval must hold both. The test rows are a survey's last, so they are
looked at too. They change no forecast.
"""

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, Calendar, day_starts
from vipfast.baked.model import Floats
from vipfast.baked.scale import Scale
from vipfast.data.moments import column_blocks
from vipfast.health.expected import median
from vipfast.health.levels import stretch_departures
from vipfast.statistics.profile import Profile

_DAYS, _LATE_DAYS = 28, (3, 7, 14)
_LEAST_CHANGE, _SCATTERS = 0.3, 5.0  # as a departure; and in usual steps from one day to the next


class LastDays:
    """Holds the end of a survey's sound `readings` and `test_rows`. `seconds` are those of both."""

    def __init__(self, readings: Floats, test_rows: Floats, seconds: NDArray[np.int64]) -> None:
        first = int(np.argmax(seconds // DAY > seconds[-1] // DAY - _DAYS))
        self.parts = readings[first:], test_rows[max(first - len(readings), 0) :]
        self.seconds = seconds[first:]

    def doubts(self, profile: Profile, scale: Scale, calendar: Calendar) -> Floats:
        """Return how far each of the n locations may be from its profile, as a departure."""
        by_day = self._departures(profile, scale, calendar)
        doubts = np.zeros(by_day.shape[1], np.float32)
        if by_day.shape[1] < 3 or len(by_day) < 2 * _LATE_DAYS[0]:
            return doubts
        by_day -= median(by_day.T)[:, None]  # the sensors follow what all locations share
        least = np.fmax(_LEAST_CHANGE, _SCATTERS * median(np.abs(np.diff(by_day, axis=0))))
        for days in (days for days in _LATE_DAYS if days <= len(by_day) / 2):
            late, before = median(by_day[-days:]), median(by_day[:-days])
            change = np.where(np.abs(late) > np.abs(late - before), late, late - before)
            back = np.sign(change) * (late - by_day[-_LATE_DAYS[0] :])
            goes_on = ~(back > np.abs(change) / 2).any(0)
            furthest = np.fmax(np.abs(late), np.abs(before))
            doubts = np.fmax(doubts, np.where(goes_on & (np.abs(change) > least), furthest, 0))
        return doubts

    def _departures(self, profile: Profile, scale: Scale, calendar: Calendar) -> Floats:
        """Return (days, n). A day without readings, or with a dead or stuck counter's, is NaN."""
        starts, slots = day_starts(self.seconds), calendar.slots(self.seconds)
        by_day = np.empty((len(starts), len(profile.level)), np.float32)
        for block in column_blocks(len(profile.level)):
            readings = np.concatenate([part[:, block] for part in self.parts])
            found = stretch_departures(
                readings, profile.of(block).at(slots), scale.at(block), starts
            )
            varies = np.fmax.reduceat(readings, starts) > np.fmin.reduceat(readings, starts)
            by_day[:, block] = np.where(varies | (calendar.step_seconds == DAY), found, np.nan)
        return by_day
