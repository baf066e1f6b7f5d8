"""Finding the day on which a surveyed location began to read otherwise."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, SATURDAY, Calendar, day_of_rows, day_starts
from vipfast.baked.model import Floats
from vipfast.statistics.health.diagnosis import REPEATED, Diagnosis
from vipfast.statistics.health.faults import EVERY_SENSOR, Fault
from vipfast.statistics.health.own_profile import group_means, own_expectations
from vipfast.statistics.moments import (
    can_halve,
    column_blocks,
    level_and_spread,
    some_columns,
)
from vipfast.statistics.scale import Scale

_SAMPLE = 256  # locations
_PART = DAY // 8
_FEWEST_DAYS, _FEWEST_EACH_SIDE, _NEAR_DAYS = 10, 3, 4
_CHANGED = 0.6  # as a departure: nearly twice as much, or half
_EXPLAINED, _SUDDEN = 0.6, 0.7  # shares of a location's variation, and of its change
_SETTLED = 6.5 * DAY  # a change that has lasted less may be a festival
_AS_GOOD_AS_DEAD = 20  # times less than before
_WRONG_HOURS = (2, 3)  # clocks change by 1, and noise can pass for more
_MOST_CHANGED = 1 / 3  # of the locations; more than that is a change in the city


class Changes:
    """Locations whose days are of one sort up to some day, and of another from then on."""

    def __init__(self, readings: Floats, seconds: NDArray[np.int64], calendar: Calendar) -> None:
        self.readings, self.seconds, self.calendar = readings, seconds, calendar
        self.starts = day_starts(seconds)
        day = day_of_rows(self.starts, len(seconds))
        self.parts = day * (DAY // _PART) + seconds % DAY // _PART
        weekdays = calendar.weekdays(seconds[self.starts] // DAY)
        self.day_types = np.where(weekdays < SATURDAY, 0, weekdays)
        self.sample = readings[:, some_columns(readings.shape[1], _SAMPLE)]
        self.by_ratio = bool(np.isfinite(self.sample).any()) and can_halve(self.sample)

    def faults(self) -> list[Fault]:
        n = self.readings.shape[1]
        if n < 3 or len(self.starts) < _FEWEST_DAYS:
            return []
        departures, weights = self._departures(self.sample)
        by_part = pd.DataFrame(
            np.where(weights > 0, departures, np.nan).reshape(-1, weights.shape[2])
        )
        common = by_part.median(axis=1).fillna(0).to_numpy().reshape(weights.shape[:2])
        splits = []
        for block in column_blocks(n):
            departures, weights = self._departures(self.readings[:, block])
            splits += _splits(departures - common[..., None], weights, block.start)
        days = {split.day for split in splits}
        faults = [fault for day in days for fault in self._explained(splits, day)]
        return faults if len(faults) <= max(_MOST_CHANGED * n, min(3, n - 1)) else []

    def _departures(self, readings: Floats) -> tuple[Floats, Floats]:
        """(days, parts of a day, locations), from the mean of that type of day. Also weights."""
        days, columns = len(self.starts), readings.shape[1]
        means = group_means(readings, self.parts, days * (DAY // _PART)).reshape(days, -1)
        usual = group_means(means, self.day_types, 7)[self.day_types].reshape(days, -1, columns)
        means = means.reshape(usual.shape)
        if np.isnan(means).all():
            return np.zeros_like(means), np.zeros_like(means)
        scale = Scale.suiting(*level_and_spread(means.reshape(-1, columns)), self.by_ratio)
        weights = np.where(np.isnan(means), 0, scale.weight(usual))
        return np.nan_to_num(scale.departure(means, usual)), weights

    def _explained(self, splits: list["_Split"], day: int) -> list[Fault]:
        """Holds the earlier days' mean week against that of the later ones. Those are taken to be
        right once they have settled, as they are the ones that go on."""
        near = [split for split in splits if abs(split.day - day) <= _NEAR_DAYS]
        cut, readings = int(self.starts[day]), self.readings[:, [split.column for split in near]]
        before, after = (
            own_expectations(readings[rows], self.seconds[rows], self.calendar)
            for rows in (np.s_[:cut], np.s_[cut:])
        )
        rows = np.s_[max(cut - 7 * DAY // self.calendar.step_seconds, 0) : cut]
        means = np.where(np.isnan(readings[rows]), np.nan, before.usual(self.seconds[rows]))
        earlier = Diagnosis(means, self.seconds[rows], after, REPEATED, common=0)
        known, faults = {fault.sensor: fault for fault in earlier.faults()}, []
        for index, split in enumerate(near):
            fault, factor = known.get(index, known.get(EVERY_SENSOR)), earlier.factor(index)
            if fault and fault.kind == "clock" and abs(fault.detail) not in _WRONG_HOURS:
                fault = None
            if split.day != day or not (fault or split.is_plain):
                continue
            read = np.flatnonzero(~np.isnan(readings[:, index]))
            kind, detail = (fault.kind, fault.detail) if fault else ("level", factor)
            detail = near[int(detail)].column if kind == "crossed" else detail
            since = cut, int(read[-1]) + 1
            if factor > _AS_GOOD_AS_DEAD:
                faults.append(Fault(split.column, "dead", *since, 0))
            elif (since[1] - cut) * self.calendar.step_seconds < _SETTLED:
                turned = {"level": 1 / (detail + 1e-9), "clock": -detail}.get(kind, detail)
                faults.append(Fault(split.column, kind, *since, turned))
            else:
                faults.append(Fault(split.column, kind, int(read[0]), cut, detail, is_earlier=True))
        return faults


class _Split(NamedTuple):
    column: int
    day: int  # the first after the change
    is_plain: bool  # or else it counts only with a diagnosis


def _splits(departures: Floats, weights: Floats, first_column: int) -> list[_Split]:
    """Where parting a location's days in two explains much of how they vary, in one step."""
    sums, masses = (np.cumsum(x, axis=0) for x in (departures * weights, weights))
    days = np.cumsum(weights.any(1), axis=0)
    before, after = masses + 1e-9, masses[-1] - masses + 1e-9
    jumps = (sums[-1] - sums) / after - sums / before
    between = (jumps**2 * before * after / (before + after)).sum(1)
    between *= (np.minimum(days, days[-1] - days) >= _FEWEST_EACH_SIDE) & (days[-1] >= _FEWEST_DAYS)
    total = ((departures - sums[-1] / before[-1]) ** 2 * weights).sum((0, 1))
    found = []
    for column in np.flatnonzero(between.max(0) > _EXPLAINED / 2 * total):
        last = between[:, column].argmax()
        jump, weight = jumps[last, :, column], masses[-1, :, column]
        read = np.flatnonzero(weights[..., column].any(1))
        sides = read[read <= last][-_NEAR_DAYS:], read[read > last][:_NEAR_DAYS]
        own, mass = departures[..., column] * weights[..., column], weights[..., column]
        early, late = (own[side].sum(0) / (mass[side].sum(0) + 1e-9) for side in sides)
        size = np.average(jump**2, weights=weight) ** 0.5
        is_sudden = np.average(jump * (late - early), weights=weight) > _SUDDEN * size**2
        if is_sudden and size > _CHANGED / 2:
            is_plain = size > _CHANGED and between[last, column] > _EXPLAINED * total[column]
            found.append(_Split(first_column + int(column), int(sides[1][0]), bool(is_plain)))
    return found
