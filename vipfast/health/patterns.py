"""Faults with a shape of their own: one value for long, values that only rise, a sum in one cell.

The shape names a suspect. It is at fault only if it also lies far from what is expected.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from vipfast.baked.calendar import DAY
from vipfast.baked.model import Floats
from vipfast.baked.sensor_limits import FLAT_ROWS
from vipfast.data.moments import column_blocks, some_columns
from vipfast.health.faults import Fault, Flags, Indices, joined, runs

# A column's usual reading in every row, and how far it usually is from that.
Usual = Callable[[int], tuple[Floats, float]]
FLICKER = 7 * DAY
_SHORTEST_STUCK = DAY / 2  # at a value other than 0; a coarse gauge repeats itself for hours
_LONGEST_FULL = 3 * DAY
_MISSED = 20.0  # usual errors that a flat run must miss by, in all
_CLOSED, _LONGEST_CLOSURE = 0.05, 7 * DAY  # the share of their usual that the others still read
_WITNESSES = 64  # columns
_SHORTEST_TOTAL, _FEWEST_RISES, _RISES_PER_RESET = 20 * 3600, 12, 8
_RESET, _TOTAL_PEAKS = 0.25, 4.0  # of the reading before; and times the column's usual peak
_SUM_QUANTILE = 0.99  # of the readings beside no gap, which is a usual peak too
_SUM_PEAKS, _SUM_SHARE = 2.0, 0.3  # times its usual peak; and of what is usual over the gap


def flat_runs(readings: Floats, step: int, usual_of: Usual) -> list[Fault]:
    """Find dead and stuck columns, and closures. Gaps do not end a run."""
    suspects = list(_flat_suspects(readings, step, usual_of))
    if not suspects:
        return []
    # What some columns read together in each row, and what they usually do.
    is_read = np.flatnonzero(~np.isnan(readings).all(0))
    witnesses, network = (
        is_read[some_columns(len(is_read), _WITNESSES)],
        np.zeros((2, len(readings))),
    )

    def share_of(column: int) -> Floats:
        both = np.abs([readings[:, column], usual_of(column)[0]])
        return np.asarray(np.where(np.isnan(both[0]), 0, both) * (column in witnesses))

    for column in witnesses:
        network += share_of(column)
    dead, closed = [], []
    for column, rows, missed in sorted(suspects, key=lambda suspect: -len(suspect[1])):
        value = float(readings[rows[0], column])
        fault = Fault(column, "dead", int(rows[0]), int(rows[-1]) + 1, value)
        own = share_of(column)[:, rows] if column in witnesses else np.zeros((2, len(rows)))
        read, due = network[:, rows] - own
        is_read = due > 1e-6 * own.max() + 1e-30  # by any other column
        is_alone = value == 0 and not is_read.any()
        # A 0 says little while the others read little too.
        others = np.divide(read, due, np.ones(len(rows)), where=is_read & (value == 0)).clip(max=1)
        if value == 0 and not is_alone and read.sum() < _CLOSED * due.sum():
            is_brief = len(fault) * step <= _LONGEST_CLOSURE
            closure = replace(fault, kind="closure", is_kept=is_brief, is_doubtful=True)
            closed += [closure] * bool(missed.mean() > 1)  # no row of a dry spell is a surprise
        elif missed @ others > _MISSED:
            dead.append(replace(fault, is_doubtful=is_alone))
            network[:, rows] -= own  # so that the next to die is no closure
    dead.sort(key=lambda fault: (fault.column, fault.start))
    lasting = (fault for fault in dead if len(fault) * step >= DAY)
    return [*joined(lasting, FLICKER / step), *(f for f in dead if len(f) * step < DAY), *closed]


def _flat_suspects(
    readings: Floats, step: int, usual_of: Usual
) -> Iterator[tuple[int, Indices, Floats]]:
    """Yield each run's column and rows, and by how many usual errors it misses in each."""
    sample = readings[:, some_columns(readings.shape[1], _WITNESSES)]
    is_sparse = 2 * (sample == 0).sum() > (~np.isnan(sample)).sum()
    fewest_stuck = int(max(_SHORTEST_STUCK / step, FLAT_ROWS))
    half = fewest_stuck // 2
    for block in column_blocks(readings.shape[1]):
        part = readings[:, block]
        # A run covers at least one whole stretch of half as many rows.
        stretches = part[: len(part) // half * half].reshape(-1, half, part.shape[1])
        may_be_flat = (np.fmax.reduce(stretches, 1) == np.fmin.reduce(stretches, 1)).any(0)
        may_be_flat |= (part == 0).sum(0) >= FLAT_ROWS
        for column in (block.start + np.flatnonzero(may_be_flat)).tolist():
            rows = np.flatnonzero(~np.isnan(readings[:, column]))
            values = readings[rows, column]
            first, last = runs(values[1:] == values[:-1]).T
            fewest = np.where(values[first] == 0, FLAT_ROWS, fewest_stuck)
            is_long = last - first + 1 >= fewest
            if are_often_full(values):
                is_brief = (rows[last] - rows[first]) * step <= _LONGEST_FULL
                is_long &= ~(is_brief & (values[first] == values.max()))
            if not is_long.any():
                continue
            usual, error = usual_of(column)
            if is_sparse and error and values.any():  # rain comes in showers, if at all
                error = max(error, np.abs(values[values != 0]).mean())
            missed = np.abs(values - usual[rows]) / error if error else np.ones_like(values)
            so_far = np.append(0, np.cumsum(missed, dtype=float))
            is_long &= so_far[last + 1] - so_far[first] > _MISSED
            for start, stop in zip(first[is_long], last[is_long] + 1, strict=True):
                yield column, rows[start:stop], missed[start:stop]


def are_often_full(readings: Floats) -> Flags:
    """Return which columns come back to their highest value again and again, and rest there."""
    at_top = readings == np.fmax.reduce(readings)
    return np.asarray((~at_top[:-2] & at_top[1:-1] & at_top[2:]).sum(0) > 2)


def running_totals(readings: Floats, step: int, peaks: Floats | None) -> list[Fault]:
    """Find the stretches that fall only when they are reset, and rise far above the usual `peaks`,
    or without those, above the column's other readings."""
    found = []
    for block in column_blocks(readings.shape[1] if len(readings) > _FEWEST_RISES else 0):
        before, after = readings[:-1, block], readings[1:, block]
        # Such a stretch covers at least one of these, which are half as long.
        halves = np.arange(0, len(after), max(_SHORTEST_TOTAL // step // 2, 1))
        falls = np.logical_or.reduceat((after < before) & (after >= _RESET * before), halves)
        may_rise = (np.logical_or.reduceat(after > before, halves) & ~falls).any(0)
        for column in block.start + np.flatnonzero(may_rise):
            rows = np.flatnonzero(~np.isnan(readings[:, column]))
            values = readings[rows, column]
            rises, resets = values[1:] > values[:-1], values[1:] < _RESET * values[:-1]
            spans = runs((values[1:] >= values[:-1]) | resets)
            is_long = np.diff(rows[spans])[:, 0] * step >= _SHORTEST_TOTAL
            for first, last in spans[is_long]:
                if rises[first:last].sum() < max(
                    _FEWEST_RISES, _RISES_PER_RESET * resets[first:last].sum()
                ):
                    continue
                others, top = (
                    np.delete(values, np.s_[first : last + 1]),
                    values[first : last + 1].max(),
                )
                if peaks is not None:
                    is_total = top > _TOTAL_PEAKS * peaks[column]
                else:
                    is_all = len(others) <= _FEWEST_RISES and last - first >= 2 * _FEWEST_RISES
                    is_total = is_all or (
                        len(others) and top > _TOTAL_PEAKS * np.quantile(others, 0.9)
                    )
                span = int(rows[first]), int(rows[last]) + 1
                found += [Fault(int(column), "running total", *span)] * bool(is_total)
    return found


def accumulated(
    readings: Floats, usual: Floats, peaks: Floats, step: int, first_column: int = 0
) -> list[Fault]:
    """Find the cells beside a gap that hold its sum, as after a backlog, or as daily totals do."""
    found = []
    for column in np.flatnonzero((readings > _SUM_PEAKS * peaks).any(0)):
        rows = np.flatnonzero(~np.isnan(readings[:, column]))
        edges, values = np.concatenate([[-1], rows, [len(readings)]]), readings[rows, column]
        before, after = np.diff(edges)[:-1], np.diff(edges)[1:]
        gaps, is_lone = (
            np.maximum(before, after).clip(max=DAY // step),
            np.minimum(before, after) > 2,
        )
        ordinary = max(peaks[column], np.quantile(values * (gaps <= 2), _SUM_QUANTILE))
        due = gaps * min(usual[:, column].mean(), peaks[column] / 2)
        padded = np.pad(np.nan_to_num(readings[:, column]), 1)
        beside = np.maximum(padded[rows], padded[rows + 2])  # is high too, in a real surge
        is_sum = (gaps > 2) & (
            values > np.maximum(_SUM_PEAKS * beside.clip(min=ordinary), _SUM_SHARE * due)
        )
        if 3 * (is_sum & is_lone).sum() > max(
            is_lone.sum(), 3
        ):  # then so are the quiet days' totals
            is_sum |= is_lone
        if is_sum.any():
            found.append(Fault.at(first_column + column, "accumulated", rows[is_sum], np.nan))
    return found
