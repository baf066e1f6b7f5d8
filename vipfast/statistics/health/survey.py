"""The faults in a survey, which has no model yet and so is held against itself."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from vipfast.baked.calendar import DAY, SATURDAY, Calendar, day_starts, slots_per_day
from vipfast.baked.model import Floats
from vipfast.statistics.health.diagnosis import REPEATED, Diagnosis, unfinished_row
from vipfast.statistics.health.expected import Expected
from vipfast.statistics.health.faults import EVERY_SENSOR, Fault, describe_faults, leave_out
from vipfast.statistics.health.patterns import FEWEST_FLAT, dead_runs, running_totals
from vipfast.statistics.moments import (
    column_blocks,
    level_and_spread,
    scales_from_zero,
    some_columns,
)
from vipfast.statistics.scale import Scale

_SAMPLE = 256  # locations
_UNWELL = 0.1  # of the rows
_PART = DAY // 8
_FEWEST_DAYS, _FEWEST_EACH_SIDE, _NEAR_DAYS = 10, 3, 4
_CHANGED = 0.6  # as a departure: nearly twice as much, or half
_EXPLAINED, _SUDDEN = 0.6, 0.7  # shares of a location's variation, and of its change
_MOST_CHANGED = 1 / 3  # of the locations; more than that is a change in the city


def survey_faults(readings: Floats, seconds: NDArray[np.int64], calendar: Calendar) -> list[Fault]:
    """Leaves out of (rows, n) `readings`, in place, the faults that are not `is_kept`."""
    if np.isnan(np.fmax.reduce(readings, axis=None)):
        return []
    step = calendar.step_seconds
    checks: tuple[Callable[[], list[Fault]], ...] = (
        lambda: running_totals(readings, step),
        lambda: dead_runs(readings, step, _OwnWeek(readings, seconds, calendar).surprise),
        lambda: _Changes(readings, seconds, calendar).faults(),
        lambda: _unfinished(readings, seconds, calendar),
    )
    faults: list[Fault] = []
    for check in checks:
        found = [replace(fault, is_kept=_is_kept(fault, readings)) for fault in check()]
        leave_out(readings, found)
        faults += found
    return sorted(faults, key=lambda fault: fault.start)


def _is_kept(fault: Fault, readings: Floats) -> bool:
    """If it is all that its location read, or only the hour by which clocks change."""
    if fault.kind == "clock" and abs(fault.detail) == 1:
        return True
    column = readings[:, fault.sensor]
    others = np.append(column[: fault.start], column[fault.stop :])
    return fault.sensor != EVERY_SENSOR and bool(np.isnan(others).all())


def describe_survey_faults(faults: list[Fault], ids: list[str], times: pd.DatetimeIndex) -> str:
    """And what a fit does about them."""
    parts = [describe_faults(faults, ids, times)]
    if any(not (fault.is_kept or fault.is_earlier) for fault in faults):
        parts.append("A fit takes such readings as missing")
    if any(fault.is_earlier and not fault.is_kept for fault in faults):
        parts.append("A fit learns only from the readings since such a change")
    if any(fault.is_kept and fault.is_earlier for fault in faults):
        parts.append("A clock that moved by 1 h is left so; check the time zone")
    if any(fault.is_kept and not fault.is_earlier for fault in faults):
        parts.append("A location that has read nothing else keeps its readings")
    if any(fault.kind == "running total" for fault in faults):
        parts.append("In place of a running total, give each step's own count")
    parts.append("Unwell locations get a sensor last; --set check_health=false turns all this off")
    return ". ".join(parts)


def unwell(faults: list[Fault], shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """(n,): the locations that were at fault for long, or that still are."""
    rows, lost = shape[0], np.zeros(shape[1])
    for fault in faults:
        if fault.sensor != EVERY_SENSOR and not (fault.is_kept and fault.is_earlier):
            lost[fault.sensor] += rows if fault.stop == rows else fault.stop - fault.start
    return lost > _UNWELL * rows


def _group_means(values: Floats, groups: NDArray[np.int64], count: int) -> Floats:
    """(count, columns), and NaN where a group has no reading."""
    entries = np.ones(len(groups), np.float32), (groups, np.arange(len(groups)))
    adding, present = sparse.csr_array(entries, (count, len(groups))), ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.asarray((adding @ np.where(present, values, 0)) / (adding @ present))


def _by_type_of_day(slots: NDArray[np.int64], step: int) -> NDArray[np.int64]:
    """Every working day takes Monday's slots."""
    return np.where(slots < SATURDAY * slots_per_day(step), slots % slots_per_day(step), slots)


def _scale_of(readings: Floats) -> Scale:
    level, spread = level_and_spread(readings)
    return Scale.suiting(
        level, spread, not (readings < 0).any() and scales_from_zero(level, spread)
    )


def own_expectations(readings: Floats, seconds: NDArray[np.int64], calendar: Calendar) -> Expected:
    """The mean by type of day and time of day, for a few locations."""
    step = calendar.step_seconds
    groups = _by_type_of_day(calendar.slots(seconds), step)
    week, level = (
        _group_means(readings, groups, 7 * slots_per_day(step)),
        level_and_spread(readings)[0],
    )
    week = np.where(np.isnan(week), level, week)
    errors = level_and_spread(readings - week[groups])[1]
    return Expected(
        calendar,
        lambda slots, some: week[:, some][_by_type_of_day(slots, step)],
        _scale_of(readings),
        errors,
    )


class _OwnWeek:
    def __init__(self, readings: Floats, seconds: NDArray[np.int64], calendar: Calendar) -> None:
        self.readings, self.usual_and_error = readings, lru_cache(1)(self._usual_and_error)
        days, hours = calendar.weekdays(seconds // DAY), seconds % DAY // 3600
        # It takes three weeks to tell a place that closes on Mondays from one that failed on one.
        if seconds[-1] - seconds[0] < 20 * DAY:
            days = np.where(days < SATURDAY, 0, days)
        self.hours = 24 * days + hours

    def _usual_and_error(self, sensor: int) -> tuple[NDArray[np.float64], float]:
        column = self.readings[:, sensor]
        present = ~np.isnan(column)
        hours, values = self.hours[present], column[present]
        week = np.bincount(hours, values, 168) / np.bincount(hours, minlength=168).clip(min=1)
        # Sparse counts cannot miss by less than 1.
        finest = np.diff(np.unique(values)).min(initial=np.inf)
        return week, float(max(np.abs(values - week[hours]).mean(), finest))

    def surprise(self, sensor: int, rows: NDArray[np.intp]) -> float:
        week, error = self.usual_and_error(sensor)
        if np.isinf(error):  # it has read nothing else
            return np.inf if len(rows) >= 4 * FEWEST_FLAT else 0
        return float(np.abs(week[self.hours[rows]] - self.readings[rows, sensor]).sum() / error)


class _Changes:
    """Locations whose days are of one sort up to some day, and of another from then on."""

    def __init__(self, readings: Floats, seconds: NDArray[np.int64], calendar: Calendar) -> None:
        self.readings, self.seconds, self.calendar = readings, seconds, calendar
        self.starts = day_starts(seconds)
        day = np.searchsorted(self.starts, np.arange(len(seconds)), "right") - 1
        self.parts = day * (DAY // _PART) + seconds % DAY // _PART
        weekdays = calendar.weekdays(seconds[self.starts] // DAY)
        self.day_types = np.where(weekdays < SATURDAY, 0, weekdays)

    def faults(self) -> list[Fault]:
        n = self.readings.shape[1]
        if n < 3 or len(self.starts) < _FEWEST_DAYS:
            return []
        sample = self.readings[:, some_columns(n, _SAMPLE)]
        self.by_ratio = _scale_of(sample).by_ratio if np.isfinite(sample).any() else False
        departures, weights = self._departures(sample)
        by_part = pd.DataFrame(
            np.where(weights > 0, departures, np.nan).reshape(-1, sample.shape[1])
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
        means = _group_means(readings, self.parts, days * (DAY // _PART)).reshape(days, -1)
        usual = _group_means(means, self.day_types, 7)[self.day_types].reshape(days, -1, columns)
        means = means.reshape(usual.shape)
        if np.isnan(means).all():
            return np.zeros((2, *means.shape), np.float32)  # type: ignore[return-value]
        scale = Scale.suiting(*level_and_spread(means.reshape(-1, columns)), self.by_ratio)
        present = ~np.isnan(means)
        return np.nan_to_num(scale.departure(means, usual)), np.where(
            present, scale.weight(usual), 0
        )

    def _explained(self, splits: list["_Split"], day: int) -> list[Fault]:
        """The later days are taken to be right, as they are the ones that go on. Their mean week is
        held against that of the earlier ones."""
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
            fault = known.get(index, known.get(EVERY_SENSOR))
            if split.day == day and (fault or split.is_plain):
                fault = fault or Fault(index, "level", 0, cut, earlier.factor(index))
                detail = near[int(fault.detail)].column if fault.kind == "crossed" else fault.detail
                first = int((~np.isnan(readings[:, index])).argmax())
                faults.append(Fault(split.column, fault.kind, first, cut, detail, is_earlier=True))
        return faults


class _Split(NamedTuple):
    column: int
    day: int  # the first after the change
    is_plain: bool  # or else it counts only with a diagnosis


def _splits(departures: Floats, weights: Floats, first_column: int) -> list[_Split]:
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
        own, mass = (departures * weights)[..., column], weights[..., column]
        early, late = (own[side].sum(0) / (mass[side].sum(0) + 1e-9) for side in sides)
        size = np.average(jump**2, weights=weight) ** 0.5
        is_sudden = np.average(jump * (late - early), weights=weight) > _SUDDEN * size**2
        if is_sudden and size > _CHANGED / 2:
            is_plain = size > _CHANGED and between[last, column] > _EXPLAINED * total[column]
            found.append(_Split(first_column + int(column), int(sides[1][0]), bool(is_plain)))
    return found


def _unfinished(readings: Floats, seconds: NDArray[np.int64], calendar: Calendar) -> list[Fault]:
    read = np.flatnonzero(~np.isnan(readings[-1]))
    sample = readings[:, read[some_columns(len(read), _SAMPLE)]]
    if seconds[-1] - seconds[0] < 7 * DAY or np.isnan(sample[:-1]).all():
        return []
    return unfinished_row(sample, seconds, own_expectations(sample[:-1], seconds[:-1], calendar))
