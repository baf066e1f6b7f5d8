"""Profiles for locations that were counted for a short while, as by a portable counter.

This is not in the paper. A short count is corrected by what the steady locations read meanwhile,
and its usual week starts from those of the locations that it most resembles.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import Calendar, day_starts
from vipfast.baked.model import Floats
from vipfast.baked.scale import Scale
from vipfast.data.moments import can_halve, level_and_spread, some_columns
from vipfast.statistics.drift import Drift
from vipfast.statistics.weekly import Days, Smoothing

Indices = NDArray[np.intp]
_MOST_ANCHORS, _MOST_DONORS, _BLOCK = 256, 512, 512  # locations
_NEAREST_DONORS = 10
_DONOR_COVERAGE = 0.8  # of the best-covered location's share of the week
# A week is too short to choose a smoothing by. These served five networks of different kinds: the
# first for a location's own week, which others borrow, and the second for what borrowing leaves.
# Their `steps` are in seconds. With so few days, a strict limit on outliers would cut every peak.
_OWN = Smoothing(600, weekday_prior=1.2, outlier=3.0)
_REST = Smoothing(1000, every_day_prior=2.0, day_type_prior=2.0, weekday_prior=3.0, outlier=1.5)
# This one leaves each day's weather out of the week, to compare it with the anchors'.
_PLAIN = Smoothing(900, day_type_prior=1.0, weekday_prior=1e3, outlier=3.0)


def counted_briefly(
    values: Floats, seconds: NDArray[np.int64], train_end: int
) -> NDArray[np.bool_]:
    """(n,): read on fewer than half of the survey's days, or in none of the training rows."""
    present = ~np.isnan(values)
    by_day = np.logical_or.reduceat(present, day_starts(seconds))
    return np.asarray((2 * by_day.sum(0) < by_day.any(1).sum()) | ~present[:train_end].any(0))


def _some(locations: Indices, most: int) -> Indices:
    return locations[some_columns(len(locations), most)]


class ShortCounts:
    """Completes the profile of (rows, n) `values`. The locations that are not `short` are anchors.

    `level` and `spread` are (n,), and `week` is (slots, n) and standardised. They must hold the
    anchors' profile, and are changed in place.
    """

    def __init__(
        self,
        values: Floats,
        seconds: NDArray[np.int64],
        calendar: Calendar,
        short: NDArray[np.bool_],
        profile: tuple[Floats, Floats, Floats],
    ) -> None:
        self.values, self.seconds, self.calendar = values, seconds, calendar
        self.step = calendar.step_seconds
        self.level, self.spread, self.week = level, spread, week = profile
        self.slots = calendar.slots(seconds)
        measured = ~np.isnan(values).all(0)
        self.anchors = anchors = _some(np.flatnonzero(~short), _MOST_ANCHORS)
        self.counted, self.unmeasured = np.flatnonzero(short & measured), np.flatnonzero(~measured)
        sample = values[:, _some(np.flatnonzero(measured), _MOST_DONORS)]
        self.by_ratio = can_halve(sample)
        self.anchor_weeks = level[anchors] + spread[anchors] * week[:, anchors]
        self.scale = Scale.suiting(*level_and_spread(values), self.by_ratio)
        scale = self.scale.at(anchors)
        self.drift = Drift(values[:, anchors], seconds, calendar, self.anchor_weeks, scale)

    def complete(self, held_out: Floats) -> None:
        """Also fills in (rows, n) `held_out`: the week at each row, without that row's own day."""
        level, spread, week, least_spread = self.level, self.spread, self.week, self.spread.min()
        donors, weeks = self._donors()
        for start in range(0, len(self.counted), _BLOCK):
            block = self.counted[start : start + _BLOCK]
            readings, seen = self._corrected(block), self._slots_seen(block)
            itself = block[:, None] == donors
            borrowed = self._borrowed(self._own_weeks(readings), seen, weeks, itself)
            mean, deviation = level_and_spread(readings)
            deviation = np.maximum(np.maximum(deviation, borrowed.std(0)), least_spread)
            rest, smoothing = self._days((readings - borrowed[self.slots]) / deviation, _REST)
            shape = (borrowed - mean) / deviation
            level[block], spread[block] = mean, deviation
            week[:, block] = shape + rest.week(smoothing)
            held_out[:, block] = shape[self.slots] + rest.held_out(smoothing)

        typical, blank = np.median(weeks, axis=1, keepdims=True), self.unmeasured
        level[blank] = typical.mean()
        week[:, blank] = (typical - typical.mean()) / spread[blank]
        held_out[:, blank] = week[:, blank][self.slots]

    def _donors(self) -> tuple[Indices, Floats]:
        """The locations that have seen most of the week, and their (slots, donors) weeks."""
        others = _some(self.counted, _MOST_DONORS)
        donors = np.concatenate([self.anchors, others])
        weeks = np.hstack([self.anchor_weeks, self._own_weeks(self._corrected(others))])
        coverage = self._slots_seen(donors).mean(0)
        whole = coverage >= _DONOR_COVERAGE * coverage.max()
        return donors[whole], weeks[:, whole]

    def _corrected(self, locations: Indices) -> Floats:
        readings = self.values[:, locations]
        usual = self._own_weeks(readings, _PLAIN)[self.slots]
        return self.drift.corrected(readings, usual, self.scale.at(locations))

    def _days(self, standard: Floats, in_seconds: Smoothing) -> tuple[Days, Smoothing]:
        smoothing = replace(in_seconds, steps=in_seconds.steps / self.step)
        days = Days(standard, self.seconds, self.calendar, smoothing, self.drift.sureness)
        return days, smoothing

    def _own_weeks(self, readings: Floats, in_seconds: Smoothing = _OWN) -> Floats:
        if not readings.size:
            return self.week[:, :0]
        level, spread = level_and_spread(readings)
        days, smoothing = self._days((readings - level) / spread, in_seconds)
        return level + spread * days.week(smoothing)

    def _slots_seen(self, locations: Indices) -> Floats:
        seen = np.zeros((len(self.week), len(locations)), np.float32)
        rows, columns = np.nonzero(~np.isnan(self.values[:, locations]))
        seen[self.slots[rows], columns] = 1
        return seen

    def _borrowed(
        self, own: Floats, seen: Floats, weeks: Floats, itself: NDArray[np.bool_]
    ) -> Floats:
        """(slots, locations): the nearest of the donors' `weeks`, brought to each location's level.
        Levels and distances are taken over the slots that the location has `seen`."""
        share = (seen / seen.sum(0)).T.astype(float)  # of each slot in a location's means
        own, weeks = own.T.astype(float), weeks.astype(float)
        mean = (share * own).sum(1, keepdims=True)
        variance = (share * own**2).sum(1, keepdims=True) - mean**2
        # From here on, arrays are (locations, donors).
        donor_mean = share @ weeks
        donor_variance = share @ weeks**2 - donor_mean**2
        covariance = (share * own) @ weeks - mean * donor_mean
        gain = mean / np.maximum(donor_mean, 1e-30) if self.by_ratio else np.ones_like(donor_mean)
        distances = np.maximum(variance - 2 * gain * covariance + gain**2 * donor_variance, 0)
        distances[itself | (self.by_ratio & (donor_mean <= 0))] = np.inf

        nearest = np.sort(distances, axis=1)[:, :_NEAREST_DONORS]
        usable = (distances <= nearest[:, -1:]) & np.isfinite(distances)
        floor = 1e-6 * (variance + mean**2) + 1e-30
        weights = usable / np.square((distances + floor) / floor)
        weights /= np.maximum(weights.sum(1, keepdims=True), 1e-300)
        mixed = (weights * gain) @ weeks.T
        mixed_mean = (weights * gain * donor_mean).sum(1, keepdims=True)
        return np.asarray((mixed + mean - mixed_mean).T, np.float32)
