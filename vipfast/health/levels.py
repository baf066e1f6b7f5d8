"""Columns that read at another level for long: so far off that the unit has changed, or only so far
that it may be real."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_closing, maximum_filter1d, uniform_filter1d

from vipfast.baked.calendar import DAY, Calendar
from vipfast.baked.model import Floats
from vipfast.baked.scale import Scale
from vipfast.data.moments import are_counts, column_blocks, some_columns
from vipfast.health.expected import Expected, later_part, median, middle_two
from vipfast.health.faults import Fault, joined, leave_out, runs
from vipfast.health.patterns import FLICKER

Flags = NDArray[np.bool_]
_SAMPLE = 256  # columns
_FEWEST_VOTES = 5  # rows
_OWN_UNIT, _OWN_NOTHING = 20.0, 50.0  # times more than the network implies, and times less
_NETWORK_NOTHING, _SHORTEST_NOTHING = 30.0, 3 * DAY  # a holiday may empty a city for less
_FEWEST_COUNTED = 5  # in a busy row; of fewer, 0 or ten times as many is chance
_DOUBTED = 0.45  # of the largest rise: three times the usual, for traffic
_QUIET = 0.02  # of a typical location
_CLEARLY = 3.0  # a factor that marks where such a stretch begins and ends
_JUMP = 6.0  # daily swings, by which all gauges move in one step when °C becomes °F
_GAUGE_LEVEL = 4.0  # daily swings above 0, where counts have fewer
_BUSY = 5.0  # times a column's floor, which is half of its mean
_LEAST_CHANGE, _CHANGE_SCATTERS = 0.4, 4.0  # as a departure; and in those of a day from the last
_CHANGE_DAYS = 10  # that the least change must last. One twice as large needs half as long
_WEEKEND = np.ones(3)  # bridges two days, on which a change may not show
_PEERS, _PARTS = 3, 4  # columns; and parts of a day, by which they are found


def changed_units(readings: Floats, seconds: NDArray[np.int64], expected: Expected) -> list[Fault]:
    """Find the stretches of a day or more that no real change could explain."""
    step, sample = expected.calendar.step_seconds, some_columns(readings.shape[1], _SAMPLE)
    usual, scale = expected.usual(seconds, sample), expected.scale
    swing = np.median(np.maximum(usual.std(0), expected.errors[sample]))
    span = max(DAY // step, _FEWEST_VOTES)
    is_gauge = not scale.by_ratio or np.median(usual.mean(0)) > _GAUGE_LEVEL * swing
    if (
        is_gauge
        and swing
        and (jumps := _jumps(readings, (readings[:, sample] - usual) / swing, step))
    ):
        # Speeds can fall at once, in a snowstorm.
        return [
            fault.doubted() if scale.by_ratio and fault.departure < 0 else fault for fault in jumps
        ]
    if not scale.by_ratio:
        return []

    fewest = _FEWEST_COUNTED * are_counts(readings)

    def factors(columns: slice, usual: Floats) -> Floats:
        """Only busy hours show a factor."""
        is_busy = usual > np.maximum(_BUSY * scale.floor[columns], fewest)
        return np.asarray(readings[:, columns] / np.where(is_busy, usual, np.nan))

    rise, fall = (
        x[:, None] for x in middle_two(factors(sample, usual).T)
    )  # both of two must show it
    largest, faults = expected.largest_rise, []
    all_high = _mostly(rise > largest, rise, span) | (rise > _CLEARLY * largest)
    all_low = _mostly((fall < 1 / _NETWORK_NOTHING) & (fall > 0), fall, span)
    all_odd = _mostly((rise > largest * _DOUBTED) | ((fall < 1 / largest) & (fall > 0)), rise, span)
    for block in column_blocks(readings.shape[1]):
        usual, floor = expected.usual(seconds, block), scale.floor[block]
        factor, rises = factors(block, usual), readings[:, block] > _CLEARLY * (usual + floor)
        falls, find = factor < 1 / _CLEARLY, partial(_stretches, factor, block.start, span)
        # A place that read next to nothing may have been closed, or its counter dead.
        has_risen = (factor > _OWN_UNIT * np.fmax(rise, 1)) & (
            floor > _QUIET * np.median(scale.floor)
        )
        high = find(all_high | _mostly(has_risen, factor, span), rises)
        found = [fault for fault in high if not fault.detail < largest * _DOUBTED]
        if not (is_gauge and (readings[:, block] < 0).any()):  # or it is a frost
            has_fallen = _mostly(factor < np.fmin(fall, 1) / _OWN_NOTHING, factor, span)
            low = [f for f in find(all_low | has_fallen, falls) if f.detail < 1 / _NETWORK_NOTHING]
            found += [
                replace(f, is_doubtful=True) for f in low if len(f) * step >= _SHORTEST_NOTHING
            ]
        for fault in found:
            rows, column = fault.cells
            rises[rows, column - block.start] = falls[rows, column - block.start] = False
        odd = find(np.broadcast_to(all_odd, factor.shape), rises | falls)
        faults += found + [f.doubted() for f in odd if len(f) * step >= _SHORTEST_NOTHING]
    return faults


def _stretches(
    factors: Floats, first_column: int, span: int, core: Flags, is_clear: Flags
) -> list[Fault]:
    """Return each stretch of `core` rows, with the clear readings that go on from it."""
    faults = []
    for column in np.flatnonzero(core.any(0)).tolist():
        wider = core[:, column] | _mostly(is_clear[:, column], factors[:, column], span)
        for start, stop in runs(maximum_filter1d(wider, 2 * span)):
            rows = start + np.flatnonzero(is_clear[start:stop, column])
            if len(rows) > 1 and core[start:stop, column].any():
                fault = Fault.at(first_column + column, "unit", rows, median(factors[rows, column]))
                faults.append(replace(fault, rows=None))
    return faults


def _mostly(flags: Flags, values: Floats, span: int) -> Flags:
    """Return where most of the readings within a span of rows are flagged."""
    if not flags.any():
        return flags
    votes = np.where(flags, np.float32(1), -np.float32(1) * ~np.isnan(values))
    return np.asarray(uniform_filter1d(votes, span, axis=0, mode="constant") > 0.5 / span)


def _jumps(readings: Floats, departures: Floats, step: int) -> list[Fault]:
    """Find where gauges such as thermometers all leave their range in one step, and stay away.

    `departures` are those of some columns, in daily swings.
    """
    off, faults = median(departures.T), []
    read = np.flatnonzero(~np.isnan(off))
    jumps = np.abs(np.diff(off, prepend=np.nan, append=np.nan)) > _JUMP
    for first, last in read[runs(np.abs(off[read]) > _JUMP / 2) - np.array([0, 1])].tolist():
        is_bounded = (jumps[first] or first == read[0]) and (jumps[last + 1] or last == read[-1])
        if is_bounded and jumps[[first, last + 1]].any() and (last - first) * step >= DAY:
            columns = np.flatnonzero(~np.isnan(readings[first : last + 1]).all(0)).tolist()
            jump = Fault(0, "unit", first, last + 1, departure=float(off[first]), is_doubtful=True)
            faults += [replace(jump, column=column) for column in columns]
    return faults


def witnesses(
    readings: Floats, seconds: NDArray[np.int64], calendar: Calendar, week: Floats, scale: Scale
) -> Floats:
    """Return the readings that speak for others: those near their (slots, columns) `week`."""
    expected = Expected(calendar, lambda slots, some: week[:, some][slots], scale, scale.floor)
    readings = readings.copy()
    leave_out(readings, map(Fault.reversed, changed_levels(readings, seconds, expected)))
    return readings


def changed_levels(readings: Floats, seconds: NDArray[np.int64], expected: Expected) -> list[Fault]:
    """Find the columns that have left their profile, and the ones that they move with, for days.

    That may be a fault, a change at that one place, or one in a region. So the readings are kept.
    """
    step, whole, n = expected.calendar.step_seconds, expected.scale, readings.shape[1]
    part = max(DAY // _PARTS, step)
    starts = np.flatnonzero(np.diff(np.maximum.accumulate(seconds) // part, prepend=-np.inf))
    days = np.flatnonzero(np.diff(seconds[starts] // DAY, prepend=-np.inf))
    excess, units = np.empty((2, len(starts), n), np.float32)
    for block in column_blocks(n):
        usual, scale = expected.usual(seconds, block), whole.at(block)
        unit = scale.unit(usual) * ~np.isnan(readings[:, block])
        units[:, block] = np.add.reduceat(unit, starts)
        excess[:, block] = np.add.reduceat(
            np.nan_to_num(scale.change(readings[:, block], usual)) * unit, starts
        )
    if n < 2 or len(days) < _FEWEST_VOTES:  # a lone sensor's change cannot be told from a season
        return []
    with np.errstate(invalid="ignore"):
        by_part = whole.root(excess / units)
        by_day = whole.root(np.add.reduceat(excess, days) / np.add.reduceat(units, days))
    network = median(by_day.T)[:, None] if n > 2 else np.zeros((len(days), 1), np.float32)
    if expected.is_own:
        by_day -= np.nan_to_num(_commoner_level(later_part(by_day - network)))
    own = by_day - (network if n > 2 else by_day[:, ::-1])
    scatter = np.nan_to_num(median(np.abs(np.diff(own, axis=0)).ravel()))
    least = max(_LEAST_CHANGE, _CHANGE_SCATTERS * float(scatter))
    padded = np.pad(by_day, [(1, 1), (0, 0)], constant_values=np.nan)
    steady = np.where(np.isnan(by_day), np.nan, median(np.stack([padded[:-2], by_day, padded[2:]])))
    moves = np.nan_to_num(np.diff(by_part, axis=0))
    moves /= np.linalg.norm(moves, axis=0) + 1e-30
    edges, faults = np.append(starts[days], len(readings)), []
    is_off = np.fmin(np.abs(steady), np.abs(steady - network)) > least
    for column in np.flatnonzero(is_off.sum(0) > 2).tolist():
        likeness = moves[:, column] @ moves
        peers = [peer for peer in np.argsort(-likeness)[: _PEERS + 1] if peer != column][:_PEERS]
        # A survey must learn a region's new level too.
        company = steady[:, peers] * (not expected.is_own or n == 2)
        moved = np.nan_to_num(np.hstack([company, network, 0 * network]))
        read = np.flatnonzero(~np.isnan(steady[:, column]) & ~np.isnan(steady[:, peers]).all(1))
        apart = (steady[:, column] - steady[:, column].clip(moved.min(1), moved.max(1)))[read]
        # A slow drift is dated from when it was half as large.
        for sign in (1, -1):
            found = []
            is_apart = sign * apart > least / 2
            for first, stop in runs(is_apart | binary_closing(is_apart, _WEEKEND)):
                sizes = sign * apart[first:stop] / least
                if sizes[sizes > 1].clip(max=_CLEARLY).sum() >= _CHANGE_DAYS:
                    size = float(np.median(steady[read[first:stop], column]))
                    factor = (1 + size / 4) ** 4 if whole.by_ratio else np.nan
                    rows = int(edges[read[first]]), int(edges[read[stop - 1] + 1])
                    found.append(Fault(column, "level", *rows, factor, departure=size).doubted())
            faults += joined(found, FLICKER / step)
    return faults


def _commoner_level(by_day: Floats) -> Floats:
    """Return the quartile that is nearer the median. Of two levels, the median may lie between."""
    middle = median(by_day)
    low, high = (
        median(np.where(side, by_day, np.nan)) for side in (by_day <= middle, by_day >= middle)
    )
    return np.where(middle - low < high - middle, low, high)
