"""Filling the grid of times and ids, and combining the readings that share a cell of it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.baked.model import Floats
from vipfast.data.moments import undeclared_codes
from vipfast.data.readings import repaired
from vipfast.data.tables import Mask, Table, mixed_rows
from vipfast.data.time.zones import as_seconds
from vipfast.errors import VipfastError

Rows = NDArray[np.int32]
_FEWEST_TOTALS = 8
_EXPLAINED = 0.95  # of the repeats, past which a column is taken to be their cause


def fill_grid(
    tables: list[Table], rows: list[Rows], is_gathered: bool
) -> tuple[Floats, list[str], NDArray[np.intp]]:
    """Return the readings, their ids, and the (row, column) of each cell whose readings differ.

    `rows` says where each table's own go. Unless `repeats` says otherwise, a cell has their mean.
    """
    count, none = max(int(row.max(initial=0)) for row in rows) + 1, np.empty((0, 2), np.intp)
    ids, columns = _columns(tables)
    if tables[0].places is None and columns is None and np.array_equal(rows[0], np.arange(count)):
        return tables[0].values, ids, none
    values, cells = np.full((count, len(ids)), np.nan, np.float32), []
    for table, row, own in zip(tables, rows, columns or [np.arange(len(ids))], strict=True):
        at = own.astype(np.int32)
        cells.append((row[:, None], at[None] if table.places is None else at[table.places, None]))
        values[cells[-1]] = table.values
    parts = ~np.isnan(values)
    if np.count_nonzero(parts) == sum(np.count_nonzero(~np.isnan(t.values)) for t in tables):
        return values, ids, none

    # Some cell was written twice. Only the rows in which readings were lost are looked at again.
    counts = ((~np.isnan(table.values)).sum(axis=1) for table in tables)
    given = sum(np.bincount(row, each, count) for row, each in zip(rows, counts, strict=True))
    readings = _readings_in(given > parts.sum(axis=1), tables, cells, len(ids))
    if (repeats := tables[0].sheet.options.repeats) != "last":
        is_code = readings["value"].astype("f4").isin(_codes_in([t.values for t in tables]))
        readings.loc[is_code & readings.duplicated("cell", keep=False), "value"] = np.nan
    by_cell = readings.groupby("cell")["value"]
    conflicts = (differ := by_cell.max() > by_cell.min()).index[differ].to_numpy()
    # In rows that are gathered, repeats that mostly agree were sent twice, and are no lanes.
    are_resent = (
        is_gathered and not differ[(by_cell.count() > 1) & (by_cell.max() != 0)].mean() > 0.5
    )
    if repeats == "sum":
        sums = _added_up(readings.assign(file=readings.index) if are_resent else readings)
        summed = parts.astype(np.int32)
        values.flat[sums.index], summed.flat[sums.index] = sums["sum"], sums["count"]
        return _whole_sums(values, summed, summed == _usual(summed)), ids, none
    if len(conflicts):
        done = "kept the last of" if repeats == "last" else "averaged"
        repaired(f"{done} repeated readings at {len(conflicts)} times and locations")
    kept = by_cell.last() if repeats == "last" else by_cell.mean()
    values.flat[kept.index] = kept
    return values, ids, np.stack(np.divmod(conflicts, len(ids)), axis=1)


def _columns(tables: list[Table]) -> tuple[list[str], list[NDArray[np.intp]] | None]:
    """Return all ids, and where each table's are among them. None for one table's distinct ids."""
    if len(tables) == 1 and len(set(tables[0].ids)) == len(tables[0].ids):
        return tables[0].ids, None
    place: dict[str, int] = {}
    columns = [np.array([place.setdefault(x, len(place)) for x in t.ids], int) for t in tables]
    return list(place), columns


def _readings_in(
    is_chosen: NDArray[np.bool_], tables: list[Table], cells: list[tuple[Rows, Rows]], width: int
) -> pd.DataFrame:
    """Return the file, the cell and the value of each reading in some of the grid's rows."""
    found = []
    for number, (table, (row, column)) in enumerate(zip(tables, cells, strict=True)):
        at = np.nonzero(is_chosen[row] & ~np.isnan(table.values))
        cell = row[at[0], 0] * np.int64(width) + np.broadcast_to(column, table.values.shape)[at]
        found.append(pd.DataFrame({"file": number, "cell": cell, "value": table.values[at]}))
    return pd.concat(found, ignore_index=True).astype({"value": float})


def _codes_in(arrays: list[Floats]) -> Floats:
    """Return the undeclared codes, which nobody could find once they were in a mean or a sum."""
    if len(codes := np.unique(np.concatenate(list(map(undeclared_codes, arrays))))):
        repaired(f"{', '.join(f'{code:g}' for code in codes)} is a code, and enters no mean or sum")
    return codes


def _added_up(readings: pd.DataFrame) -> pd.DataFrame:
    """Return each cell's sum and count. Files that mostly agree overlap, and count once there.
    Where those differ, the count is -1, so that the sum is not whole."""
    by_file = readings.groupby(["cell", "file"])["value"].agg(["sum", "count"])
    files, whole = by_file.groupby("cell")["sum"], by_file.groupby("cell").sum()
    agrees, is_shared = files.max() == files.min(), (files.size() > 1) & (whole["sum"] != 0)
    if is_shared.any() and agrees[is_shared].mean() <= 0.5:
        return whole
    once = by_file.groupby("cell").first()
    return once.assign(count=once["count"].where(agrees, -1))


class Steps(NamedTuple):
    """How rows that are `short` seconds apart make up `long` steps."""

    seconds: NDArray[np.float64]  # of each row, in order
    places: Rows  # which of `times` each row is in
    times: pd.DatetimeIndex
    short: float
    long: int


def gathered(values: Floats, steps: Steps, repeats: str) -> Floats:
    """Combine rows into longer steps. A sum is missing unless its parts fill its step."""
    values[np.isin(values, _codes_in([values]))] = np.nan
    by_step, rows = pd.DataFrame(values).groupby(steps.places), range(len(steps.times))
    found = by_step.agg(repeats).reindex(rows).to_numpy(np.float32, copy=True)
    if repeats != "sum":
        return found
    counts, present = by_step.count().reindex(rows, fill_value=0).to_numpy(), ~np.isnan(values)
    since = (steps.seconds[:, None] - steps.seconds[present.argmax(axis=0)]).astype(np.int64)
    own = np.maximum(np.gcd.reduce(since * present, axis=0), steps.short)  # each location's step
    lengths = np.append(np.diff(as_seconds(steps.times)), steps.long)  # which a clock change alters
    is_whole = counts == np.maximum(np.round(lengths[:, None] / own), 1)
    if steps.long == DAY:  # a location may be counted by day only
        is_whole |= (counts == _usual(counts)) & (10 * is_whole.sum(0) <= (counts > 0).sum(0))
    return _whole_sums(found, counts, is_whole | _are_totals(found, counts, is_whole))


def _are_totals(sums: Floats, counts: NDArray[np.integer], is_whole: Mask) -> Mask:
    """Return the lone parts from while a logger was set to the longer step. Those are as large as
    whole sums, where parts that lost the rest are not."""
    is_lone = (counts == 1) & ~is_whole
    lone, whole = (
        pd.DataFrame(np.abs(sums)).where(x).mean().to_numpy() for x in (is_lone, is_whole)
    )
    return np.asarray(is_lone & (is_lone.sum(0) >= _FEWEST_TOTALS) & (lone > 0.75 * whole))


def _usual(counts: NDArray[np.integer]) -> NDArray[np.float64]:
    return pd.DataFrame(counts).where(counts > 0).quantile(0.5, interpolation="higher").to_numpy()


def _whole_sums(sums: Floats, counts: NDArray[np.integer], is_whole: Mask) -> Floats:
    if odd := np.count_nonzero(~is_whole & (counts != 0)):
        repaired(f"{odd} sums have fewer or more parts than is usual there, and count as missing")
    return np.where(is_whole, sums, np.nan)


def repeats_error(tables: list[Table], name: str, time: object) -> VipfastError:
    """Return the refusal of readings that differ, with the column that tells them apart if any."""
    for table in tables:
        if table.places is None or table.times is None:
            continue
        layout, keys = table.layout, pd.DataFrame({"time": table.times.codes, "at": table.places})
        repeats, others = keys.duplicated().sum(), [*layout.others, *layout.flags]
        if repeats <= len(keys) / 20 or not others:
            continue
        for column, labels in zip(others, table.sheet.load(others).labels, strict=True):
            labels = labels.rows(table.kept).repeated(len(layout.readings))
            is_few = len(labels.values) < table.kept.sum() / 2 + (layout.across is not None)
            left = keys.assign(kind=labels.codes).duplicated().sum()
            if is_few and left < (1 - _EXPLAINED) * repeats:
                return mixed_rows(table.sheet, layout, column, labels.texts)
    are_wide_files = len(tables) > 1 and tables[0].places is None
    more = ". If each file is a location, name its readings with --value" if are_wide_files else ""
    return VipfastError(
        f"{name!r} has readings that differ at {time}; give --repeats last if a later file or row "
        f"corrects an earlier one, --repeats sum for lanes, or --repeats mean for twins{more}"
    )
