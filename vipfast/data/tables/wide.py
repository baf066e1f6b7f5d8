"""A table with a row for each time and a column for each location."""

from collections import Counter

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data import limits
from vipfast.data.notes import repaired, understood
from vipfast.data.tables.columns import COUNTER_NAME, TOTAL_NAME, Roles
from vipfast.data.tables.rows import RowLoader
from vipfast.data.tables.sheet import Labels
from vipfast.data.tables.sheet_readings import SheetReadings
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
    spare = [i for i, c in enumerate(columns) if _is_spare(names[c], values[:, i], sheet.source)]
    if spare:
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
    warn_of_totals(ids)
    understood(layout="wide")
    return SheetReadings(sheet, times, ids, values, kept=rows.kept)


def warn_of_totals(ids: list[str]) -> None:
    if totals := [name for name in ids if TOTAL_NAME.fullmatch(name)]:
        repaired(f"took {some(totals)} as a location; if it adds up the others, remove it")


def _location_columns(roles: Roles) -> list[int]:
    names, text = roles.sheet.names, set(roles.text)
    if roles.only:
        return [column for column in roles.rest if names[column] in roles.only]
    if not (columns := [column for column in roles.rest if column not in text]):
        raise VipfastError(f"{roles.sheet.source} has no column of readings, only {some(names)}")
    if text:
        repaired(f"ignored the text columns {roles.names(roles.text)}")
    if roles.status:
        repaired(f"dropped the status columns {roles.names(roles.status)}, and kept every reading")
    return columns


def _is_spare(name: str, column: NDArray[np.float32], source: str) -> bool:
    """An empty column without a name, or one that only counts the rows."""
    if not COUNTER_NAME.fullmatch(name.lower()):
        return False
    if np.isnan(column).all():
        return not name
    if len(column) > 1 and (np.diff(column) == 1).all():
        repaired(f"ignored the column {name!r}, which counts the rows")
        return True
    if not name:
        raise VipfastError(f"{source} has a column of readings without a name; name it")
    return False


def _has_many_rows_for_each_time(times: Labels, values: NDArray[np.float32]) -> bool:
    if len(times.values) >= _MOST_TIMES_PER_LONG_ROW * len(values):
        return False
    rows = pd.DataFrame(values[:, :_COMPARED_COLUMNS]).assign(time=times.codes)
    return len(rows.drop_duplicates()) > _MOST_VERSIONS_PER_TIME * len(times.values)
