"""Readings so far from their usual level, for a day or more, that no real change explains them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from vipfast.baked.calendar import DAY
from vipfast.baked.model import Floats
from vipfast.data.moments import are_counts, column_blocks, some_columns
from vipfast.health.expected import OWN_RISE, Expected, Seconds, median, middle_two
from vipfast.health.faults import Fault, Flags, runs

_SAMPLE = 256  # columns that speak for the network
_FEWEST_VOTES = 5  # rows
_BUSY, _FEWEST_COUNTED = 5.0, 5  # times a column's floor, so half its mean; and counts in a row
_QUIET = 0.02  # of a typical location. One below that may have been closed, or its counter dead
_OWN_FALL = 1 / 50  # of what the network implies
_NETWORK_FALL, _LASTING = 1 / 30, 3 * DAY  # a holiday may empty a city for less
_DOUBTED = 0.45  # of the network's largest rise: three times the usual, for traffic
_LEAST_MULTIPLE = 4  # quarters of an hour
_CLEARLY = 3.0  # a factor that marks where such a stretch begins and ends
_GAUGE_LEVEL = 4.0  # daily swings above 0, where counts have fewer
_JUMP = 6.0  # daily swings, by which all gauges move in one step when °C becomes °F


def changed_units(readings: Floats, seconds: Seconds, expected: Expected) -> list[Fault]:
    step, sample = expected.calendar.step_seconds, some_columns(readings.shape[1], _SAMPLE)
    usual, scale = expected.usual(seconds, sample), expected.scale
    swing = np.median(np.maximum(usual.std(0), expected.errors[sample]))
    is_gauge = not scale.by_ratio or np.median(usual.mean(0)) > _GAUGE_LEVEL * swing
    jumps = _jumps(readings, (readings[:, sample] - usual) / swing, step) if is_gauge else []
    if jumps:  # speeds can fall at once, in a snowstorm
        return [f.doubted() if scale.by_ratio and f.departure < 0 else f for f in jumps]
    fewest, span = _FEWEST_COUNTED * are_counts(readings), max(DAY // step, _FEWEST_VOTES)
    if not scale.by_ratio or np.median(usual.max(0)) < fewest:
        return _magnified(readings, seconds, expected, span)

    def factors(columns: slice, usual: Floats) -> Floats:
        """Return the readings over what is usual, in the busy rows. Quiet ones show no factor."""
        is_busy = usual > np.maximum(_BUSY * scale.floor[columns], fewest)
        return np.asarray(readings[:, columns] / np.where(is_busy, usual, np.nan))

    # The network's factor. Of two columns, both must show it.
    by_column = factors(sample, usual)
    rise, fall = (x[:, None] for x in middle_two(by_column.T))
    busy, read = ((~np.isnan(x)).sum(1) for x in (by_column, readings[:, sample]))
    rise[busy < read.clip(max=2)] = np.nan
    fall, largest = np.where(fall > 0, fall, np.nan), expected.largest_rise
    all_high = _mostly(rise > largest, rise, span) | (rise > _CLEARLY * largest)
    is_multiple = _multiplied(readings[:, sample] * bool(fewest), span)
    all_high |= is_multiple & _mostly(rise > _CLEARLY / 2, rise, span)
    all_low = _mostly(fall < _NETWORK_FALL, rise, span)
    all_odd = _mostly((rise > _DOUBTED * largest) | (fall < 1 / largest), rise, span)
    is_known, faults = scale.floor > _QUIET * np.median(scale.floor), []
    for block in column_blocks(readings.shape[1]):
        factor = factors(block, usual := expected.usual(seconds, block))
        high = _mostly((factor > OWN_RISE * np.fmax(rise, 1)) & is_known[block], factor, span)
        low = _mostly((factor < _OWN_FALL * np.fmin(fall, 1)) & ~np.isnan(fall), factor, span)
        is_high = readings[:, block] > _CLEARLY * (usual + scale.floor[block])
        is_shared = is_multiple | (all_high & is_high.any(1, keepdims=True))
        is_high |= is_shared & ~np.isnan(readings[:, block])
        is_low = (factor < 1 / _CLEARLY) & ~(is_gauge & (readings[:, block] < 0).any())  # a frost
        found = [
            fault
            for fault in _stretches(all_high | high, is_high, factor, span)
            if not fault.detail < _DOUBTED * largest or is_multiple[fault.cells[0]].mean() > 0.5
        ]
        for fault in _stretches(all_low | low, is_low, factor, span):
            if fault.detail < _NETWORK_FALL and len(fault) * step >= _LASTING:
                found.append(replace(fault, is_doubtful=True))
        is_odd = is_high | is_low
        for fault in found:
            is_odd[fault.cells] = False
        odd = _stretches(np.broadcast_to(all_odd, is_odd.shape), is_odd, factor, span)
        found += [fault.doubted() for fault in odd if len(fault) * step >= _LASTING]
        faults += [replace(fault, column=block.start + fault.column) for fault in found]
    return faults


def _mostly(flags: Flags, values: Floats, span: int) -> Flags:
    """Return where most of the readings within a span of rows are flagged."""
    if not flags.any():
        return flags
    votes = np.where(flags, np.float32(1), -np.float32(1) * ~np.isnan(values))
    return np.asarray(uniform_filter1d(votes, span, axis=0, mode="constant") > 0.5 / span)


def _multiplied(counts: Floats, span: int) -> Flags:
    """Return the (rows, 1) in which all counts have a new common factor, as hourly rates do."""
    by_row = np.gcd.reduce(np.nan_to_num(counts).clip(0, 1e9).astype(np.int64), axis=1)
    factors = np.gcd.reduceat(by_row, np.arange(0, len(counts), span))
    is_new = factors >= _LEAST_MULTIPLE * factors.min(initial=10**9, where=factors > 0)
    is_new &= is_new[-1] or is_new.sum() >= _LASTING / DAY
    return np.asarray(is_new.repeat(span)[: len(counts), None])


def _magnified(readings: Floats, seconds: Seconds, expected: Expected, span: int) -> list[Fault]:
    """Find the columns whose readings are far too large for days. This needs no busy rows."""
    sizes, faults = np.empty((-(-len(readings) // span), readings.shape[1]), np.float32), []
    for block in column_blocks(readings.shape[1]):
        starts, usual = np.arange(0, len(readings), span), expected.usual(seconds, block)
        missed = np.abs(readings[:, block] - usual)
        ordinary = np.add.reduceat(~np.isnan(missed), starts, dtype=np.float32) + 1e-30
        ordinary *= usual.std(0) + np.maximum(expected.errors[block], are_counts(readings) / 2)
        sizes[:, block] = np.add.reduceat(np.nan_to_num(missed), starts) / ordinary
    sizes /= middle_two(sizes.T)[0].clip(min=1)[:, None]
    for column in np.flatnonzero((sizes > OWN_RISE).any(0)).tolist():
        for first, stop in runs(sizes[:, column] > _CLEARLY).tolist():
            if (sizes[first:stop, column] > OWN_RISE).sum() >= _LASTING / DAY:
                faults.append(Fault(column, "unit", first * span, min(stop * span, len(readings))))
    return faults


def _stretches(core: Flags, is_clear: Flags, factors: Floats, span: int) -> Iterator[Fault]:
    """Yield each stretch of `core` rows, with the clear readings that go on from it."""
    for column in np.flatnonzero(core.any(0)).tolist():
        wider = core[:, column] | _mostly(is_clear[:, column], factors[:, column], span)
        for start, stop in runs(maximum_filter1d(wider, 2 * span)):
            rows = start + np.flatnonzero(is_clear[start:stop, column])
            if len(rows) > 1 and core[start:stop, column].any():
                factor = float(median(factors[rows, column]))
                yield Fault(column, "unit", int(rows[0]), int(rows[-1]) + 1, factor)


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
