"""What each column of a sheet is for: the time, the location, the readings, or nothing."""

import re
from collections.abc import Callable, Collection

from vipfast.data.options import ReadOptions
from vipfast.data.tables.cells import MISSING_WORDS, first_named, looks_like_number, plain_name
from vipfast.data.tables.sheet import Labels, Sheet, required_column
from vipfast.data.tables.time_columns import find_time_columns, mostly
from vipfast.errors import VipfastError, some

COUNTER_NAME = re.compile(r"|unnamed: \d+|index|id|no\.?|#|row|time ?step|step")
_PLACE = r"(sensor|station|location|site|detector|counter|node|device|monitor|link|segment|road)"
_ID_NAME = re.compile(rf"id|unique id|{_PLACE}( ?(id|code|name|number|no))?")
_VALUE_NAMES = ("value", "reading", "measurement")
_QUANTITY_NAMES = {
    "parameter",
    "pollutant",
    "variable",
    "measure",
    "metric",
    "quantity",
    "unit",
    "units",
}
_MOST_LONG_COLUMNS = 4  # where a column of ids that are mostly numbers is looked for


class Roles:
    """A sheet's columns by position: `time`, `filters` and the `rest`, of which some are `text`."""

    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        self.sheet, self.options = sheet, options
        self.words = MISSING_WORDS | {word.lower() for word in options.missing_words}
        textual = [c for c in range(len(sheet.names)) if self._is_text(c)]
        self.time = find_time_columns(sheet, options, textual)
        self.filters = {required_column(sheet, k, "--where"): v for k, v in options.where.items()}
        self.rest = [c for c in range(len(sheet.names)) if c not in (*self.time, *self.filters)]
        self.text = sorted(set(textual) & set(self.rest))

    def names(self, columns: list[int]) -> str:
        return some([self.sheet.names[column] for column in columns], 8)

    def _present(self, column: int) -> list[str]:
        return [cell for cell in self.sheet.sample(column) if cell.lower() not in self.words]

    def _is_text(self, column: int) -> bool:
        present = self._present(column)
        dotted = bool(present) and present[0].count(".") == 2  # 01.02.2024 passes for a number
        return dotted or mostly(lambda cell: not looks_like_number(cell), present)

    def _plain(self, column: int) -> str:
        return plain_name(self.sheet.names[column])

    def _counts_rows(self, column: int) -> bool:
        """Named like a row counter, with another whole number in every row."""
        if not COUNTER_NAME.fullmatch(self.sheet.names[column].lower()) or column in self.text:
            return False
        found = self.sheet.load([column], []).labels[column]
        distinct = len(found.values) == len(found.codes) > 1
        return distinct and all(str(value).isdecimal() for value in found.values)

    def id_column(
        self, only: Collection[str] | None, times: Callable[[], Labels | None]
    ) -> int | None:
        """None for a wide table."""
        sheet, options = self.sheet, self.options
        if options.id is not None:
            return required_column(sheet, options.id, "--id")
        if not self.time or (only and not set(only).isdisjoint(sheet.names)):
            return None
        named = [
            c for c in self.rest if _ID_NAME.fullmatch(self._plain(c)) and not self._counts_rows(c)
        ]
        few = self.rest if len(self.rest) <= _MOST_LONG_COLUMNS else []
        partly_text = [c for c in few if not all(map(looks_like_number, self._present(c)))]
        candidates = named or self.text or partly_text
        if not candidates:
            if options.value is not None:
                raise VipfastError("--value is for a long table; name its id column with --id")
            return None
        # "station" alone might be one location's readings; "station id" never is.
        surely_ids = any(c in self.text or self._plain(c).endswith(("id", "code")) for c in named)
        has_value = options.value is not None or (
            named and first_named(sheet.names, _VALUE_NAMES) is not None
        )
        if not (surely_ids or has_value):
            found = times()
            if found is None or len(found.values) > 0.9 * len(found.codes):
                return None
        if len(candidates) > 1:
            raise VipfastError(
                f"{sheet.source} has a row for each time and location; say which of "
                f"{self.names(candidates)} names the location, with --id"
            )
        return candidates[0]

    def value_column(self, id_column: int) -> int:
        if self.options.value is not None:
            return required_column(self.sheet, self.options.value, "--value")
        taken = (id_column, *self.text, *self.quantities())
        numeric = [c for c in self.rest if c not in taken and not self._counts_rows(c)]
        numeric = [c for c in numeric if self.sheet.names[c] or self._present(c)]
        names = [self.sheet.names[column] for column in numeric]
        # "y" is the reading by a common convention, unless it is a coordinate.
        named = first_named(
            names, _VALUE_NAMES if "x" in map(plain_name, names) else (*_VALUE_NAMES, "y")
        )
        if named is None and len(numeric) != 1:
            raise VipfastError(
                f"say which column of {self.sheet.source} holds the readings, with --value; it has "
                f"{self.names(numeric or self.rest)}"
            )
        return numeric[named or 0]

    def quantities(self) -> list[int]:
        """The columns that say what was measured."""
        return [column for column in self.rest if self._plain(column) in _QUANTITY_NAMES]
