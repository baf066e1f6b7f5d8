"""The faults in a survey, which has no model yet and so is held against itself."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, Calendar
from vipfast.baked.config import as_bounds
from vipfast.baked.model import Floats
from vipfast.health.expected import Expected, Seconds
from vipfast.health.faults import Fault, leave_out
from vipfast.health.impossible import WILD_GAP, past_bounds, wild_cells
from vipfast.health.patterns import flat_runs, running_totals
from vipfast.health.record import Examination, usual_peaks

_NEARLY_ALL, _SPARSE = 0.99, 0.9  # shares of zeros
_UNWELL, _LATE = 0.1, 0.4  # of the rows
_SETTLED = 6.5 * DAY  # a rise that has lasted less may be a festival
_FEWEST_DAYS = 3  # before a location's own medians are worth comparing with


def survey_faults(
    readings: Floats,
    seconds: Seconds,
    calendar: Calendar,
    bounds: tuple[float | None, float | None] | None = None,
    gap: float = WILD_GAP,
) -> list[Fault]:
    """Judge (rows, n) `readings`, and leave the faults out in place."""
    days, hours = calendar.weekdays(seconds // DAY), seconds % DAY // 3600
    # It takes three weeks to tell a place that closes on Mondays from one that failed on one.
    if seconds[-1] - seconds[0] < 20 * DAY:
        days = np.where(calendar.is_weekend[days], days, calendar.is_weekend.argmin())
    hours += 24 * days

    @lru_cache(128)
    def usual_of(column: int) -> tuple[Floats, float]:
        """By means, which a counter that was dead for most of the survey leaves above 0."""
        present = ~np.isnan(readings[:, column])
        when, values = hours[present], readings[present, column]
        week = np.bincount(when, values, 168) / np.bincount(when, minlength=168).clip(min=1)
        usual = week[hours]
        distinct, counts = np.unique(values, return_counts=True)
        is_constant = counts.max() >= _NEARLY_ALL * len(values)
        if is_constant and (distinct[counts.argmax()] or is_zero[column] or len(distinct) == 1):
            return usual, 0.0
        # Sparse counts cannot miss by less than 1.
        return usual, float(max(np.abs(values - usual[present]).mean(), np.diff(distinct).min()))

    examination, step = Examination(readings, seconds), calendar.step_seconds
    if bounds or gap:
        examination.note(past_bounds(readings, *(as_bounds(*bounds) if bounds else (None, np.inf))))
    examination.note(running_totals(readings, step, None))
    examination.note(wild_cells(readings, gap))
    # One that read only 0 may be closed for good, and then has no better readings to learn from.
    is_zero = always_zero(readings) & ~(readings < 0).any()
    flat = flat_runs(readings, step, usual_of)
    examination.note([fault.doubted() if is_zero[fault.column] else fault for fault in flat])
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
    for fault in (fault for fault in examination.faults if fault.kind == "level"):
        faults += _settled(fault, int(first[fault.column]), int(last[fault.column]), step)
    leave_out(readings, faults)
    return faults


def _settled(fault: Fault, first: int, last: int, step: int) -> list[Fault]:
    """Decide on a changed level, at a location that was read from row `first` to `last`.

    The level that goes on is the one to learn. Roadworks and failing counters lower counts, and
    end, so a late fall outweighs the weeks before only once it is the commoner level. A late rise
    does so after a week. A change that has passed was an incident.
    """
    outdated = replace(fault, is_kept=False, is_doubtful=False)
    if fault.stop < last:
        has_ended = fault.start <= first and len(fault) < 2 * (last - fault.stop)
        return [outdated] * (has_ended and fault.detail >= 0)  # and not a mountain's frost
    if fault.detail > 1 and len(fault) * step >= _SETTLED and fault.start > first:
        return [replace(outdated, start=first, stop=fault.start, detail=1 / fault.detail)]
    return [fault]


def always_zero(readings: Floats) -> NDArray[np.bool_]:
    """Return which columns read hardly anything but 0, unless sparse counts are the rule."""
    shares = (readings == 0).sum(0) / (~np.isnan(readings)).sum(0).clip(min=1)
    return np.asarray((shares >= _NEARLY_ALL) & (np.median(shares) < _SPARSE))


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
