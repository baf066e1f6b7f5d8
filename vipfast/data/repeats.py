"""Filling the grid of times and ids, and combining the readings that share a cell of it."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.model import Floats
from vipfast.data.moments import undeclared_codes
from vipfast.data.readings import repaired
from vipfast.data.tables import Table, mixed_rows
from vipfast.errors import VipfastError

Rows = NDArray[np.int32]
_SHORTEST_RUN = 8  # steps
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
    by_cell, repeats = readings.groupby("cell")["value"], tables[0].sheet.options.repeats
    conflicts = (differ := by_cell.max() > by_cell.min()).index[differ].to_numpy()
    if repeats == "sum" and (len(conflicts) or not is_gathered):
        sums, summed = _added_up(readings), parts.astype(np.int32)
        values.flat[sums.index], summed.flat[sums.index] = sums["sum"], sums["count"]
        return _whole_sums(values, summed), ids, none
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
    readings = pd.concat(found, ignore_index=True).astype({"value": float})
    is_code = readings["value"].astype("f4").isin(_codes_in([table.values for table in tables]))
    readings.loc[is_code & readings.duplicated("cell", keep=False), "value"] = np.nan
    return readings


def _codes_in(arrays: list[Floats]) -> Floats:
    """Return the undeclared codes, which nobody could find once they were in a mean or a sum."""
    if len(codes := np.unique(np.concatenate(list(map(undeclared_codes, arrays))))):
        repaired(f"{', '.join(f'{code:g}' for code in codes)} is a code, and enters no mean or sum")
    return codes


def _added_up(readings: pd.DataFrame) -> pd.DataFrame:
    """Return each cell's sum and count. Files that mostly agree overlap, and count once there."""
    by_file = readings.groupby(["cell", "file"])["value"].agg(["sum", "count"])
    files, whole = by_file.groupby("cell")["sum"], by_file.groupby("cell").sum()
    agrees, is_shared = files.max() == files.min(), (files.size() > 1) & (whole["sum"] != 0)
    if is_shared.any() and agrees[is_shared].mean() <= 0.5:
        return whole
    once = by_file.groupby("cell").first()
    return once.assign(count=once["count"].where(agrees, -1))


def gathered(
    values: Floats, places: Rows, times: pd.DatetimeIndex, repeats: str, ratio: float
) -> Floats:
    """Combine rows into steps that are `ratio` times as long. `places` say which each is in."""
    values[np.isin(values, _codes_in([values]))] = np.nan
    steps, rows = pd.DataFrame(values).groupby(places), range(len(times))
    found = steps.agg(repeats).reindex(rows).to_numpy(np.float32, copy=True)
    if repeats != "sum":
        return found
    lengths = np.diff(times.asi8, append=2 * times.asi8[-1] - times.asi8[-2:][0])
    counts = steps.count().reindex(rows, fill_value=0)
    # A logger may be set to the longer step for a while, or back to the shorter one.
    is_long = (counts == 1).rolling(_SHORTEST_RUN).min()[::-1].rolling(_SHORTEST_RUN, 1).max()[::-1]
    is_full = np.isclose(counts, ratio * lengths[:, None] / (np.median(lengths) or 1))
    return _whole_sums(found, counts.to_numpy(), is_full | (is_long.to_numpy() > 0))


def _whole_sums(
    sums: Floats, counts: NDArray[np.integer], are_whole: NDArray[np.bool_] | bool = False
) -> Floats:
    """Blank each other sum that has not as many parts as most of its location's."""
    usual = pd.DataFrame(counts).where(counts > 0).quantile(0.5, interpolation="higher").to_numpy()
    is_whole = (counts == usual) | are_whole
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
