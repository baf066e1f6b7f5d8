"""Working out a sheet's layout, and which columns hold its times, ids, readings and flags."""

import re
from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import filterfalse
from typing import NamedTuple

import pandas as pd

from vipfast.baked.reading import DAY_ROWS, LONG, SITE_ROWS, WIDE
from vipfast.data.readings import repaired
from vipfast.data.tables.cells import (
    MISSING_WORDS,
    first_named,
    looks_like_number,
    mostly,
    plain_name,
)
from vipfast.data.tables.periods import TimesAcross, clocks_across, stamps_across
from vipfast.data.tables.roles import (
    ENOUGH_ROWS,
    ID_NAME,
    QUANTITY,
    TOTAL_NAME,
    flag_columns,
    role_by_name,
)
from vipfast.data.tables.sheet import Sheet
from vipfast.data.tables.time_columns import find_time_columns, join_time_columns
from vipfast.data.time import grammar
from vipfast.errors import VipfastError, some

_SPEAKS_OF_IDS = re.compile(r" (site|station|detector|sensor|id)$")
_VALUE_NAMES = ("value", "reading", "measurement")
_QUANTITY_NAMES = {
    *("parameter", "pollutant", "variable", "measure", "metric", "quantity", "magnitud"),
    *("unit", "units"),
}
# These may say what was measured, or describe a location.
_KIND_NAME = re.compile(r"(.* )?(type|kind|class|category|component|species|mode|direction)")
_PERIOD_NAMES = (
    *("period", "slot", "interval", "seconds", "minutes", "minute of day", "time of day", "hhmm"),
)
_MANY_COLUMNS = 6  # of numbers beside a date, which may be times of day
_MOST_LONG_COLUMNS = 4  # where a column of ids that are mostly numbers is looked for


class Layout(NamedTuple):
    """A `TableSchema` for one sheet, with its columns by position."""

    kind: str
    time: Sequence[int]
    id: Sequence[int]
    readings: Sequence[int]
    flags: Sequence[int] = ()
    others: Sequence[int] = ()  # that play no part
    across: TimesAcross | None = None


def is_quantity_name(name: str) -> bool:
    """Return whether a column of this name says what was measured."""
    return plain_name(name) in _QUANTITY_NAMES


def given_roles(sheet: Sheet) -> dict[int, str]:
    found = {sheet.column(name): role for name, role in sheet.options.roles.items()}
    return {column: role for column, role in found.items() if column is not None}


def flags_of(sheet: Sheet) -> list[int]:
    """Return the columns that are named as flags are, unless the user says otherwise."""
    roles = dict.fromkeys(flag_columns(sheet.names), "flag") | given_roles(sheet)
    return sorted(column for column, role in roles.items() if role == "flag")


class Columns:
    """A sheet's columns, by its header and first rows: `time`, `flags`, and the `rest`, of which
    some are `text`."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.options, self.names = sheet, sheet.options, sheet.names
        options, every = self.options, range(len(self.names))
        self.words = MISSING_WORDS | set(map(str.lower, options.missing_words))
        self.keys: dict[int, bool] = {}  # since telling one loads its column
        textual = [column for column in every if self._is_text(column)]
        self.time = find_time_columns(sheet, options.time, options.time_format, textual)
        self.filters = [sheet.required(name, "--where")[0] for name in options.where]
        self.given, taken = given_roles(sheet), {*self.time, *self.filters}
        self.flags = [column for column in flags_of(sheet) if column not in taken]
        taken |= {*self.flags, *(c for c, r in self.given.items() if r not in ("reading", "sum"))}
        self.rest = [column for column in every if column not in taken]
        self.text = sorted(set(textual) - taken)
        if (period := self._period_of_day()) is not None:
            self.time.append(period)
            self.rest.remove(period)

    def layout(self) -> Layout:
        time, across = self.time, self._times_across()
        if across:
            kind, readings = DAY_ROWS, across.columns
            if not grammar.looks_like_clock(across.times[0]):  # so a date is about the location
                kind, time, self.time = SITE_ROWS, [], []
            ids = self._ids_beside([*readings, *across.flags])
        elif ids := self._id_columns():
            if not time:
                source = self.sheet.source
                raise VipfastError(
                    f"found no timestamps in {source}; name their column with --time"
                )
            kind, readings = LONG, [self._value_column(ids)]
        elif self.options.value:
            kind, readings = WIDE, self.sheet.required(self.options.value, "--value")
        else:
            kind, readings = WIDE, sorted(set(self.rest) - set(self.text))
        used = {*ids, *readings, *(across.flags if across else ())}
        flags, others = ([c for c in part if c not in used] for part in (self.flags, self.rest))
        return Layout(kind, time, ids, readings, flags, others, across)

    def _listed(self, columns: Sequence[int]) -> str:
        return some([self.names[column] for column in columns], 8)

    def _present(self, column: int) -> list[str]:
        absent = {cell for cell in set(self.sheet.sample(column)) if cell.lower() in self.words}
        return list(filterfalse(absent.__contains__, self.sheet.sample(column)))

    def _is_text(self, column: int) -> bool:
        present = self._present(column)
        dotted = bool(present) and present[0].count(".") == 2  # 01.02.2024 passes for a number
        return dotted or mostly(lambda cell: not looks_like_number(cell), present)

    @cached_property
    def _stamps(self) -> tuple[list[str], int]:
        """Return the distinct times, and how many rows have one, of those that `where` keeps."""
        labels = self.sheet.load([*self.time, *self.filters]).labels
        times = join_time_columns(labels[: len(self.time)], self.options.time_format)
        keep = self.sheet.kept_rows(labels[len(self.time) :]) & times.marks(grammar.could_be_time)
        return times.rows(keep).texts, int(keep.sum())

    def _period_of_day(self) -> int | None:
        """Return numbers that split each location's day. A daily table may have `minutes` too."""
        sheet, options = self.sheet, self.options
        period = first_named(self.names, _PERIOD_NAMES) if len(self.time) == 1 else None
        if period is None or period not in set(self.rest) - {*self.text, *self.given}:
            return None
        if options.numbering and options.numbering[0] == self.names[period]:
            return period
        ids = sheet.required(options.id, "--id") if options.id else self._named_as_ids(True)
        places = [c for c in ids or self.text if not self._is_key(c)]
        is_the_value = options.value and sheet.column(options.value) == period
        is_timed = any(map(grammar.has_time_of_day, sheet.sample(self.time[0])))
        if is_timed or is_the_value or self._numeric(places) == [period]:
            return None
        *day, periods = sheet.load(
            [*{*self.time, *self.filters, *places} - {period}, period]
        ).labels
        by_day = pd.Series(periods.codes).groupby([labels.codes for labels in day])
        return period if by_day.nunique().max() > 2 else None

    def _is_key(self, column: int) -> bool:
        if column not in self.keys:
            self.keys[column] = self._varies_by_row(column)
        return self.keys[column]

    def _varies_by_row(self, column: int) -> bool:
        """Return whether every row has another value, as ids do only at a single time."""
        cells, is_named = self._present(column), role_by_name(self.names[column]) == "key"
        if len(set(cells)) < len(cells) or column in self.given:
            return False
        varies = any(len(set(self._present(time))) > 1 for time in self.time)
        may_be_ids = column in self.text or ID_NAME.fullmatch(plain_name(self.names[column]))
        if not (is_named or (may_be_ids and varies and len(cells) >= ENOUGH_ROWS)):
            return False
        found, *times = self.sheet.load([column, *self.time[-1:]]).labels
        has_times = any(sum(map(grammar.could_be_time, each.texts)) > 1 for each in times)
        is_long = len(found.codes) >= ENOUGH_ROWS and has_times
        found = found.rows(found.marks(lambda text: text.lower() not in self.words))
        is_key = is_long or (is_named and all(map(str.isdecimal, found.texts)))
        return is_key and len(found.values) == len(found.codes) > 1

    def _named_as_ids(self, loosely: bool = False) -> list[int]:
        """Return columns named like `site`. `loosely` also takes names such as NB_SCATS_SITE."""
        plain = {column: plain_name(self.names[column]) for column in self.rest}
        named = [column for column, name in plain.items() if ID_NAME.fullmatch(name)]
        if loosely and not named:
            named = [column for column, name in plain.items() if _SPEAKS_OF_IDS.search(name)]
        return [column for column in named if not self._is_key(column)]

    def _times_across(self) -> TimesAcross | None:
        sheet, options = self.sheet, self.options
        if any(grammar.has_time_of_day(cell) for c in self.time for cell in sheet.sample(c)):
            return None

        def has_days() -> bool:
            days = [grammar.joined(text) for text in self._stamps[0]] if self.time else []
            is_day = (grammar.looks_like_date(x) and not grammar.has_time_of_day(x) for x in days)
            return bool(days) and all(is_day)

        has_ids = options.id is not None or bool(self._named_as_ids(loosely=True))
        found = stamps_across(sheet, self.rest, bool(self.time) and not self._named_as_ids())
        found = found or clocks_across(sheet, self.rest, self.text, has_ids, has_days)
        if found and options.value is not None:
            repaired(
                f"kept only {options.value!r} of the columns {self._listed(found.columns)}, which "
                "look like times; leave out --value to read them all"
            )
            return None
        return found

    def _id_columns(self) -> list[int]:
        """Return the columns that name a long table's locations. A wide table has none."""
        options = self.options
        if options.id is not None or not self.time:
            return self.sheet.required(options.id, "--id") if options.id is not None else []
        named = self._named_as_ids()
        few = self.rest if len(self.rest) <= _MOST_LONG_COLUMNS else []
        partly_text = [c for c in few if not all(map(looks_like_number, {*self._present(c)}))]
        if not (
            candidates := named or [c for c in self.text or partly_text if not self._is_key(c)]
        ):
            return []
        # "station" alone might be one location's readings; "station id" never is.
        codes = [c for c in named if c in self.text or re.search("(?i)(id|code)$", self.names[c])]
        has_value = options.value is not None or first_named(self.names, _VALUE_NAMES) is not None
        if not (codes or (named and has_value)) and len(self._stamps[0]) > 0.9 * self._stamps[1]:
            return []
        if not named and len(candidates) == 1:
            self._check_not_wide(candidates[0])
        return self._only_one(candidates)

    def _ids_beside(self, readings: Collection[int]) -> list[int]:
        """Return the ids of a table whose `readings` are times. One of one location has none."""
        if self.options.id is not None:
            return self.sheet.required(self.options.id, "--id")
        if named := self._named_as_ids(loosely=True):
            return self._only_one(named)
        others = [
            column
            for column in sorted(set(self.rest) - set(readings))
            if not TOTAL_NAME.search(self.names[column])
            and not mostly(grammar.is_weekday, self.sheet.sample(column))
            and (self.names[column] or self._present(column) or not column)
        ]
        if self.time or set(others) & set(self.text):
            others = [column for column in others if not self._is_key(column)]
        if text := [column for column in others if column in self.text]:
            # After a column of numbers, which may be the id, text may be a district.
            return self._only_one(text if text[0] == others[0] else others)
        if others and self.time and len(self._stamps[0]) == self._stamps[1]:
            raise VipfastError(
                f"if {self._listed(others)} in {self.sheet.source} names the location, say so with "
                "--id; if not, leave it out with --drop"
            )
        return self._only_one(others)

    def _only_one(self, candidates: list[int]) -> list[int]:
        if len(candidates) > 1:
            raise VipfastError(
                f"{self.sheet.source} has rows for each location; say which of "
                f"{self._listed(candidates)} names the location, with --id. If it takes several, "
                "put commas between them"
            )
        return candidates

    def _check_not_wide(self, column: int) -> None:
        """Refuse a row for each time and pollutant, in which the other columns are locations."""
        name, numeric = self.names[column], self._numeric([column])
        is_named = is_quantity_name(name) or _KIND_NAME.fullmatch(plain_name(name))
        is_kinds = is_named or mostly(QUANTITY.fullmatch, self._present(column))
        if not is_kinds or len(numeric) < 2 or self._named_value(numeric) is not None:
            return
        found = self.sheet.load([column]).labels[0].texts
        advice = f"choose one, such as --where '{name}={found[0]}'"
        if self.options.value is None:
            raise VipfastError(
                f"{self.sheet.source} mixes rows whose {name!r} is {some(found)}; {advice}"
            )
        repaired(
            f"took each {name!r} for a location. If the locations are {self._listed(numeric)}, "
            f"leave out --value and {advice}"
        )

    def _numeric(self, ids: list[int]) -> list[int]:
        left = [c for c in sorted(set(self.rest) - {*ids, *self.text}) if not self._is_key(c)]
        left = [column for column in left if not is_quantity_name(self.names[column])]
        return [column for column in left if self.names[column] or self._present(column)]

    def _named_value(self, numeric: list[int]) -> int | None:
        names = [self.names[column] for column in numeric]
        # "y" is the reading by a common convention, unless it is a coordinate.
        y_is_a_coordinate = "x" in map(plain_name, names)
        named = first_named(names, _VALUE_NAMES if y_is_a_coordinate else (*_VALUE_NAMES, "y"))
        return None if named is None else numeric[named]

    def _value_column(self, ids: list[int]) -> int:
        sheet, options, cases = self.sheet, self.options, []
        if options.value is not None:
            column, *more = sheet.required(options.value, "--value")
            if more:
                raise VipfastError("a long table has one column of readings; give --value one")
            return column
        numeric = self._numeric(ids)
        numeric = [column for column in numeric if self.given.get(column) == "reading"] or numeric
        if (named := self._named_value(numeric)) is not None or len(numeric) == 1:
            return numeric[0] if named is None else named
        # --value keeps one column, which is wrong if the columns are locations or times.
        if options.id is None and ids[0] not in self._named_as_ids() and numeric:
            condition = f"{self.names[ids[0]]}={next(iter(sheet.sample(ids[0])), '...')}"
            cases.append(f"locations, choose rows as with --where '{condition}'")
        dated = [cell for column in self.time for cell in sheet.sample(column)]
        if len(numeric) >= _MANY_COLUMNS and not any(map(grammar.has_time_of_day, dated)):
            cases.append("times of day, name them like 08:00")
        cases.append("different quantities, say which holds the readings, with --value")
        found = f"{sheet.source} has the columns {self._listed(numeric or self.rest)}"
        raise VipfastError(f"{found}. If they are " + "; if ".join(cases))
