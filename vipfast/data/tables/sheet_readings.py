"""From one sheet, wide or long, to its readings with their ids and their times as written."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.notes import repaired, understood
from vipfast.data.options import ReadOptions
from vipfast.data.tables.cells import cell_text, looks_like_clock, looks_like_date, plain_name
from vipfast.data.tables.columns import COUNTER_NAME, Roles
from vipfast.data.tables.sheet import Columns, Labels, Sheet
from vipfast.data.tables.time_columns import is_utc_name, join_time_columns, mostly
from vipfast.errors import VipfastError, some

_TOTAL = re.compile(r"(?i)(grand |sub ?)?(total|sum)s?\b")
# A long table of just two locations has a time for every second row, or a few more if it has gaps.
# A wide one has a time for nearly every row.
_MOST_TIMES_PER_LONG_ROW = 0.6
# A wide table that was pasted twice repeats its times too, but with one version of each row. Two
# locations give two versions, and this lies halfway.
_MOST_VERSIONS_PER_TIME = 1.5
_COMPARED_COLUMNS = 16  # enough to tell rows apart, and quick on 100,000 locations


@dataclass(frozen=True)
class SheetReadings:
    """What one sheet holds, before its times are parsed and put on a clock."""

    sheet: Sheet
    times: Labels | None
    ids: list[str]
    values: NDArray[np.float32]  # wide: (rows, ids); long: (rows, 1)
    places: NDArray[np.int32] | None = None  # long: each row's position in `ids`
    kept: NDArray[np.bool_] | None = None  # which of the sheet's rows these are, if not all
    in_utc: bool = False  # by the name of its time column
    unused: tuple[int, ...] = ()  # a long table's other columns, which might explain repeated rows


class _Reader:
    def __init__(self, sheet: Sheet, options: ReadOptions, only: Collection[str] | None) -> None:
        self.sheet, self.only, self.roles = sheet, only, Roles(sheet, options)
        self.time, self.filters = self.roles.time, self.roles.filters
        if self.time:
            understood(time_column=" + ".join(sheet.names[c] or "(unnamed)" for c in self.time))

    def read(self) -> SheetReadings:
        id_column = self.roles.id_column(self.only, lambda: self._rows([], [])[0])
        table = self._wide() if id_column is None else self._long(id_column)
        return replace(table, in_utc=any(is_utc_name(self.sheet.names[c]) for c in self.time))

    def _rows(
        self, labels: list[int], numbers: list[int], id_column: int | None = None
    ) -> tuple[Labels | None, Columns, NDArray[np.bool_] | None]:
        """Loads columns, without the rows that are filtered out or are not data."""
        loaded = self.sheet.load(sorted({*self.time, *self.filters, *labels}), numbers)
        keep = np.ones(len(loaded.numbers), bool)
        for column, wanted in self.filters.items():
            keep &= self._matching(column, loaded.labels[column], wanted)
        if id_column is not None and self.only:
            ids = loaded.labels[id_column]
            # With none of them there, all rows stay, and the caller names the absent sensors.
            if (asked_for := np.asarray(ids.values.isin(self.only))).any():
                keep &= asked_for[ids.codes]
        times = join_time_columns([loaded.labels[c] for c in self.time]) if self.time else None
        if times is not None:
            keep &= ~self._strays(times, loaded)
        elif numbers and (present := np.flatnonzero(~np.isnan(loaded.numbers).all(axis=1))).size:
            blank_tail = np.arange(len(keep)) > present[-1]
            keep &= ~(blank_tail & bool(self.sheet.sample(numbers[0])))  # only text files pad
        for row, fault in loaded.faults:
            if keep[row]:
                raise VipfastError(
                    f"in row {row + 1} of {self.sheet.source}, {fault}, which is not a number; if "
                    "it means no reading, list it with --missing"
                )
        if not keep.any():
            raise VipfastError(f"{self.sheet.source} has no rows of readings")
        if keep.all():
            return times, loaded, None
        kept = Columns({c: loaded.labels[c].rows(keep) for c in labels}, loaded.numbers[keep])
        return times.rows(keep) if times else None, kept, keep

    def _matching(self, column: int, labels: Labels, wanted: object) -> NDArray[np.bool_]:
        text, choices = (
            labels.values.astype("str"),
            wanted if isinstance(wanted, list | tuple) else [wanted],
        )
        asked = [cell_text(choice) for choice in choices]
        matches = np.asarray(text.isin(asked))
        if not matches.any():
            matches = np.asarray(text.map(plain_name).isin([plain_name(name) for name in asked]))
        if not matches.any():
            raise VipfastError(
                f"no row of {self.sheet.source} has {self.sheet.names[column]}={wanted}; that "
                f"column holds {some(list(text), 8)}"
            )
        return matches[labels.codes]

    def _strays(self, times: Labels, loaded: Columns) -> NDArray[np.bool_]:
        """Blank rows, notes, totals and repeated headers: rows with no date for a time."""
        text = times.values.astype("str").fillna("")
        undated = ~np.asarray(
            text.str.match(r"(?i)((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?([a-z]{3,9}[-. ]+)?\d")
        )
        # Words before or after a number make a note, unless the whole is a date.
        worded = np.flatnonzero(text.str.contains(r"(?i)^[a-z]|^\d+ [a-z]{3}") & ~undated)
        undated[worded] = [not looks_like_date(cell) for cell in text[worded]]
        rows = np.flatnonzero(undated[times.codes])
        last_dated = np.flatnonzero(~undated[times.codes]).max(initial=-1) if len(rows) else 0
        with_readings = rows[~np.isnan(loaded.numbers[rows]).all(axis=1)]
        header = self.sheet.names[self.time[0]]
        for row in with_readings:
            cell = text[times.codes[row]]
            if cell != header and not _TOTAL.search(cell) and (row < last_dated or last_dated < 0):
                raise VipfastError(
                    f"row {row + 1} of {self.sheet.source} has readings, and {cell!r} for its "
                    "time; "
                    "write times like 2024-03-01 08:05"
                )
        if header and header in text:
            self._check_repeated_header(times.codes == text.get_loc(header))
        notes = [cell for cell in text[undated] if cell]
        if loaded.numbers.shape[1] and last_dated >= 0 and (notes or len(with_readings)):
            repaired(
                f"skipped the rows of {self.sheet.source} that have no time: {some(notes or [''])}"
            )
        return undated[times.codes]

    def _check_repeated_header(self, rows: NDArray[np.bool_]) -> None:
        names = self.sheet.names
        for column, labels in self.sheet.load(range(len(names)), []).labels.items():
            if (labels.values[labels.codes[rows]] != names[column]).any():
                raise VipfastError(
                    f"{self.sheet.source} has a second header with other columns; split it there "
                    "into separate files"
                )

    def _wide(self) -> SheetReadings:
        names, text = self.sheet.names, set(self.roles.text)
        if self.only:
            columns = [c for c in self.roles.rest if names[c] in self.only]
        else:
            columns = [c for c in self.roles.rest if c not in text]
            if text and columns:
                repaired(f"ignored the text columns {self.roles.names(self.roles.text)}")
        if not columns and not self.only:
            raise VipfastError(f"{self.sheet.source} has no column of readings, only {some(names)}")
        times, loaded, kept = self._rows([], columns)
        values = loaded.numbers
        spare = [i for i, c in enumerate(columns) if self._is_spare(names[c], values[:, i])]
        if spare:
            values, columns = np.delete(values, spare, axis=1), np.delete(columns, spare).tolist()
        ids = [names[column] for column in columns]
        if repeated := [name for name, count in Counter(ids).items() if count > 1]:
            raise VipfastError(
                f"{self.sheet.source} has more than one column named {some(repeated)}"
            )
        if times and ids and _has_many_rows_for_each_time(times, values):
            raise VipfastError(
                f"{self.sheet.source} has many rows for each time; if it has a row for each "
                "location, name the columns with --id and --value, and if the time of day is in "
                "a column of its own, name both with --time DATE,TIME"
            )
        if len(ids) > 1 and mostly(looks_like_clock, ids):
            raise VipfastError(
                f"{self.sheet.source} has a column for each time of day; reshape it to have a row "
                "for each time"
            )
        if totals := [name for name in ids if _TOTAL.fullmatch(name)]:
            repaired(f"took {some(totals)} as a location; if it adds up the others, remove it")
        understood(layout="wide")
        return SheetReadings(self.sheet, times, ids, values, kept=kept)

    def _is_spare(self, name: str, column: NDArray[np.float32]) -> bool:
        """An empty column without a name, or one that only counts the rows."""
        if not COUNTER_NAME.fullmatch(name.lower()):
            return False
        if np.isnan(column).all():
            return not name
        if len(column) > 1 and (np.diff(column) == 1).all():
            repaired(f"ignored the column {name!r}, which counts the rows")
            return True
        if not name:
            raise VipfastError(
                f"{self.sheet.source} has a column of readings without a name; name it"
            )
        return False

    def _long(self, id_column: int) -> SheetReadings:
        sheet = self.sheet
        if not self.time:
            raise VipfastError(
                f"found no timestamps in {sheet.source}; name their column with --time"
            )
        value_column = self.roles.value_column(id_column)
        others = [c for c in self.roles.rest if c not in (id_column, value_column)]
        quantities = [c for c in self.roles.quantities() if c in others]
        times, loaded, kept = self._rows([id_column, *quantities], [value_column], id_column)
        for column in quantities:
            if len(found := [name for name in loaded.labels[column].values if name]) > 1:
                raise mixed_rows(sheet, column, found)
        places = loaded.labels[id_column]
        if "" in places.values:
            raise VipfastError(
                f"some rows of {sheet.source} have nothing in {sheet.names[id_column]!r}"
            )
        spellings = Counter(plain_name(name).rstrip(".") for name in places.values)
        if alike := [name for name in places.values if spellings[plain_name(name).rstrip(".")] > 1]:
            repaired(f"kept {some(alike)} as separate locations, though they are spelled alike")
        understood(
            layout="long", id_column=sheet.names[id_column], value_column=sheet.names[value_column]
        )
        ids = list(places.values)
        return SheetReadings(
            sheet, times, ids, loaded.numbers, places.codes, kept, unused=tuple(others)
        )


def _has_many_rows_for_each_time(times: Labels, values: NDArray[np.float32]) -> bool:
    if len(times.values) >= _MOST_TIMES_PER_LONG_ROW * len(values):
        return False
    rows = pd.DataFrame(values[:, :_COMPARED_COLUMNS]).assign(time=times.codes)
    return len(rows.drop_duplicates()) > _MOST_VERSIONS_PER_TIME * len(times.values)


def mixed_rows(sheet: Sheet, column: int, found: list[str]) -> VipfastError:
    name = sheet.names[column]
    return VipfastError(
        f"{sheet.source} mixes rows whose {name!r} is {some(found)}; choose one, such as "
        f"--where '{name}={found[0]}'"
    )


def read_sheet(sheet: Sheet, options: ReadOptions, only: Collection[str] | None) -> SheetReadings:
    """With `only`, a wide table's other columns are not read, and so cannot be at fault."""
    return _Reader(sheet, options, only).read()
