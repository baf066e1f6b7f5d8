"""The faults in a survey, which has no model yet and so is held against itself."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, SATURDAY, Calendar
from vipfast.baked.model import Floats
from vipfast.statistics.health.changes import Changes
from vipfast.statistics.health.diagnosis import unfinished_row
from vipfast.statistics.health.faults import EVERY_SENSOR, Fault, describe_faults, leave_out
from vipfast.statistics.health.own_profile import own_expectations
from vipfast.statistics.health.patterns import FEWEST_FLAT, dead_runs, running_totals
from vipfast.statistics.moments import (
    some_columns,
)

_SAMPLE = 256  # locations
_NEARLY_ALL = 0.99
_UNWELL = 0.1  # of the rows


def survey_faults(readings: Floats, seconds: NDArray[np.int64], calendar: Calendar) -> list[Fault]:
    """Leaves out of (rows, n) `readings`, in place, the faults that are not `is_kept`."""
    if np.isnan(np.fmax.reduce(readings, axis=None)):
        return []
    step = calendar.step_seconds
    checks: tuple[Callable[[], list[Fault]], ...] = (
        lambda: running_totals(readings, step),
        lambda: dead_runs(readings, step, _OwnWeek(readings, seconds, calendar).surprise),
        lambda: Changes(readings, seconds, calendar).faults(),
        lambda: _unfinished(readings, seconds, calendar),
    )
    faults: list[Fault] = []
    for check in checks:
        found = [replace(fault, is_kept=_is_kept(fault, readings)) for fault in check()]
        leave_out(readings, found)
        faults += found
    return sorted(faults, key=lambda fault: fault.start)


def _is_kept(fault: Fault, readings: Floats) -> bool:
    """If it is nearly all that its location read."""
    column = readings[:, fault.sensor]
    same = (
        column == fault.detail
        if fault.kind == "dead"
        else ~np.isnan(column[fault.start : fault.stop])
    )
    return fault.sensor != EVERY_SENSOR and bool(
        same.sum() >= _NEARLY_ALL * (~np.isnan(column)).sum()
    )


def describe_survey_faults(faults: list[Fault], ids: list[str], times: pd.DatetimeIndex) -> str:
    """And what a fit does about them."""
    parts = [describe_faults(faults, ids, times)]
    if any(not (fault.is_kept or fault.is_earlier) for fault in faults):
        parts.append("A fit takes such readings as missing")
    if any(fault.is_earlier for fault in faults):
        parts.append("A fit learns only from the readings since such a change")
    if any(fault.is_kept for fault in faults):
        parts.append("A location that has read nothing else keeps its readings")
    if any(fault.kind == "running total" for fault in faults):
        parts.append("In place of a running total, give each step's own count")
    parts.append("Unwell locations get a sensor last; --set check_health=false turns all this off")
    return ". ".join(parts)


def unwell(faults: list[Fault], shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """(n,): the locations that were at fault for long, or that still are."""
    rows, lost = shape[0], np.zeros(shape[1])
    for fault in faults:
        if fault.sensor != EVERY_SENSOR:
            lost[fault.sensor] += rows if fault.stop == rows else fault.stop - fault.start
    return lost > _UNWELL * rows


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
        distinct, counts = np.unique(values, return_counts=True)
        finest = np.inf if counts.max() >= _NEARLY_ALL * len(values) else np.diff(distinct).min()
        return week, float(max(np.abs(values - week[hours]).mean(), finest))

    def surprise(self, sensor: int, rows: NDArray[np.intp]) -> float:
        week, error = self.usual_and_error(sensor)
        if np.isinf(error):  # it has read hardly anything else
            return np.inf if len(rows) >= 4 * FEWEST_FLAT else 0
        return float(np.abs(week[self.hours[rows]] - self.readings[rows, sensor]).sum() / error)


def _unfinished(readings: Floats, seconds: NDArray[np.int64], calendar: Calendar) -> list[Fault]:
    read = np.flatnonzero(~np.isnan(readings[-1]))
    sample = readings[:, read[some_columns(len(read), _SAMPLE)]]
    if seconds[-1] - seconds[0] < 7 * DAY or np.isnan(sample[:-1]).all():
        return []
    return unfinished_row(sample, seconds, own_expectations(sample[:-1], seconds[:-1], calendar))
