"""A table whose rows name their location: with one reading each, or with one for several times."""

from collections import Counter
from shlex import quote

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.notes import repaired, understood
from vipfast.data.options import as_one_text
from vipfast.data.tables.cells import MISSING_WORDS, plain_name
from vipfast.data.tables.columns import Roles
from vipfast.data.tables.roles import GOOD_MARKS, role_by_name
from vipfast.data.tables.rows import LoadedRows, RowLoader
from vipfast.data.tables.sheet import Labels, file_name
from vipfast.data.tables.sheet_readings import SheetReadings, mixed_rows
from vipfast.data.tables.time_columns import join_time_columns
from vipfast.data.tables.times_across import TimesAcross
from vipfast.errors import VipfastError, some

DAY_ROWS = "a row for each location and day"
_VALID, _NOT_VALID = "V", "N"


def read_long(roles: Roles, id_columns: list[int]) -> SheetReadings:
    sheet = roles.sheet
    if not roles.time:
        raise VipfastError(f"found no timestamps in {sheet.source}; name their column with --time")
    value_column = roles.value_column(id_columns)
    rows, places, unused = _load(roles, id_columns, [value_column], [])
    roles.cast([value_column], "reading", "it is the one that holds them")
    understood(layout="long", value_column=sheet.names[value_column])
    return SheetReadings(
        *(sheet, rows.times, list(places.values), rows.columns.numbers, places.codes, rows.kept),
        unused=unused,
        skipped_ids=rows.skipped_ids,
    )


def read_times_across(roles: Roles, across: TimesAcross) -> SheetReadings:
    """Each cell becomes a row of a long table."""

    def times_repeat() -> bool:
        days = RowLoader(roles).times()
        return days is None or len(days.values) < len(days.codes)

    id_columns = roles.ids_beside([*across.columns, *across.flags], times_repeat)
    rows, places, unused = _load(roles, id_columns, across.columns, across.flags)
    values, width = rows.columns.numbers, len(across.columns)
    if across.flags:
        _apply_flags(values, [rows.columns.labels[column] for column in across.flags])
    by_cell = np.tile(np.arange(width, dtype=np.int32), len(values))
    times = Labels(by_cell, pd.Index(across.times, dtype="str"))
    if rows.times is None:
        times = join_time_columns([times], roles.options.time_format)
    else:
        times = join_time_columns([rows.times.repeated(width), times], None)
    understood(layout=DAY_ROWS if rows.times else "a row for each location")
    return SheetReadings(
        *(roles.sheet, times, list(places.values), values.reshape(-1, 1)),
        *(places.repeated(width).codes, rows.kept),
        unused=unused,
        per_row=width,
        numbering=across.numbering,
        skipped_ids=rows.skipped_ids,
    )


def _load(
    roles: Roles, id_columns: list[int], numbers: list[int], flags: list[int]
) -> tuple[LoadedRows, Labels, tuple[int, ...]]:
    """The rows, their locations, and the columns that played no part."""
    sheet, used = roles.sheet, {*id_columns, *numbers, *flags}
    quantities = [column for column in roles.quantities() if column not in used]
    unused = tuple(c for c in sorted(roles.rest + roles.status) if c not in used)
    marks = [c for c in unused if not numbers[1:] and roles.is_flag(c, sheet.sample(c))]
    rows = RowLoader(roles).load(id_columns, [*quantities, *flags, *marks], numbers)
    for column in quantities:
        if len(found := [name for name in rows.columns.labels[column].values if name]) > 1:
            raise mixed_rows(sheet, column, found)
    if (places := rows.places) is None:
        name = file_name(sheet).partition(".")[0]
        repaired(f"no column of {sheet.source} names a location, so all of it is {name!r}")
        places = Labels(np.zeros(len(rows.columns.numbers), np.int32), pd.Index([name]))
    else:
        _check_ids(places.values, roles, id_columns)
        named = [sheet.names[column] for column in id_columns]
        understood(id_column=str(as_one_text(named if named[1:] else named[0])))
    for column in sorted(set(roles.rest) - used):
        role = role_by_name(sheet.names[column]) or "detail"
        roles.cast([column], role, "it is no time, id or reading")
    roles.cast(id_columns, "id", "it tells the rows of one time apart")
    _warn_of_flags(roles, marks, rows)
    return rows, places, unused


def _warn_of_flags(roles: Roles, columns: list[int], rows: LoadedRows) -> None:
    """Only the user knows which of a flag's values marks a bad reading."""
    for column in columns:
        labels, name = rows.columns.labels[column], roles.sheet.names[column]
        if len(found := labels.texts()) > 1 and roles.is_flag(column, found):
            roles.cast([column], "flag", "it marks some of the readings")
            commonest = found[np.bincount(labels.codes).argmax()]
            good = [*found[found.str.lower().isin(GOOD_MARKS)], commonest]
            repaired(
                f"kept every reading, whether its {name!r} is {some(list(found))}; if one of these "
                f"marks the valid ones, choose it as with --where {quote(f'{name}={good[0]}')}"
            )


def _check_ids(ids: pd.Index, roles: Roles, id_columns: list[int]) -> None:
    if "" in ids:
        raise VipfastError(
            f"some rows of {roles.sheet.source} have nothing in {roles.names(id_columns)}"
        )
    if blanks := [name for name in ids if name.lower() in MISSING_WORDS]:
        repaired(f"took {some(blanks)} for a location; if it means none, remove those rows")
    spellings = Counter(plain_name(name).rstrip(".") for name in ids)
    if alike := [name for name in ids if spellings[plain_name(name).rstrip(".")] > 1]:
        repaired(f"kept {some(alike)} as separate locations, though they are spelled alike")


def _apply_flags(values: NDArray[np.float32], flags: list[Labels]) -> None:
    """In place. Only V and N have a meaning that we know."""
    found = sorted({text for flag in flags for text in flag.texts()} - {""})
    if found == [_VALID]:
        return
    if not {_NOT_VALID, _VALID} <= set(found):
        repaired(f"dropped the flag columns, which hold {some(found)}, and kept every reading")
        return
    flagged = np.stack([(flag.texts() == _NOT_VALID)[flag.codes] for flag in flags], axis=1)
    values[flagged] = np.nan
    repaired(f"{flagged.sum()} readings are flagged N, and count as missing; all others were kept")
