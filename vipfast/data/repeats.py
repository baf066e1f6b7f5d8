"""Filling the grid of times and ids, and what to do when a cell is given more than once."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.notes import repaired
from vipfast.data.tables.sheet_readings import SheetReadings, mixed_rows
from vipfast.data.usual_codes import undeclared_codes

_AGREEMENT = 0.3  # of the readings' own variation
_EXPLAINED = 0.95  # of the repeats, past which a column is taken to be their cause


def fill_grid(
    tables: list[SheetReadings],
    rows: list[NDArray[np.int32]],
    times: pd.DatetimeIndex,
    ids: list[str],
    repeats: str,
) -> NDArray[np.float32]:
    is_one_wide = len(tables) == 1 and tables[0].places is None and len(tables[0].ids) == len(ids)
    if is_one_wide and np.array_equal(rows[0], np.arange(len(times))):
        return tables[0].values
    index = pd.Index(ids)
    cells = []
    for table, row in zip(tables, rows, strict=True):
        columns = index.get_indexer(table.ids).astype(np.int32)
        places = columns[None] if table.places is None else columns[table.places][:, None]
        cells.append((row[:, None], places))
    values = np.full((len(times), len(ids)), np.nan, np.float32)
    for table, cell in zip(tables, cells, strict=True):
        values[cell] = table.values
    given = sum(np.count_nonzero(~np.isnan(table.values)) for table in tables)
    if np.count_nonzero(~np.isnan(values)) == given:
        return values

    # Some cell was written twice.
    _blank_repeated_codes(tables, cells, values.shape)
    counts = np.zeros(values.shape, np.int32)
    values[:] = 0
    for table, cell in zip(tables, cells, strict=True):
        sums, parts = (values, counts) if repeats == "mean" else (0 * values, 0 * counts)
        np.add.at(sums, cell, np.nan_to_num(table.values))
        np.add.at(parts, cell, ~np.isnan(table.values))
        if repeats == "sum":
            again = (parts > 0) & (parts == counts)
            is_new = ~(again & np.array_equal(sums[again], values[again]))  # files may overlap
            values, counts = values + sums * is_new, counts + parts * is_new
    if repeats == "sum":
        return _whole_sums(values, counts, times)
    with np.errstate(invalid="ignore"):
        values /= counts
    if counts.max() == 1:
        return values
    message = f"averaged repeated readings at {np.count_nonzero(counts > 1)} times and locations"
    for table, cell in zip(tables, cells, strict=True):
        if cause := _cause_of_repeats(table):
            # Twin monitors agree with each other. Two quantities do not, and have no mean.
            repeated = (counts[cell] > 1) & ~np.isnan(table.values)
            readings = table.values[repeated]
            disagreement = np.abs(readings - values[cell][repeated]).sum()
            variation = np.abs(readings - readings.mean()).sum() if readings.size else np.inf
            if disagreement > _AGREEMENT * variation:
                raise mixed_rows(table.sheet, *cause)
            message += f"; --where could choose by {table.sheet.names[cause[0]]!r} instead"
            message += ", and --repeats sum would add them up"
    repaired(message)
    return values


def _blank_repeated_codes(
    tables: list[SheetReadings], cells: list[Any], shape: tuple[int, ...]
) -> None:
    """Blank the undeclared codes that would enter a mean or a sum, where nobody could find them."""
    found = [undeclared_codes(table.values) for table in tables]
    if not len(codes := np.unique(np.concatenate(found))):
        return
    counts = np.zeros(shape, np.int32)
    for table, cell in zip(tables, cells, strict=True):
        np.add.at(counts, cell, ~np.isnan(table.values))
    for table, cell, own in zip(tables, cells, found, strict=True):
        table.values[np.isin(table.values, own) & (counts[cell] > 1)] = np.nan
    repaired(f"{', '.join(f'{code:g}' for code in codes)} is a code, and enters no mean or sum")


def _whole_sums(
    sums: NDArray[np.float32], counts: NDArray[np.int32], times: pd.DatetimeIndex
) -> NDArray[np.float32]:
    """A sum must have as many parts as most of its location's do, or in proportion on a day when
    the clocks change."""
    usual = pd.DataFrame(counts).where(counts > 0).quantile(0.5, interpolation="higher").to_numpy()
    lengths = np.diff(times.asi8, append=2 * times.asi8[-1] - times.asi8[-2:][0])
    shares = lengths[:, None] / (np.median(lengths) or 1)
    is_whole = (counts == usual) | np.isclose(counts, usual * shares) & (counts > 0)
    if odd := np.count_nonzero(~is_whole & (counts > 0)):
        repaired(f"{odd} sums have fewer or more parts than is usual there, and count as missing")
    return np.where(is_whole, sums, np.nan)


def _cause_of_repeats(table: SheetReadings) -> tuple[int, list[str]] | None:
    """A column that tells a long table's repeated rows apart, and its values."""
    if table.places is None or table.times is None or not table.unused:
        return None
    keys = pd.DataFrame({"time": table.times.codes, "place": table.places})
    repeats = keys.duplicated().sum()
    for column, labels in table.sheet.load(table.unused, []).labels.items():
        labels = labels if table.kept is None else labels.rows(table.kept)
        labels = labels.repeated(table.per_row)
        left = keys.assign(kind=labels.codes).duplicated().sum()
        most_kinds = len(keys) / table.per_row / 2 + (table.per_row > 1)
        common = repeats > len(keys) / 20 and len(labels.values) < most_kinds
        if common and left < (1 - _EXPLAINED) * repeats:
            return column, list(labels.values.astype("str"))
    return None
