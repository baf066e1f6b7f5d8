"""Loading a sheet's columns, without the rows that are filtered out or are not data."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.notes import repaired
from vipfast.data.tables.cells import cell_text, plain_name
from vipfast.data.tables.columns import Roles
from vipfast.data.tables.numbered_periods import Numbering, numbering_down
from vipfast.data.tables.roles import TOTAL_NAME
from vipfast.data.tables.sheet import Columns, Labels, combined
from vipfast.data.tables.time_columns import join_time_columns
from vipfast.data.time.grammar import could_be_times
from vipfast.errors import VipfastError, some

_ID_SEPARATOR = "/"


@dataclass(frozen=True)
class LoadedRows:
    times: Labels | None
    places: Labels | None
    columns: Columns
    kept: NDArray[np.bool_] | None = None  # which of the sheet's rows these are, if not all
    skipped_ids: tuple[str, ...] = ()


class RowLoader:
    def __init__(self, roles: Roles) -> None:
        self.roles, self.sheet, self.time = roles, roles.sheet, roles.time

    def times(self) -> Labels | None:
        return self.load([], [], []).times

    def load(self, ids: list[int], labels: list[int], numbers: list[int]) -> LoadedRows:
        roles = self.roles
        loaded = self.sheet.load(sorted({*self.time, *roles.filters, *ids, *labels}), numbers)
        keep = np.ones(len(loaded.numbers), bool)
        for column, wanted in roles.filters.items():
            keep &= self._matching(column, loaded.labels[column], wanted)
        places = self._places([loaded.labels[column] for column in ids]) if ids else None
        skipped: tuple[str, ...] = ()
        # With none of them there, all rows stay, and the caller names the absent sensors.
        if places and roles.only and (asked_for := places.values.isin(roles.only)).any():
            keep &= asked_for[places.codes]
            skipped = tuple(places.values[~asked_for])
        times = None
        if self.time:
            parts = [loaded.labels[column] for column in self.time]
            times = join_time_columns(self._with_clock_times(parts), roles.options.time_format)
            keep &= ~self._strays(times, loaded)
        elif numbers:
            keep &= ~self._padding(places, loaded, numbers[0])
        self._check_numbers(loaded, keep)
        if not keep.any():
            raise VipfastError(f"{self.sheet.source} has no rows of readings")
        rows = LoadedRows(times, places, loaded, None, skipped)
        if keep.all():
            return rows
        kept_columns = Columns(
            {c: loaded.labels[c].rows(keep) for c in labels}, loaded.numbers[keep]
        )
        times, places = times and times.rows(keep), places and places.rows(keep)
        return replace(rows, times=times, places=places, columns=kept_columns, kept=keep)

    def _check_numbers(self, loaded: Columns, keep: NDArray[np.bool_]) -> None:
        if not (faults := [(row, fault) for row, fault in loaded.faults if keep[row]]):
            return
        row, fault = faults[0]
        message = f"in row {row + 1} of {self.sheet.source}, {fault}, which is not a number"
        if not (self.roles.options.is_live and np.isfinite(loaded.numbers[keep]).any()):
            raise VipfastError(f"{message}; if it means no reading, list it with --missing")
        others = f", as do such cells in {len(faults) - 1} more rows" * (len(faults) > 1)
        repaired(f"{message}; it counts as missing{others}")

    def _with_clock_times(self, parts: list[Labels]) -> list[Labels]:
        """After a date, plain numbers may be hours and minutes, or count any period of the day."""
        if len(parts) != 2 or (roles := self.roles).options.time_format:
            return parts
        cells = parts[1].texts().str.replace(r"\.0+$", "", regex=True)
        is_dated = could_be_times(parts[0].texts())[parts[0].codes]
        used = cells[np.flatnonzero(np.bincount(parts[1].codes[is_dated]))]
        if 2 * len(numbers := [cell for cell in used if cell.isdecimal()]) <= len(used):
            return parts
        name, known = self.sheet.names[self.time[1]], roles.options.numbering
        if known and known[0] == name:
            roles.numbering = Numbering(*known)
        roles.numbering = roles.numbering or numbering_down(name, numbers, roles.options.freq)
        clocks = [roles.numbering.clock(int(cell)) if cell.isdecimal() else cell for cell in cells]
        return [parts[0], parts[1].renamed(pd.Index(clocks))]

    def _places(self, parts: list[Labels]) -> Labels:
        if len(parts) == 1:
            return parts[0]
        places = combined(parts, lambda *cells: _ID_SEPARATOR.join(cells) if any(cells) else "")
        if places.values.has_duplicates:
            clash = places.values[places.values.duplicated()][0]
            raise VipfastError(f"the columns of --id join to {clash!r} in more than one way")
        return places

    def _padding(self, places: Labels | None, loaded: Columns, column: int) -> NDArray[np.bool_]:
        """Blank rows of a table without a column of times."""
        blank = np.asarray(np.isnan(loaded.numbers).all(axis=1))
        if places:
            return np.asarray(blank & (places.texts() == "")[places.codes])
        tail = np.logical_and.accumulate(blank[::-1])[::-1]
        return tail & (bool(self.sheet.sample(column)) and not blank.all())  # only text files pad

    def _matching(self, column: int, labels: Labels, wanted: object) -> NDArray[np.bool_]:
        text = labels.values.astype("str")
        choices = wanted if isinstance(wanted, list | tuple) else [wanted]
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
        text = times.texts()
        undated = ~could_be_times(text)
        rows = np.flatnonzero(undated[times.codes])
        last_dated = np.flatnonzero(~undated[times.codes]).max(initial=-1) if len(rows) else 0
        with_readings = rows[~np.isnan(loaded.numbers[rows]).all(axis=1)]
        header = self.sheet.names[self.time[0]]
        for row in with_readings:
            cell = text[times.codes[row]]
            among_the_data = row < last_dated or last_dated < 0
            if among_the_data and cell != header and not TOTAL_NAME.search(cell):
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
