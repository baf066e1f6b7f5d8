"""Which sensors cannot be believed, and when."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.baked.model import Floats
from vipfast.statistics.pulse import Panel, smoothed
from vipfast.statistics.scale import Scale

FEWEST_FLAT = 6  # equal readings, before a sensor can be called stuck
_SHORTEST_DEATH = DAY / 2
_MISSED = 20.0  # usual errors that a flat run must miss its profile by, in all
_LONGEST_CLOSURE = 7 * DAY  # every sensor is flat, and they may all be right
_FLICKER = 7 * DAY
_DRIFT_SPAN, _SHORTEST_DRIFT = 2 * DAY, 10 * DAY
_DRIFTED = 0.4  # as a departure: about half as much again, or a third less
_UNLIKE_THE_OTHERS = 6.0  # median distances, since a large network has regions with own seasons
_FEWEST_TO_COMPARE = 8
_NAMED = 5


@dataclass(frozen=True)
class Fault:
    sensor: int
    kind: Literal["dead", "drifted"]
    start: int  # rows
    stop: int


def sound_readings(
    readings: Floats, usual: Floats, panel: Panel, step_seconds: int
) -> tuple[Floats, list[Fault]]:
    """The sensors' (rows, m) readings with their faults left out, and those faults."""
    readings, scale = readings.copy(), panel.scale
    errors = panel.usual_departure * scale.unit(usual.mean(0))
    faults = _joined(_dead(readings, usual, errors, step_seconds), step_seconds)
    _leave_out(readings, faults)
    faults += _joined(_drifted(readings, usual, scale, step_seconds), step_seconds)
    _leave_out(readings, faults)
    return readings, sorted(faults, key=lambda fault: fault.start)


def describe_faults(faults: list[Fault], ids: list[str], times: pd.DatetimeIndex) -> str:
    def one(fault: Fault) -> str:
        verb = "was dead or stuck" if fault.kind == "dead" else "drifted from the others"
        start, end = (f"{times[row]:%Y-%m-%d}" for row in (fault.start, fault.stop - 1))
        return f"{ids[fault.sensor]!r} {verb} from {start} to {end}"

    longest = sorted(faults, key=lambda fault: fault.start - fault.stop)[:_NAMED]
    more = f"; and {len(faults) - _NAMED} shorter faults" * (len(faults) > _NAMED)
    return "; ".join(one(fault) for fault in faults if fault in longest) + more


def _leave_out(readings: Floats, faults: list[Fault]) -> None:
    for fault in faults:
        readings[fault.start : fault.stop, fault.sensor] = np.nan


def _joined(faults: Iterable[Fault], step: int) -> list[Fault]:
    """A failing sensor flickers, and what it reads between two faults is no better. They come by
    sensor, and then by time."""
    joined: list[Fault] = []
    for fault in faults:
        last = joined[-1] if joined else None
        # Two brief faults do not condemn the days between them.
        lasted = (fault.stop - fault.start + last.stop - last.start) if last else 0
        reach = min(_FLICKER / step, lasted)
        if last and last.sensor == fault.sensor and fault.start - last.stop <= reach:
            joined[-1] = replace(last, stop=fault.stop)
        else:
            joined.append(fault)
    return joined


def _runs(flags: NDArray[np.bool_]) -> NDArray[np.intp]:
    """(runs, 2): where each stretch of true flags starts and stops."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _dead(readings: Floats, usual: Floats, errors: Floats, step: int) -> Iterator[Fault]:
    """One value for long, where the profile expects otherwise. Gaps do not end a run."""
    flat, found = np.zeros(readings.shape, bool), []
    fewest = max(_SHORTEST_DEATH / step, FEWEST_FLAT)
    for sensor, column in enumerate(readings.T):
        rows = np.flatnonzero(~np.isnan(column))
        runs = _runs(np.diff(column[rows]) == 0)
        for first, last in runs[runs[:, 1] - runs[:, 0] + 1 >= fewest]:
            run = rows[first : last + 1]
            flat[run, sensor] = True
            missed = np.abs(usual[run, sensor] - column[run]).sum()
            if missed > _MISSED * errors[sensor]:
                found.append(Fault(sensor, "dead", int(run[0]), int(run[-1]) + 1))
    reporting = (~np.isnan(readings)).sum(1)
    closed, alive = (flat.sum(1) == reporting) & (reporting > 1), flat.sum(1) < reporting
    for fault in found:
        during = np.s_[fault.start : fault.stop]
        is_brief = (fault.stop - fault.start) * step <= _LONGEST_CLOSURE
        if not (is_brief and closed[during].sum() > alive[during].sum()):
            yield fault


def _drifted(readings: Floats, usual: Floats, scale: Scale, step: int) -> list[Fault]:
    """Far from the other sensors for long. Of two that part, it is the one that left its profile,
    and a lone sensor cannot be judged."""
    weights = ~np.isnan(readings) * scale.weight(usual)
    changes = np.nan_to_num(scale.change(readings, usual)) * weights
    span, every = _DRIFT_SPAN / step, max(DAY // 4 // step, 1)
    support = smoothed(weights, span)[::every]
    levels = scale.root(smoothed(changes, span)[::every] / support.clip(min=1e-6))
    levels = pd.DataFrame(np.where(support > 0.1 * support.mean(0), levels, np.nan))
    count = levels.count(axis=1)
    nearest_usual = levels.where(levels.abs().eq(levels.abs().min(axis=1), axis=0)).mean(axis=1)
    # If both of two have moved the same way, so has the network.
    centre = levels.median(axis=1).where(count > 2, nearest_usual)
    distances = levels.sub(centre, axis=0).abs()
    scatter = distances.median(axis=1).where(count >= _FEWEST_TO_COMPARE, 0)
    excess = distances.div(np.maximum(_DRIFTED, _UNLIKE_THE_OTHERS * scatter), axis=0).to_numpy()
    faults = []
    for sensor in np.flatnonzero((excess > 1).any(0)):
        # A slow drift is dated from when it was half as large.
        for start, stop in _runs(excess[:, sensor] > 0.5):
            if (excess[start:stop, sensor] > 1).sum() * every * step >= _SHORTEST_DRIFT:
                rows = int(start * every), min(int(stop * every), len(readings))
                faults.append(Fault(int(sensor), "drifted", *rows))
    return faults
