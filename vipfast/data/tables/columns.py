"""What each column of a sheet is for: the time, the location, the readings, or nothing."""

import re
from collections.abc import Callable, Collection, Iterable

import pandas as pd

from vipfast.data.notes import cast, repaired
from vipfast.data.options import ReadOptions
from vipfast.data.tables.cells import MISSING_WORDS, first_named, looks_like_number, plain_name
from vipfast.data.tables.numbered_periods import Numbering
from vipfast.data.tables.roles import ENOUGH_ROWS, MARKS, TOTAL_NAME, role_by_name, status_columns
from vipfast.data.tables.sheet import Labels, Sheet, column_named, required_column, required_columns
from vipfast.data.tables.time_columns import find_time_columns, mostly
from vipfast.data.time.grammar import could_be_times, has_time_of_day, is_weekday
from vipfast.errors import VipfastError, some

_PLACE = r"(sensor|station|location|site|detector|counter|node|device|monitor|link|segment|road)"
ID_NAME = re.compile(rf"id|unique id|estaci[o\u00f3]n|{_PLACE}( ?(id|code|name|number|no))?")
_SPEAKS_OF_IDS = re.compile(r" (site|station|detector|sensor|id)$")
_VALUE_NAMES = ("value", "reading", "measurement")
_QUANTITY_NAMES = {
    *("parameter", "pollutant", "variable", "measure", "metric", "quantity", "magnitud"),
    *("unit", "units"),
}
# These may say what was measured, or describe a location.
_KIND_NAME = re.compile(r"(.* )?(type|kind|class|category|component|species|mode|direction)")
_QUANTITY = re.compile(r"(?i)pm[ _]?(1|10|2[.,_]?5)|no[2x]?|o3|so2|co2?|aqi|flow|speed|occupancy")
_PERIOD_NAMES = (
    *("period", "slot", "interval", "seconds", "minutes", "minute of day", "time of day", "hhmm"),
)
_MANY_COLUMNS = 6  # of numbers beside a date, which may be times of day
_MOST_LONG_COLUMNS = 4  # where a column of ids that are mostly numbers is looked for


class Roles:
    """A sheet's columns by position: `time`, `filters`, `status` and the `rest`, of which some are
    `text`. With `only`, those are the locations that are wanted."""

    def __init__(
        self, sheet: Sheet, options: ReadOptions, only: Collection[str] | None = None
    ) -> None:
        self.sheet, self.options, self.only = sheet, options, only
        self.numbering: Numbering | None = None  # of a column of times of day, once it is loaded
        self._keys: dict[int, bool] = {}  # since telling one loads its column
        self.words = MISSING_WORDS | {word.lower() for word in options.missing_words}
        textual = [c for c in range(len(sheet.names)) if self._is_text(c)]
        self.time = find_time_columns(sheet, options, textual)
        self.filters = {required_column(sheet, k, "--where"): v for k, v in options.where.items()}
        taken = {*self.time, *self.filters}
        self.given = {column_named(sheet, name): role for name, role in options.roles.items()}
        flags = {c for c, role in self.given.items() if role == "flag" and c is not None}
        flags |= set(status_columns(sheet.names)) - self.given.keys()
        self.status = sorted(c for c in flags - taken if sheet.names[c] not in (only or ()))
        self.cast(self.status, "flag", "it is named so")
        taken |= {
            *self.status,
            *(c for c, r in self.given.items() if c is not None and r not in ("reading", "sum")),
        }
        self.rest = [column for column in range(len(sheet.names)) if column not in taken]
        self.text = sorted(set(textual) & set(self.rest))
        if (period := self._period_of_day()) is not None:
            self.time.append(period)
            self.rest.remove(period)

    def names(self, columns: list[int]) -> str:
        return some([self.sheet.names[column] for column in columns], 8)

    def cast(self, columns: Collection[int], role: str, reason: str) -> None:
        cast([self.sheet.names[column] for column in columns], role, reason)

    def _present(self, column: int) -> list[str]:
        cells = self.sheet.sample(column)
        return [cell for cell in cells if cell.lower().replace("\u00a0", " ") not in self.words]

    def _is_text(self, column: int) -> bool:
        present = self._present(column)
        dotted = bool(present) and present[0].count(".") == 2  # 01.02.2024 passes for a number
        return dotted or mostly(lambda cell: not looks_like_number(cell), present)

    def _plain(self, column: int) -> str:
        return plain_name(self.sheet.names[column])

    def _period_of_day(self) -> int | None:
        """Numbers that split each location's day. A daily table may have `minutes` too."""
        sheet, options, names = self.sheet, self.options, self.sheet.names
        period = first_named(names, _PERIOD_NAMES) if len(self.time) == 1 else None
        if period is None or period not in set(self.rest) - {*self.text, *self.given}:
            return None
        if options.numbering and options.numbering[0] == names[period]:
            return period
        ids = required_columns(sheet, options.id, "--id") if options.id else self.named_as_ids(True)
        places = [c for c in ids or self.text if not self._is_key(c)]
        is_the_value = options.value and column_named(sheet, options.value) == period
        is_timed = any(map(has_time_of_day, sheet.sample(self.time[0])))
        if is_timed or is_the_value or self._numeric(places) == [period]:
            return None
        day = sorted({*self.time, *self.filters, *places} - {period})
        loaded = sheet.load([*day, period], []).labels
        rows = pd.DataFrame({column: labels.codes for column, labels in loaded.items()})
        return period if rows.groupby(day)[period].nunique().max() > 2 else None

    def is_flag(self, column: int, cells: Iterable[str]) -> bool:
        return column in self.status or set(map(str.lower, cells)) <= MARKS

    def _is_key(self, column: int) -> bool:
        if column not in self._keys:
            self._keys[column] = self._varies_by_row(column)
        return self._keys[column]

    def _varies_by_row(self, column: int) -> bool:
        """With another value in every row. Ids are so too, but only if there is a single time."""
        sheet, cells = self.sheet, self._present(column)
        is_named = role_by_name(sheet.names[column]) == "key"
        varies = any(len(set(self._present(time))) > 1 for time in self.time)
        may_be_ids = column in self.text or ID_NAME.fullmatch(self._plain(column))
        is_suspect = is_named or (may_be_ids and varies and len(cells) >= ENOUGH_ROWS)
        if not is_suspect or len(set(cells)) < len(cells) or column in self.given:
            return False
        found, *times = (sheet.load([c], []).labels[c] for c in (column, *self.time[-1:]))
        is_long = len(found.codes) >= ENOUGH_ROWS and any(
            could_be_times(t.texts()).sum() > 1 for t in times
        )
        found = found.rows(~found.texts().str.lower().isin(self.words)[found.codes])
        is_key = is_long or (is_named and all(str(value).isdecimal() for value in found.values))
        if is_key := is_key and len(found.values) == len(found.codes) > 1:
            self.cast([column], "key", "every row has another value")
        return is_key

    def named_as_ids(self, loosely: bool = False) -> list[int]:
        """`loosely` also takes names such as NB_SCATS_SITE, if there is no plainer one."""
        named = [column for column in self.rest if ID_NAME.fullmatch(self._plain(column))]
        if loosely and not named:
            named = [column for column in self.rest if _SPEAKS_OF_IDS.search(self._plain(column))]
        return [column for column in named if not self._is_key(column)]

    def id_columns(self, times: Callable[[], Labels | None]) -> list[int]:
        """Empty for a wide table."""
        sheet, options, only = self.sheet, self.options, self.only
        if options.id is not None:
            return required_columns(sheet, options.id, "--id")
        if not self.time or (only and not set(only).isdisjoint(sheet.names)):
            return []
        named = self.named_as_ids()
        few = self.rest if len(self.rest) <= _MOST_LONG_COLUMNS else []
        partly_text = [c for c in few if not all(map(looks_like_number, self._present(c)))]
        candidates = named or [c for c in self.text or partly_text if not self._is_key(c)]
        if not candidates:
            if options.value is not None:
                raise VipfastError("--value is for a long table; name its id column with --id")
            return []
        # "station" alone might be one location's readings; "station id" never is.
        surely_ids = any(c in self.text or self._plain(c).endswith(("id", "code")) for c in named)
        names_a_value = named and first_named(sheet.names, _VALUE_NAMES) is not None
        has_value = options.value is not None or names_a_value
        if not (surely_ids or has_value):
            found = times()
            if found is None or len(found.values) > 0.9 * len(found.codes):
                return []
        if not named and len(candidates) == 1 and self._names_kinds(candidates[0]):
            self._check_not_wide(candidates[0])
        return self._only_one(candidates)

    def ids_beside(self, readings: list[int], times_repeat: Callable[[], bool]) -> list[int]:
        """For a table whose columns of `readings` are times. Empty if it is of one location."""
        if self.options.id is not None:
            return required_columns(self.sheet, self.options.id, "--id")
        others = [
            column
            for column in sorted(set(self.rest) - set(readings))
            if not TOTAL_NAME.search(self.sheet.names[column])
            and not mostly(is_weekday, self.sheet.sample(column))
            and (self.sheet.names[column] or self._present(column) or not column)
        ]
        if named := self.named_as_ids(loosely=True):
            return self._only_one(named)
        if self.time or set(others) & set(self.text):
            others = [column for column in others if not self._is_key(column)]
        if text := [column for column in others if column in self.text]:
            # After a column of numbers, which may be the id, text may be a district.
            return self._only_one(text if text[0] == others[0] else others)
        if others and not times_repeat():
            raise VipfastError(
                f"if {self.names(others)} in {self.sheet.source} names the location, say so with "
                "--id; if not, leave it out with --drop"
            )
        return self._only_one(others) if others else []

    def _only_one(self, candidates: list[int]) -> list[int]:
        if len(candidates) > 1:
            raise VipfastError(
                f"{self.sheet.source} has rows for each location; say which of "
                f"{self.names(candidates)} names the location, with --id. If it takes several, "
                "put commas between them"
            )
        return candidates

    def _names_kinds(self, column: int) -> bool:
        named = column in self.quantities() or _KIND_NAME.fullmatch(self._plain(column))
        return bool(named) or mostly(lambda c: bool(_QUANTITY.fullmatch(c)), self._present(column))

    def _check_not_wide(self, kinds: int) -> None:
        """With a row for each time and pollutant, the other columns are the locations."""
        if len(numeric := self._numeric([kinds])) < 2 or self._named_value(numeric) is not None:
            return
        name, found = self.sheet.names[kinds], self.sheet.load([kinds], []).labels[kinds].texts()
        advice = f"choose one, such as --where '{name}={found[0]}'"
        if self.options.value is None:
            raise VipfastError(
                f"{self.sheet.source} mixes rows whose {name!r} is {some(list(found))}; {advice}"
            )
        repaired(
            f"took each {name!r} for a location. If the locations are {self.names(numeric)}, leave "
            f"out --value and {advice}"
        )

    def _numeric(self, id_columns: list[int]) -> list[int]:
        taken = {*id_columns, *self.text, *self.quantities()}
        numeric = [c for c in self.rest if c not in taken and not self._is_key(c)]
        return [c for c in numeric if self.sheet.names[c] or self._present(c)]

    def _named_value(self, numeric: list[int]) -> int | None:
        names = [self.sheet.names[column] for column in numeric]
        # "y" is the reading by a common convention, unless it is a coordinate.
        y_is_a_coordinate = "x" in map(plain_name, names)
        named = first_named(names, _VALUE_NAMES if y_is_a_coordinate else (*_VALUE_NAMES, "y"))
        return None if named is None else numeric[named]

    def value_column(self, id_columns: list[int]) -> int:
        if self.options.value is not None:
            return required_column(self.sheet, self.options.value, "--value")
        numeric = self._numeric(id_columns)
        numeric = [column for column in numeric if self.given.get(column) == "reading"] or numeric
        if (named := self._named_value(numeric)) is not None:
            return named
        if len(numeric) == 1:
            return numeric[0]
        raise VipfastError(self._choice_of_values(id_columns[0], numeric))

    def _choice_of_values(self, id_column: int, numeric: list[int]) -> str:
        """--value keeps one column, which is wrong if the columns are locations or times."""
        sheet, cases = self.sheet, []
        if self.options.id is None and id_column not in self.named_as_ids() and numeric:
            example = next(iter(sheet.sample(id_column)), "...")
            condition = f"{sheet.names[id_column]}={example}"
            cases.append(f"locations, choose rows as with --where '{condition}'")
        dated = [cell for column in self.time for cell in sheet.sample(column)]
        if len(numeric) >= _MANY_COLUMNS and not any(map(has_time_of_day, dated)):
            cases.append("times of day, name them like 08:00")
        columns = self.names(numeric or self.rest)
        if not cases:
            question = f"say which column of {sheet.source} holds the readings, with --value"
            return f"{question}; it has {columns}"
        cases.append("different quantities, say which holds the readings, with --value")
        return f"{sheet.source} has the columns {columns}. If they are " + "; if ".join(cases)

    def quantities(self) -> list[int]:
        """The columns that say what was measured."""
        return [c for c in self.rest + self.status if self._plain(c) in _QUANTITY_NAMES]
