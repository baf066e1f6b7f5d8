"""Faults that show in a sensor's own series: one value for long, or values that only rise."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.baked.model import Floats
from vipfast.statistics.health.faults import Fault, joined, runs
from vipfast.statistics.moments import column_blocks

FEWEST_FLAT = 6  # equal readings, before a sensor can be called stuck
FLICKER = 7 * DAY
_SHORTEST_DEATH = DAY / 2
_MISSED = 20.0  # usual errors that a flat run must miss what is usual by, in all
_LONGEST_CLOSURE = 7 * DAY  # every sensor is flat, and they may all be right
_RISES_PER_RESET, _FEWEST_RISES = 12, 24
Surprise = Callable[[int, NDArray[np.intp]], float]


def dead_runs(readings: Floats, step: int, surprise: Surprise) -> list[Fault]:
    """One value for long. Gaps do not end a run. `surprise` says by how many usual errors a
    sensor's readings in some rows miss what is usual, in all."""
    fewest, found = int(max(np.ceil(_SHORTEST_DEATH / step), FEWEST_FLAT)), []
    flat, reporting = np.zeros((2, len(readings)), int)
    for block in column_blocks(readings.shape[1]):
        part = readings[:, block]
        reporting += (~np.isnan(part)).sum(1)
        for sensor in block.start + np.flatnonzero(_may_be_flat(part, fewest)):
            column = readings[:, sensor]
            rows = np.flatnonzero(~np.isnan(column))
            equal = runs(np.diff(column[rows]) == 0)
            for first, last in equal[equal[:, 1] - equal[:, 0] + 1 >= fewest]:
                run = rows[first : last + 1]
                flat[run] += 1
                if surprise(sensor, run) > _MISSED:
                    span = int(run[0]), int(run[-1]) + 1
                    found.append(Fault(int(sensor), "dead", *span, float(column[run[0]])))
    closed, alive = (flat == reporting) & (reporting > 1), flat < reporting

    def is_a_closure(fault: Fault) -> bool:
        during = np.s_[fault.start : fault.stop]
        is_brief = (fault.stop - fault.start) * step <= _LONGEST_CLOSURE
        return bool(is_brief and closed[during].sum() > alive[during].sum())

    return joined((fault for fault in found if not is_a_closure(fault)), FLICKER / step)


def _may_be_flat(readings: Floats, fewest: int) -> NDArray[np.bool_]:
    """Quick. A run of `fewest` covers at least one whole stretch of half as many rows."""
    size = fewest // 2
    stretches = readings[: len(readings) // size * size].reshape(-1, size, readings.shape[1])
    return np.asarray((np.fmax.reduce(stretches, 1) == np.fmin.reduce(stretches, 1)).any(0))


def running_totals(readings: Floats, step: int) -> list[Fault]:
    """Sensors that rise for at least a day, and fall only when they are reset."""
    found = []
    for block in column_blocks(readings.shape[1]):
        part = readings[:, block]
        rises, falls = (part[1:] > part[:-1]).sum(0), (part[1:] < part[:-1]).sum(0)
        enough = rises >= np.maximum(_RISES_PER_RESET * falls, _FEWEST_RISES)
        for sensor in block.start + np.flatnonzero(enough):
            rows = np.flatnonzero(~np.isnan(readings[:, sensor]))
            if (rows[-1] - rows[0]) * step >= DAY:
                found.append(Fault(int(sensor), "running total", int(rows[0]), int(rows[-1]) + 1))
    return found
