"""The faults in a stretch of readings. Each check sees only what the earlier ones left."""

from collections import Counter, defaultdict
from collections.abc import Callable, Container
from dataclasses import replace
from functools import lru_cache

import numpy as np

from vipfast.baked.calendar import DAY, day_starts
from vipfast.baked.model import BakedModel, Floats
from vipfast.baked.sensor_limits import FLAT_ROWS
from vipfast.data.moments import USUAL_CODES, are_counts, column_blocks
from vipfast.health.diagnosis import REPEATED, Diagnosis, unfinished_row
from vipfast.health.expected import Expected, Seconds
from vipfast.health.faults import Fault, Indices, joined, leave_out
from vipfast.health.impossible import WILD_GAP, past_bounds, wild_cells
from vipfast.health.levels import changed_levels
from vipfast.health.patterns import FLICKER, accumulated, flat_runs, running_totals
from vipfast.health.units import changed_units

_FEWEST_DAYS = 4  # on which a diagnosis must be the same; a long weekend has three


class Examination:
    """Collects the faults of (rows, columns) `readings`, and leaves them out in place."""

    def __init__(self, readings: Floats, seconds: Seconds) -> None:
        self.readings, self.seconds = readings, seconds
        self.faults: list[Fault] = []

    def note(self, found: list[Fault]) -> None:
        leave_out(self.readings, found)
        self.faults += found

    def hold_against(
        self,
        expected: Expected,
        peaks: Floats,
        compared: Indices | None,
        unmeasured: Container[int] = (),
    ) -> None:
        """Only the `compared` columns, or else all, are also held against each other. The
        `unmeasured` ones have no usual size, and so no wrong unit."""
        readings, seconds, step = self.readings, self.seconds, expected.calendar.step_seconds
        for block in column_blocks(readings.shape[1] if expected.scale.by_ratio else 0):
            usual = expected.usual(seconds, block)
            self.note(accumulated(readings[:, block], usual, peaks[block], step, block.start))
        units = changed_units(readings, seconds, expected)
        self.note([fault for fault in units if fault.column not in unmeasured])
        checks: list[Callable[[Floats, Seconds, Expected], list[Fault]]]
        checks = [crossed_or_off_the_clock, changed_levels, unfinished_row]
        for check in checks:
            if compared is None:
                self.note(check(readings, seconds, expected))
            else:
                found = check(readings[:, compared], seconds, expected.at(compared))
                self.note([moved_to(fault, compared) for fault in found])


def record_faults(
    readings: Floats, seconds: Seconds, model: BakedModel, places: Indices
) -> list[Fault]:
    """Judge the readings at these `places` by the profile. Leave the faults out in place."""
    if not (model.checks_health and readings.size):
        return []
    expected, step, arrays = Expected.of(model, places), model.config.step_seconds, model.arrays
    errors = np.minimum(arrays["scale"], arrays["profile_spread"])[places]
    levels, peaks = arrays["profile_level"][places], usual_peaks(expected, errors)
    survey = model.training.survey
    unmeasured = np.flatnonzero(np.isin(places, survey.unmeasured if survey else []))
    peaks[unmeasured] = peaks.max()  # a typical location's profile says little of those
    errors = errors.clip(min=are_counts(readings))  # sparse counts cannot miss by less than 1

    @lru_cache(128)
    def usual_of(column: int) -> tuple[Floats, float]:
        return expected.usual(seconds, [column])[:, 0], float(errors[column])

    examination = Examination(readings, seconds)
    highest = model.bounds[1] if model.training.bounds_given else np.inf  # a car park may grow
    examination.note(past_bounds(readings, lowest_reading(model), highest))
    examination.note(running_totals(readings, step, peaks))
    examination.note(wild_cells(readings, wild_gap(model), (levels, peaks)))
    examination.note(flat_runs(readings, step, usual_of))
    sensors = np.flatnonzero(np.isin(places, arrays["sensors"]))
    examination.hold_against(expected, peaks, sensors, set(unmeasured.tolist()))
    return examination.faults


def usual_peaks(expected: Expected, errors: Floats) -> Floats:
    blocks = column_blocks(len(errors))
    return np.asarray(np.concatenate([expected.week(block).max(0) for block in blocks]) + errors)


def wild_gap(model: BakedModel) -> float:
    return float((model.training.settings or {}).get("wild_gap", WILD_GAP))


def lowest_reading(model: BakedModel) -> float | None:
    """Return the model's floor if that is sure, or None if the readings must show it."""
    if model.training.bounds_given or model.arrays["sensor_limits"][:, 0].max() >= 0:
        return model.bounds[0]
    survey = model.training.survey
    least = np.array(survey.least if survey else model.bounds[0], np.float32)
    return -np.inf if ((least < 0) & ~np.isin(least, USUAL_CODES)).any() else None


def moved_to(fault: Fault, columns: Indices) -> Fault:
    """Return the fault as it is in a table that has these `columns` among others."""
    detail = float(columns[int(fault.detail)]) if fault.kind == "crossed" else fault.detail
    return replace(fault, column=int(columns[fault.column]), detail=detail)


def crossed_or_off_the_clock(readings: Floats, seconds: Seconds, expected: Expected) -> list[Fault]:
    """Each day has its own diagnosis. Those count that come again and again."""
    step = expected.calendar.step_seconds
    days_at_once = -(-FLAT_ROWS * step // DAY)
    starts, alike = day_starts(seconds)[::days_at_once].tolist(), defaultdict(list)
    for start, stop in zip(starts, [*starts[1:], len(readings)], strict=True):
        day = Diagnosis(readings[start:stop], seconds[start:stop], expected, REPEATED)
        for fault in (replace(fault, start=start, stop=stop) for fault in day.faults()):
            alike[fault.column, fault.kind, fault.detail].append(fault)
    fewest = max(_FEWEST_DAYS / days_at_once, 2)
    faults = [
        whole
        for days in alike.values()
        for whole in joined(days, FLICKER / step)
        if sum(whole.start <= day.start < whole.stop for day in days) >= fewest
    ]
    # If the clocks changed, or most sensors moved alike, the other locations have moved too.
    clocks = {(fault.column, fault.detail) for fault in faults if fault.kind == "clock"}
    moved = Counter(hours for _, hours in clocks)
    shared = {hours for hours, count in moved.items() if 2 * count > readings.shape[1]}
    return [
        replace(fault, is_kept=True) if fault.kind == "clock" and fault.detail in shared else fault
        for fault in faults
        # One place's own habits can move by an hour.
        if fault.kind != "clock" or fault.detail in shared or abs(fault.detail) > 1
    ]
