"""Filling the grid of times and ids, and what to do when a cell is given more than once."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.notes import repaired
from vipfast.data.tables.sheet_readings import SheetReadings, mixed_rows
from vipfast.errors import VipfastError

_AGREEMENT = 0.3  # of the readings' own variation
_EXPLAINED = 0.95  # of the repeats, past which a column is taken to be their cause


def fill_grid(
    tables: list[SheetReadings], rows: list[NDArray[np.int32]], length: int, ids: list[str]
) -> NDArray[np.float32]:
    if len(tables) == 1 and tables[0].places is None and np.array_equal(rows[0], np.arange(length)):
        return tables[0].values
    index = pd.Index(ids)
    cells = []
    for table, row in zip(tables, rows, strict=True):
        columns = index.get_indexer(table.ids).astype(np.int32)
        places = columns[None] if table.places is None else columns[table.places][:, None]
        cells.append((row[:, None], places))
    values = np.full((length, len(ids)), np.nan, np.float32)
    for table, cell in zip(tables, cells, strict=True):
        values[cell] = table.values
    given = sum(np.count_nonzero(~np.isnan(table.values)) for table in tables)
    if np.count_nonzero(~np.isnan(values)) == given:
        return values

    # Some cell was written twice.
    counts = np.zeros(values.shape, np.int32)
    values[:] = 0
    for table, cell in zip(tables, cells, strict=True):
        np.add.at(values, cell, np.nan_to_num(table.values))
        np.add.at(counts, cell, ~np.isnan(table.values))
    with np.errstate(invalid="ignore"):
        values /= counts
    message = f"averaged repeated readings at {np.count_nonzero(counts > 1)} times and locations"
    if len(tables) > 1 and np.count_nonzero(counts > 1) > 0.9 * np.count_nonzero(counts):
        _refuse_rival_files(tables, cells, values)
    for table, row, cell in zip(tables, rows, cells, strict=True):
        if cause := _cause_of_repeats(table, row):
            # Twin monitors agree with each other. Two quantities do not, and have no mean.
            repeated = (counts[cell] > 1) & ~np.isnan(table.values)
            readings = table.values[repeated]
            disagreement = np.abs(readings - values[cell][repeated]).sum()
            variation = np.abs(readings - readings.mean()).sum() if readings.size else np.inf
            if disagreement > _AGREEMENT * variation:
                raise mixed_rows(table.sheet, *cause)
            message += f"; --where could choose by {table.sheet.names[cause[0]]!r} instead"
    repaired(message)
    return values


def _refuse_rival_files(
    tables: list[SheetReadings], cells: list[Any], means: NDArray[np.float32]
) -> None:
    """Files that cover the same times and ids with other readings are different locations."""
    for table, cell in zip(tables, cells, strict=True):
        if (np.abs(table.values - means[cell]) > 1e-5 * np.abs(means[cell])).mean() > 0.5:
            raise VipfastError(
                f"the files give different readings for the same times and the same ids, such as "
                f"{table.ids[0]!r}; if each is another location, name its column after it"
            )


def _cause_of_repeats(
    table: SheetReadings, rows: NDArray[np.int32]
) -> tuple[int, list[str]] | None:
    """A column that tells a long table's repeated rows apart, and its values."""
    if table.places is None or not table.unused:
        return None
    keys = pd.DataFrame({"time": rows, "place": table.places})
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
