"""The faults in a long record of a model's sensors."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, day_starts
from vipfast.baked.model import Floats
from vipfast.statistics.health.diagnosis import REPEATED, Diagnosis, unfinished_row
from vipfast.statistics.health.expected import Expected
from vipfast.statistics.health.faults import EVERY_SENSOR, Fault, joined, leave_out, runs
from vipfast.statistics.health.patterns import FEWEST_FLAT, FLICKER, dead_runs, running_totals
from vipfast.statistics.pulse import smoothed
from vipfast.statistics.scale import Scale

_FEWEST_DAYS = 4  # on which a diagnosis must be the same; a long weekend has three
_DRIFT_SPAN, _SHORTEST_DRIFT = 2 * DAY, 10 * DAY
_DRIFTED = 0.4  # as a departure: about half as much again, or a third less
_UNLIKE_THE_OTHERS = 6.0  # median distances, since a large network has regions with own seasons
_FEWEST_TO_COMPARE = 8


def sound_readings(
    readings: Floats, seconds: NDArray[np.int64], expected: Expected
) -> tuple[Floats, list[Fault]]:
    """The sensors' (rows, m) readings with their faults left out unless kept, and all faults."""
    readings, usual, step = readings.copy(), expected.usual(seconds), expected.calendar.step_seconds

    def surprise(sensor: int, rows: NDArray[np.intp]) -> float:
        missed = np.abs(usual[rows, sensor] - readings[rows, sensor]).sum()
        return float(missed / expected.errors[sensor])

    faults: list[Fault] = []

    def note(found: list[Fault]) -> None:
        """Each check sees only what the earlier ones left."""
        leave_out(readings, found)
        faults.extend(found)

    note(dead_runs(readings, step, surprise))
    note(running_totals(readings, step))
    lasting = _lasting(readings, seconds, expected)
    note(_unless_shared([f for f in lasting if f.kind != "level"], readings.shape[1]))
    note(joined(_drifted(readings, usual, expected.scale, step), FLICKER / step))
    # A change of level that lasts is a drift too, and has been noted as one.
    note([fault for fault in lasting if fault.kind == "level" and not _is_within(fault, faults)])
    note(unfinished_row(readings, seconds, expected))
    return readings, sorted(faults, key=lambda fault: fault.start)


def _is_within(fault: Fault, others: list[Fault]) -> bool:
    return any(
        other.sensor == fault.sensor and other.start <= fault.start < fault.stop <= other.stop
        for other in others
    )


def _unless_shared(faults: list[Fault], sensors: int) -> list[Fault]:
    """If the clocks changed, or most sensors moved alike, the other locations have moved too."""
    clocks = [fault for fault in faults if fault.kind == "clock"]
    moved = Counter(hours for _, hours in {(fault.sensor, fault.detail) for fault in clocks})
    shared = {-1, 1, *(hours for hours, count in moved.items() if 2 * count > sensors)}
    return [replace(f, is_kept=f.kind == "clock" and f.detail in shared) for f in faults]


def _lasting(readings: Floats, seconds: NDArray[np.int64], expected: Expected) -> list[Fault]:
    """Each day has its own diagnosis. Those count that come again and again."""
    step = expected.calendar.step_seconds
    days_at_once = -(-FEWEST_FLAT * step // DAY)
    starts = day_starts(seconds)[::days_at_once].tolist()
    alike = defaultdict(list)
    for start, stop in zip(starts, [*starts[1:], len(readings)], strict=True):
        day = Diagnosis(readings[start:stop], seconds[start:stop], expected, REPEATED)
        for fault in day.faults():
            shared = fault.sensor == EVERY_SENSOR
            for sensor in np.flatnonzero(day.counts).tolist() if shared else [fault.sensor]:
                key = (
                    sensor,
                    fault.kind,
                    fault.detail > 1 if fault.kind == "level" else fault.detail,
                )
                alike[key].append(replace(fault, sensor=sensor, start=start, stop=stop))
    faults = []
    for days in alike.values():
        for whole in joined(days, FLICKER / step):
            details = [day.detail for day in days if whole.start <= day.start < whole.stop]
            if len(details) >= max(_FEWEST_DAYS / days_at_once, 2):
                faults.append(replace(whole, detail=float(np.median(details))))
    return faults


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
        for start, stop in runs(excess[:, sensor] > 0.5):
            if (excess[start:stop, sensor] > 1).sum() * every * step >= _SHORTEST_DRIFT:
                rows = int(start * every), min(int(stop * every), len(readings))
                faults.append(Fault(int(sensor), "drifted", *rows))
    return faults
