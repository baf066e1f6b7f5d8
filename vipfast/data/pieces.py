"""From one sheet, wide or long, to its readings with their ids and their times as written."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.cells import MISSING_WORDS, cell_text, first_named, looks_like_number, plain_name
from vipfast.data.notes import repaired, understood
from vipfast.data.options import ReadOptions
from vipfast.data.sheet import Columns, Labels, Sheet, required_column
from vipfast.data.time_columns import find_time_columns, join_time_columns, mostly
from vipfast.errors import VipfastError, some

_PLACE = r"(sensor|station|location|site|detector|counter|node|device|monitor)"
_ID_NAME = re.compile(rf"id|unique id|{_PLACE}( ?(id|code|name|number|no))?")
_VALUE_NAMES = ("value", "y", "reading", "measurement")
_QUANTITY_NAMES = (
    "parameter",
    "pollutant",
    "variable",
    "measure",
    "metric",
    "quantity",
    "unit",
    "units",
)
_MOST_LONG_COLUMNS = 4  # where a column of ids that are mostly numbers is looked for
_INDEX_NAME = re.compile(r"|unnamed: \d+|index|no\.?|#|row")


@dataclass(frozen=True)
class Piece:
    sheet: Sheet
    times: Labels | None
    ids: list[str]
    values: NDArray[np.float32]  # wide: (rows, ids); long: (rows, 1)
    places: NDArray[np.int32] | None = None  # long: each row's position in `ids`
    kept: NDArray[np.bool_] | None = None  # which of the sheet's rows these are, if not all
    other_text: tuple[int, ...] = ()  # unused text columns, which might explain repeated rows


class _Reader:
    def __init__(self, sheet: Sheet, options: ReadOptions, only: Collection[str] | None) -> None:
        self.sheet, self.options, self.only = sheet, options, only
        self.words = MISSING_WORDS | {word.lower() for word in options.missing_words}
        self.textual = [c for c in range(len(sheet.names)) if self._is_text(sheet.sample(c))]
        self.time = find_time_columns(sheet, options, self.textual)
        self.filters = {required_column(sheet, k, "--where"): v for k, v in options.where.items()}
        self.rest = [c for c in range(len(sheet.names)) if c not in (*self.time, *self.filters)]
        self.text = sorted(set(self.textual) & set(self.rest))
        if self.time:
            understood(time_column=" + ".join(sheet.names[c] or "(unnamed)" for c in self.time))

    def _present(self, cells: list[str]) -> list[str]:
        return [cell for cell in cells if cell.lower() not in self.words]

    def _is_text(self, cells: list[str]) -> bool:
        present = self._present(cells)
        dotted = bool(present) and present[0].count(".") == 2  # 01.02.2024 passes for a number
        return dotted or mostly(lambda cell: not looks_like_number(cell), present)

    def read(self) -> Piece:
        id_column = self._id_column()
        return self._wide() if id_column is None else self._long(id_column)

    def _names(self, columns: list[int]) -> str:
        return some([self.sheet.names[column] for column in columns], 8)

    def _id_column(self) -> int | None:
        """None for a wide table."""
        sheet, options = self.sheet, self.options
        if options.id is not None:
            return required_column(sheet, options.id, "--id")
        if not self.time or (self.only and not set(self.only).isdisjoint(sheet.names)):
            return None
        named = [c for c in self.rest if _ID_NAME.fullmatch(plain_name(sheet.names[c]))]
        few = self.rest if len(self.rest) <= _MOST_LONG_COLUMNS else []
        partly_text = [
            c for c in few if not all(map(looks_like_number, self._present(sheet.sample(c))))
        ]
        candidates = named or self.text or partly_text
        if not candidates:
            if options.value is not None:
                raise VipfastError("--value is for a long table; name its id column with --id")
            return None
        if options.value is None and not set(named) & set(self.text):
            times = self._rows([], [])[0]
            if times is None or len(times.values) > 0.9 * len(times.codes):
                return None
        if len(candidates) > 1:
            raise VipfastError(
                f"{sheet.source} has a row for each time and location; say which of "
                f"{self._names(candidates)} names the location, with --id"
            )
        return candidates[0]

    def _rows(
        self, labels: list[int], numbers: list[int]
    ) -> tuple[Labels | None, Columns, NDArray[np.bool_] | None]:
        """Loads columns, without the rows that are filtered out or are not data."""
        loaded = self.sheet.load(sorted({*self.time, *self.filters, *labels}), numbers)
        keep = np.ones(len(loaded.numbers), bool)
        for column, wanted in self.filters.items():
            keep &= self._matching(column, loaded.labels[column], wanted)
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
        undated = ~np.asarray(text.str.match(r"(\w+,? )?(\w+\.? )?\d")) | np.asarray(
            text.str.match(r"(?i)(total|sum|mean|average|source|note)")
        )
        rows = np.flatnonzero(undated[times.codes])
        last_dated = np.flatnonzero(~undated[times.codes]).max(initial=-1) if len(rows) else 0
        with_readings = rows[~np.isnan(loaded.numbers[rows]).all(axis=1)]
        header = self.sheet.names[self.time[0]]
        for row in with_readings[with_readings < last_dated]:
            if (cell := text[times.codes[row]]) != header and not re.search(r"(?i)total|sum", cell):
                raise VipfastError(
                    f"row {row + 1} of {self.sheet.source} has readings, and {cell!r} for its time"
                )
        notes = [cell for cell in text[undated] if cell]
        if loaded.numbers.shape[1] and last_dated >= 0 and (notes or len(with_readings)):
            repaired(
                f"skipped the rows of {self.sheet.source} that have no time: {some(notes or [''])}"
            )
        return undated[times.codes]

    def _wide(self) -> Piece:
        names, text = self.sheet.names, set(self.text)
        if self.only:
            columns = [c for c in self.rest if names[c] in self.only]
        else:
            columns = [c for c in self.rest if c not in text]
            if text and columns:
                repaired(f"ignored the text columns {self._names(self.text)}")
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
        if (
            times
            and ids
            and len(times.values) < 0.6 * len(values)
            and _distinct_rows(times, values) > 1.5 * len(times.values)
        ):
            raise VipfastError(
                f"{self.sheet.source} has many rows for each time; if it has a row for each "
                "location, name the columns with --id and --value, and if the time of day is in "
                "a column of its own, name both with --time DATE,TIME"
            )
        understood(layout="wide")
        return Piece(self.sheet, times, ids, values, kept=kept)

    def _is_spare(self, name: str, column: NDArray[np.float32]) -> bool:
        """An empty column without a name, or one that only counts the rows."""
        if not _INDEX_NAME.fullmatch(name.lower()):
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

    def _long(self, id_column: int) -> Piece:
        sheet = self.sheet
        if not self.time:
            raise VipfastError(
                f"found no timestamps in {sheet.source}; name their column with --time"
            )
        value_column = self._value_column(id_column)
        others = [c for c in self.text if c not in (id_column, value_column)]
        quantities = [c for c in others if plain_name(sheet.names[c]) in _QUANTITY_NAMES]
        times, loaded, kept = self._rows([id_column, *quantities], [value_column])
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
        return Piece(
            sheet, times, list(places.values), loaded.numbers, places.codes, kept, tuple(others)
        )

    def _value_column(self, id_column: int) -> int:
        if self.options.value is not None:
            return required_column(self.sheet, self.options.value, "--value")
        names = self.sheet.names
        numeric = [
            c
            for c in self.rest
            if c != id_column and c not in self.text and not _INDEX_NAME.fullmatch(names[c].lower())
        ]
        named = first_named((names[column] for column in numeric), _VALUE_NAMES)
        if named is None and len(numeric) != 1:
            raise VipfastError(
                f"say which column of {self.sheet.source} holds the readings, with --value; it has "
                f"{self._names(numeric or self.rest)}"
            )
        return numeric[named or 0]


def _distinct_rows(times: Labels, values: NDArray[np.float32]) -> int:
    return len(pd.DataFrame(values[:, :16]).assign(time=times.codes).drop_duplicates())


def mixed_rows(sheet: Sheet, column: int, found: list[str]) -> VipfastError:
    name = sheet.names[column]
    return VipfastError(
        f"{sheet.source} mixes rows whose {name!r} is {some(found)}; choose one, such as "
        f"--where '{name}={found[0]}'"
    )


def read_piece(sheet: Sheet, options: ReadOptions, only: Collection[str] | None) -> Piece:
    """With `only`, a wide table's other columns are not read, and so cannot be at fault."""
    return _Reader(sheet, options, only).read()
