"""Columns that have left their usual level, and the columns that they move with, for days.

That may be a fault, a change at that one place, or one in a region. So the readings are kept.
"""

import numpy as np
from scipy.ndimage import binary_closing

from vipfast.baked.calendar import DAY, Calendar
from vipfast.baked.model import Floats
from vipfast.baked.scale import Scale
from vipfast.data.moments import column_blocks, some_columns
from vipfast.health.expected import Expected, Seconds, later_part, median
from vipfast.health.faults import Fault, Indices, joined, leave_out, runs
from vipfast.health.patterns import FLICKER

_LEAST_CHANGE, _SCATTERS = 0.4, 5.0  # as a departure; and in usual steps from one day to the next
_LASTING, _FEWEST_DAYS = 10, 4  # days, for the least change. One twice as large needs half as long
_SUDDEN = 0.7  # of a change
_WEEKEND = np.ones(3)  # bridges two days, on which a change may not show
_PEERS, _CANDIDATES, _PART = 3, 4096, DAY // 4  # columns, among so many, by such parts of a day


def witnesses(
    readings: Floats, seconds: Seconds, calendar: Calendar, week: Floats, scale: Scale
) -> Floats:
    """Return the readings that speak for others: those near their (slots, columns) `week`."""
    expected = Expected(calendar, lambda slots, some: week[:, some][slots], scale, scale.floor)
    readings = readings.copy()
    leave_out(readings, map(Fault.reversed, changed_levels(readings, seconds, expected)))
    return readings


def changed_levels(readings: Floats, seconds: Seconds, expected: Expected) -> list[Fault]:
    n, rising = readings.shape[1], np.maximum.accumulate(seconds)
    parts, days = (np.flatnonzero(np.diff(rising // x, prepend=-np.inf)) for x in (_PART, DAY))
    if n < 2 or len(days) <= _FEWEST_DAYS:  # a lone sensor's change cannot be told from a season
        return []
    by_day = _departures(readings, seconds, expected, days)
    network = median(by_day.T)[:, None] if n > 2 else np.zeros((len(days), 1), np.float32)
    if expected.is_own:
        by_day -= np.nan_to_num(_commoner_level(later_part(by_day - network)))
    steps = np.diff(by_day - (network if n > 2 else by_day[:, ::-1]), axis=0)
    least = float(np.fmax(_LEAST_CHANGE, _SCATTERS * median(np.abs(steps).ravel())))
    padded = np.pad(by_day, [(1, 1), (0, 0)], constant_values=np.nan)
    steady = np.where(np.isnan(by_day), np.nan, median(np.stack([padded[:-2], by_day, padded[2:]])))
    is_off = np.fmin(np.abs(steady), np.abs(steady - network)) > least
    if not len(suspects := np.flatnonzero(is_off.sum(0) >= _FEWEST_DAYS)):
        return []
    moves = np.nan_to_num(np.diff(_departures(readings, seconds, expected, parts), axis=0))
    moves /= np.linalg.norm(moves, axis=0) + 1e-30
    among, edges, faults = some_columns(n, _CANDIDATES), np.append(days, len(readings)).tolist(), []
    for column in suspects.tolist():
        alike = np.arange(n)[among][np.argsort(-moves[:, column] @ moves[:, among])]
        peers = steady[:, alike[alike != column][:_PEERS]]
        read = np.flatnonzero(~np.isnan(steady[:, column]) & ~np.isnan(peers).all(1))
        # A survey must learn a region's new level too.
        company = [peers * (n == 2 or not expected.is_own), network, 0 * network]
        others, own = np.nan_to_num(np.hstack(company))[read], steady[read, column]
        apart = (own - own.clip(others.min(1), others.max(1))) / least
        for sign in (1, -1):
            found = []
            for first, stop in _lasting(sign * apart):
                size = float(np.median(own[first:stop]))
                if expected.is_own and max(_step(own, first), _step(own, stop)) < _SUDDEN * abs(
                    size
                ):
                    continue  # a season, which a profile follows by itself
                factor = (1 + size / 4) ** 4 if expected.scale.by_ratio else np.nan
                rows = edges[read[first]], edges[read[stop - 1] + 1]
                found.append(Fault(column, "level", *rows, factor, departure=size).doubted())
            faults += joined(found, FLICKER / expected.calendar.step_seconds)
    return faults


def stretch_departures(readings: Floats, usual: Floats, scale: Scale, starts: Indices) -> Floats:
    """Return (starts, columns): each stretch of rows against what is usual, or NaN if unread."""
    is_read = np.isfinite(readings)
    excess = np.add.reduceat(np.where(is_read, readings - usual, 0), starts)
    units = np.add.reduceat(scale.unit(usual) * is_read, starts)
    return np.asarray(scale.root(excess / np.where(units > 0, units, np.nan)))


def _departures(readings: Floats, seconds: Seconds, expected: Expected, starts: Indices) -> Floats:
    """Return `stretch_departures`, worked out for a block of columns at a time."""
    departures = np.empty((len(starts), readings.shape[1]), np.float32)
    for block in column_blocks(readings.shape[1]):
        usual, scale = expected.usual(seconds, block), expected.scale.at(block)
        departures[:, block] = stretch_departures(readings[:, block], usual, scale, starts)
    return departures


def _commoner_level(by_day: Floats) -> Floats:
    """Return the quartile that is nearer the median. Of two levels, the median may lie between."""
    middle = median(by_day)
    low, high = (median(np.where(x, by_day, np.nan)) for x in (by_day <= middle, by_day >= middle))
    return np.where(middle - low < high - middle, low, high)


def _step(by_day: Floats, day: int) -> float:
    """Return how far the days from this one on lie from those before, or 0 at either end."""
    before, after = by_day[:day][-_FEWEST_DAYS:], by_day[day:][:_FEWEST_DAYS]
    return float(np.nan_to_num(abs(median(after) - median(before))))


def _lasting(sizes: Floats) -> list[Indices]:
    """Return the spans of days whose `sizes` above 1 add up. A drift is dated from half of that."""
    weights, is_apart = sizes.clip(max=_LASTING / _FEWEST_DAYS) * (sizes > 1), sizes > 0.5
    spans = runs(is_apart | binary_closing(is_apart, _WEEKEND))
    return [span for span in spans if weights[slice(*span)].sum() >= _LASTING]
