"""The faults in a survey, which has no model yet and so is held against itself."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, SATURDAY, Calendar
from vipfast.baked.config import as_bounds
from vipfast.baked.model import Floats
from vipfast.health.expected import Expected
from vipfast.health.faults import Fault, leave_out
from vipfast.health.impossible import WILD_GAP, past_bounds, wild_cells
from vipfast.health.patterns import flat_runs, running_totals
from vipfast.health.record import Examination, usual_peaks

_NEARLY_ALL = 0.99
_UNWELL, _LATE = 0.1, 0.4  # of the rows
_FEWEST_DAYS = 3  # before a location's own medians are worth comparing with


def survey_faults(
    readings: Floats,
    seconds: NDArray[np.int64],
    calendar: Calendar,
    bounds: tuple[float | None, float | None] | None = None,
    gap: float = WILD_GAP,
) -> list[Fault]:
    """Judge (rows, n) `readings`, and leave the faults out in place."""
    days, hours = calendar.weekdays(seconds // DAY), seconds % DAY // 3600
    # It takes three weeks to tell a place that closes on Mondays from one that failed on one.
    if seconds[-1] - seconds[0] < 20 * DAY:
        days = np.where(days < SATURDAY, 0, days)
    hours += 24 * days

    @lru_cache(128)
    def usual_of(column: int) -> tuple[Floats, float]:
        """By means, which a counter that was dead for most of the survey leaves above 0."""
        present = ~np.isnan(readings[:, column])
        when, values = hours[present], readings[present, column]
        usual = (np.bincount(when, values, 168) / np.bincount(when, minlength=168).clip(min=1))[
            hours
        ]
        distinct, counts = np.unique(values, return_counts=True)
        if counts.max() >= _NEARLY_ALL * len(values) and len(distinct) < 3:
            return usual, 0.0
        # Sparse counts cannot miss by less than 1.
        return usual, float(max(np.abs(values - usual[present]).mean(), np.diff(distinct).min()))

    examination, step = Examination(readings, seconds), calendar.step_seconds
    if bounds or gap:
        examination.note(past_bounds(readings, *(as_bounds(*bounds) if bounds else (None, np.inf))))
    examination.note(running_totals(readings, step, None))
    examination.note(wild_cells(readings, gap))
    examination.note(flat_runs(readings, step, usual_of))
    if seconds[-1] - seconds[0] < _FEWEST_DAYS * DAY or np.isnan(readings).all():
        return examination.faults
    expected = Expected.of_own(readings, seconds, calendar)
    peaks = usual_peaks(expected, expected.errors)
    # Daily totals all through are their location's own usual, and so only the others can tell.
    is_read = ~np.isnan(readings)
    is_lonely = ~(is_read[1:] & is_read[:-1]).any(0)
    if not is_lonely.all():
        peaks[is_lonely] = np.median(peaks[~is_lonely])
    examination.hold_against(expected, peaks, None)
    first, last = is_read.argmax(0), len(readings) - is_read[::-1].argmax(0)
    faults = [fault for fault in examination.faults if fault.kind != "level"]
    # The level that goes on is the one to learn. A change that has passed was an incident.
    for fault in (fault for fault in examination.faults if fault.kind == "level"):
        if fault.stop >= last[fault.column]:
            faults.append(fault)
        elif fault.start <= first[fault.column] and len(fault) < 2 * (
            last[fault.column] - fault.stop
        ):
            faults.append(fault.reversed())
    leave_out(readings, faults)
    return faults


def level_doubts(faults: list[Fault], shape: tuple[int, ...]) -> Floats:
    """Return how far from its learned level each of the n locations may be, after a late change."""
    doubts = np.zeros(shape[1], np.float32)
    for fault in faults:
        if fault.kind == "level" and (fault.is_kept or fault.stop > _LATE * shape[0]):
            doubts[fault.column] = max(doubts[fault.column], abs(fault.departure))
    return doubts


def unwell(faults: list[Fault], shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """Return which of the n locations were at fault for long, or still are."""
    rows, lost = shape[0], np.zeros(shape[1])
    for fault in faults:
        if fault.kind not in ("closure", "unfinished"):
            goes_on = fault.stop == rows and fault.rows is None
            lost[fault.column] += rows if goes_on else len(fault)
    return lost > _UNWELL * rows
