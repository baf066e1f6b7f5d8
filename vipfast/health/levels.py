"""Columns that read at another level for long: so far off that the unit has changed, or only so far
that it may be real."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from vipfast.baked.calendar import DAY
from vipfast.baked.model import Floats
from vipfast.baked.scale import Scale
from vipfast.data.moments import column_blocks, some_columns
from vipfast.health.expected import Expected, median
from vipfast.health.faults import Fault, joined, leave_out, runs
from vipfast.health.patterns import FLICKER

Flags = NDArray[np.bool_]
_SAMPLE = 256  # columns
_FEWEST_VOTES = 5  # rows
_OWN_UNIT, _OWN_NOTHING = 20.0, 50.0  # times more than the network implies, and times less
_NETWORK_NOTHING, _SHORTEST_NOTHING = 30.0, 3 * DAY  # a holiday may empty a city for less
_CLEARLY = 3.0  # a factor that marks where such a stretch begins and ends
_JUMP = 6.0  # daily swings, by which all gauges move in one step when °C becomes °F
_CANNOT_HALVE = 4.0  # spreads between a gauge's level and 0
_LEAST_CHANGE, _CHANGE_SCATTERS = 0.4, 4.0  # as a departure; and in those of a day from the last
_CHANGE_DAYS = 10  # that the least change must last. One twice as large needs half as long
_PEERS, _PARTS = 3, 4  # columns; and parts of a day, by which they are found


def changed_units(readings: Floats, seconds: NDArray[np.int64], expected: Expected) -> list[Fault]:
    """Find the stretches of a day or more that no real change could explain."""
    step, sample = expected.calendar.step_seconds, some_columns(readings.shape[1], _SAMPLE)
    usual, scale = expected.usual(seconds, sample), expected.scale
    span, faults = max(DAY // step, _FEWEST_VOTES), _jumps(readings, usual, sample, step)
    if faults or not scale.by_ratio:
        return faults

    def factors(columns: slice, usual: Floats) -> tuple[Floats, Floats]:
        """For a rise, and for a fall. Quiet hours cannot show a fall, nor a quiet place a rise."""
        values, floor = readings[:, columns], scale.floor[columns]
        rise = values / (usual.clip(min=0) + np.maximum(floor, np.median(scale.floor) / 2))
        return rise, values / np.where(usual > 5 * floor, usual, np.nan)

    rise, fall = factors(sample, usual)
    ordered = np.sort(rise, axis=1)  # of two columns, both must show it
    middle = ((~np.isnan(rise)).sum(1, keepdims=True) - 1).clip(min=0) // 2
    risen, fallen = np.take_along_axis(ordered, middle, 1), median(fall.T)[:, None]
    all_high = _mostly(risen > expected.largest_rise, risen, span)
    all_low = _mostly((fallen < 1 / _NETWORK_NOTHING) & (fallen > 0), fallen, span)
    for block in column_blocks(readings.shape[1]):
        rise, fall = factors(block, expected.usual(seconds, block))
        high = all_high | _mostly(rise > _OWN_UNIT * np.fmax(risen, 1), rise, span)
        low = all_low | _mostly(fall < np.fmin(fallen, 1) / _OWN_NOTHING, fall, span)
        for is_low, core, factor in ((False, high, rise), (True, low, fall)):
            is_clear = factor < 1 / _CLEARLY if is_low else factor > _CLEARLY
            for column in np.flatnonzero(core.any(0)):
                near = np.convolve(core[:, column], np.ones(span))[span // 2 :][: len(core)] > 0
                for start, stop in runs(near):
                    rows = start + np.flatnonzero(is_clear[start:stop, column])
                    if len(rows) < _FEWEST_VOTES or (
                        is_low and np.ptp(rows) * step < _SHORTEST_NOTHING
                    ):
                        continue
                    found = Fault.at(
                        block.start + column, "unit", rows, np.median(factor[rows, column])
                    )
                    faults.append(replace(found, rows=None, is_doubtful=is_low))
    return faults


def _mostly(flags: Flags, values: Floats, span: int) -> Flags:
    """Return where most of the readings within a span of rows are flagged."""
    if not flags.any():
        return flags
    votes = np.where(flags, np.float32(1), -np.float32(1) * ~np.isnan(values))
    return np.asarray(uniform_filter1d(votes, span, axis=0, mode="constant") > 0.5 / span)


def _jumps(readings: Floats, usual: Floats, sample: slice, step: int) -> list[Fault]:
    """Find where gauges such as thermometers all leave their range in one step, and stay away."""
    swing = np.median(usual.std(0))
    if not swing or (usual.min() >= 0 and np.median(usual.mean(0)) < _CANNOT_HALVE * swing):
        return []
    off, faults = median((readings[:, sample] - usual).T) / swing, []
    read = np.flatnonzero(~np.isnan(off))
    jumps = np.abs(np.diff(off, prepend=np.nan, append=np.nan)) > _JUMP
    for first, last in read[runs(np.abs(off[read]) > _JUMP / 2) - [0, 1]].tolist():
        is_bounded = (jumps[first] or first == read[0]) and (jumps[last + 1] or last == read[-1])
        if is_bounded and jumps[[first, last + 1]].any() and (last - first) * step >= DAY:
            columns = np.flatnonzero(~np.isnan(readings[first : last + 1]).all(0)).tolist()
            faults += [
                Fault(column, "unit", first, last + 1, is_doubtful=True) for column in columns
            ]
    return faults


def changed_levels(readings: Floats, seconds: NDArray[np.int64], expected: Expected) -> list[Fault]:
    """Find the columns that have left their profile, and the ones that they move with, for days.

    That may be a fault, a change at that one place, or one in a region. So the readings are kept.
    """
    return _changed_levels(
        readings,
        seconds,
        partial(expected.usual, seconds),
        expected.scale,
        expected.calendar.step_seconds,
    )


def witnesses(
    readings: Floats, seconds: NDArray[np.int64], usual: Floats, scale: Scale, step: int
) -> Floats:
    """Return the readings that speak for other locations: those at no changed level."""
    readings = readings.copy()
    faults = _changed_levels(readings, seconds, lambda block: usual[:, block], scale, step)
    leave_out(readings, map(Fault.reversed, faults))
    return readings


def _changed_levels(
    readings: Floats,
    seconds: NDArray[np.int64],
    usual_at: Callable[[slice], Floats],
    whole: Scale,
    step: int,
) -> list[Fault]:
    n = readings.shape[1]
    part = max(DAY // _PARTS, step)
    starts = np.flatnonzero(np.diff(np.maximum.accumulate(seconds) // part, prepend=-np.inf))
    days = np.flatnonzero(np.diff(seconds[starts] // DAY, prepend=-np.inf))
    excess, units = np.empty((2, len(starts), n), np.float32)
    for block in column_blocks(n):
        usual, scale = usual_at(block), whole.at(block)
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
        moved = np.nan_to_num(np.hstack([steady[:, peers], network, 0 * network]))
        read = np.flatnonzero(~np.isnan(steady[:, column]) & ~np.isnan(steady[:, peers]).all(1))
        apart = (steady[:, column] - steady[:, column].clip(moved.min(1), moved.max(1)))[read]
        found = []
        # A slow drift is dated from when it was half as large.
        for first, stop in np.vstack([runs(sign * apart > least / 2) for sign in (1, -1)]):
            sizes = np.abs(apart[first:stop]) / least
            if sizes[sizes > 1].clip(max=_CLEARLY).sum() >= _CHANGE_DAYS:
                size = np.median(steady[read[first:stop], column])
                factor = (1 + size / 4) ** 4 if whole.by_ratio else np.nan
                rows = int(edges[read[first]]), int(edges[read[stop - 1] + 1])
                found.append(
                    Fault(
                        column,
                        "level",
                        *rows,
                        float(factor),
                        departure=float(size),
                        is_kept=True,
                        is_doubtful=True,
                    )
                )
        faults += joined(sorted(found, key=lambda fault: fault.start), FLICKER / step)
    return faults
