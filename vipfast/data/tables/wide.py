"""A table with a row for each time and a column for each location."""

from collections import Counter
from contextlib import suppress
from shlex import quote

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data import limits
from vipfast.data.notes import repaired, understood
from vipfast.data.tables.columns import Roles
from vipfast.data.tables.roles import wide_roles
from vipfast.data.tables.rows import LoadedRows, RowLoader
from vipfast.data.tables.sheet import Labels
from vipfast.data.tables.sheet_readings import SheetReadings
from vipfast.data.time.stamps import parse_stamps
from vipfast.data.time.zones import as_times
from vipfast.errors import VipfastError, some

# A long table of just two locations has a time for every second row, or a few more if it has gaps.
# A wide one has a time for nearly every row.
_MOST_TIMES_PER_LONG_ROW = 0.6
# A wide table that was pasted twice repeats its times too, but with one version of each row. Two
# locations give two versions, and this lies halfway.
_MOST_VERSIONS_PER_TIME = 1.5
_COMPARED_COLUMNS = 16  # enough to tell rows apart, and quick on 100,000 locations


def read_wide(roles: Roles) -> SheetReadings:
    sheet, names = roles.sheet, roles.sheet.names
    if not roles.filters and sheet.has_more_rows_than(limits.most_rows()):
        raise limits.too_many_times(sheet.source)
    columns = _location_columns(roles)
    rows = RowLoader(roles).load([], [], columns)
    times, values = rows.times, rows.columns.numbers
    if spare := [] if roles.only else _spare(roles, columns, rows):
        values, columns = np.delete(values, spare, axis=1), np.delete(columns, spare).tolist()
    ids = [names[column] for column in columns]
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        raise VipfastError(f"{sheet.source} has more than one column named {some(repeated)}")
    if times and ids and _has_many_rows_for_each_time(times, values):
        raise VipfastError(
            f"{sheet.source} has many rows for each time. If the time of day is in a column of its "
            "own, name both with --time DATE,TIME; if a column says what was measured, choose one "
            "kind with --where; if it has a row for each location, name their column with --id"
        )
    understood(layout="wide")
    skipped = tuple(names[c] for c in roles.rest if roles.only and names[c] not in roles.only)
    return SheetReadings(sheet, times, ids, values, kept=rows.kept, skipped_ids=skipped)


def _location_columns(roles: Roles) -> list[int]:
    names, text = roles.sheet.names, set(roles.text)
    if roles.only:
        return [column for column in roles.rest if names[column] in roles.only]
    if not (columns := [column for column in roles.rest if column not in text]):
        raise VipfastError(f"{roles.sheet.source} has no column of readings, only {some(names)}")
    if text:
        roles.cast(text, "detail", "it holds text")
        repaired(f"ignored the text columns {roles.names(roles.text)}")
    if roles.status:
        repaired(f"dropped the status columns {roles.names(roles.status)}, and kept every reading")
    return columns


def _spare(roles: Roles, columns: list[int], rows: LoadedRows) -> list[int]:
    """Which of the loaded `columns` are no locations."""
    names, values = [roles.sheet.names[column] for column in columns], rows.columns.numbers

    def times() -> pd.DatetimeIndex | None:
        with suppress(VipfastError):  # it comes up again, unless another file settles it
            if rows.times:
                wall = parse_stamps(rows.times.values, roles.options.date_order, None, False).wall
                return as_times(np.where(np.abs(wall) < 1e11, wall, np.nan))[rows.times.codes]
        return None

    spare = {i for i, name in enumerate(names) if not name and np.isnan(values[:, i]).all()}
    for index, role, reason in wide_roles(names, values, times):
        if columns[index] not in roles.given:
            spare.add(index)
            roles.cast([columns[index]], role, reason)
            advice = f"; if it is a location, give --role {quote(f'{names[index]}=reading')}"
            repaired(f"ignored the column {names[index]!r}: {reason}{advice * bool(names[index])}")
    if any(not name and index not in spare for index, name in enumerate(names)):
        raise VipfastError(f"{roles.sheet.source} has a column of readings without a name; name it")
    return sorted(spare)


def _has_many_rows_for_each_time(times: Labels, values: NDArray[np.float32]) -> bool:
    if len(times.values) >= _MOST_TIMES_PER_LONG_ROW * len(values):
        return False
    rows = pd.DataFrame(values[:, :_COMPARED_COLUMNS]).assign(time=times.codes)
    return len(rows.drop_duplicates()) > _MOST_VERSIONS_PER_TIME * len(times.values)
