"""How a table is read: the options that a user gives, and what a survey settles for its model."""

import csv
import io
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Annotated, Literal, NamedTuple, get_args, get_origin

Time = str | datetime | None
ROLES = ("reading", "sum", "flag", "key", "calendar", "detail")
WIDE, LONG = "wide", "long"
DAY_ROWS, SITE_ROWS = "a row for each location and day", "a row for each location"


class Option(NamedTuple):
    """What `read` converts a keyword by, and the commands parse and explain its flag by."""

    about: str
    metavar: str | None = None
    form: Literal["text", "number", "switch", "columns", "list", "pairs", "filters"] = "text"
    choices: tuple[str, ...] | None = None
    flag: str | None = None  # if it is not the keyword


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read`, which are also the flags of every command that reads data."""

    start: Annotated[Time, Option("the first row's time, if it has no timestamp", "TIME")] = None
    freq: Annotated[str | None, Option("the time between rows, such as 5min", "STEP")] = None
    missing: Annotated[
        tuple[float, ...] | None,
        Option("numbers and words that mean no reading, such as 0, -1 or Calm", "CODE", "list"),
    ] = None
    since: Annotated[Time, Option("keep the rows from this time on", "TIME")] = None
    until: Annotated[Time, Option("keep the rows before this time", "TIME")] = None
    time: Annotated[
        str | None,
        Option("the timestamps: one column, DATE,TIME or Y,M,D,HOUR", "COLUMN", "columns"),
    ] = None
    time_format: Annotated[str | None, Option("such as '%d.%m.%y %H:%M'", "FORMAT")] = None
    id: Annotated[
        str | None,
        Option("the column of locations, or several to join with /", "COLUMN", "columns"),
    ] = None
    value: Annotated[
        str | None,
        Option("the readings of a long table, or of a file for each location", "COLUMN", "columns"),
    ] = None
    where: Annotated[
        dict[str, str | list[str]], Option("keep only such rows", "COLUMN=VALUE", "filters")
    ] = field(default_factory=dict)
    drop: Annotated[
        list[str],
        Option("leave these out: names, or patterns such as '*_total'", "COLUMNS", "list"),
    ] = field(default_factory=list)
    rename: Annotated[
        dict[str, str],
        Option("change an id; two that then share one are joined", "OLD=NEW", "pairs"),
    ] = field(default_factory=dict)
    repeats: Annotated[
        str | None,
        Option("of readings that share a time and a location", choices=("mean", "sum", "last")),
    ] = None
    roles: Annotated[
        dict[str, str],
        Option(
            f"if a column was misjudged: {', '.join(ROLES)}", "COLUMN=ROLE", "pairs", flag="role"
        ),
    ] = field(default_factory=dict)
    channel: Annotated[
        int | None, Option("which channel of a (time, location, channel) array", form="number")
    ] = None
    timezone: Annotated[str | None, Option("the locations', such as Asia/Tokyo", "ZONE")] = None
    dayfirst: Annotated[bool | None, Option("01/02/2024 is in February", form="switch")] = None
    decimal: Annotated[
        str | None, Option("the decimal mark: . or ,", "MARK", choices=(".", ","))
    ] = None
    encoding: Annotated[str | None, Option("of text that is not Unicode, such as cp1251")] = None
    sheet: Annotated[str | None, Option("which table of a workbook or an HDF5 file", "NAME")] = None
    missing_words: tuple[str, ...] = ()  # the part of `missing` that is no number


OPTIONS: dict[str, Option] = {
    option.name: get_args(option.type)[1]
    for option in fields(ReadOptions)
    if get_origin(option.type) is Annotated
}


@dataclass(frozen=True)
class TableSchema:
    """A survey's layout, its columns by role, and how it spells numbers."""

    layout: str
    time: tuple[str, ...] = ()
    id: tuple[str, ...] = ()
    value: str | None = None
    roles: dict[str, str] = field(default_factory=dict)  # of the columns that are no plain readings
    separator: str | None = None
    decimal: str | None = None  # if its numbers showed one
    stated_zone: str | None = None  # in a title or a column; it is not applied


@dataclass(frozen=True)
class ReadingRecord(ReadOptions):
    """The options of a read, as given or as found, and all else that its model's feeds go by."""

    schema: TableSchema | None = None
    yearfirst: bool | None = None
    numbering: tuple[str, int, int] | None = None  # of numbered periods, across or in a column
    time_column: str | None = None  # as `inspect` shows it
    named_by_file: bool = False  # each file was a location
    coarsened: bool = False  # its rows were gathered into longer steps
    timezone_given: bool | None = None
    stamped_at_end: bool | None = None  # of each step, as hours 1 to 24 are
    on_wall_clock: bool | None = None  # steps of over an hour keep their times when clocks change
    opening: int | None = None  # a checksum of the first rows of a survey without timestamps

    @property
    def date_order(self) -> Literal["dmy", "mdy", "ymd", "year last"] | None:
        if self.dayfirst is not None:
            return "dmy" if self.dayfirst else "mdy"
        return None if self.yearfirst is None else "ymd" if self.yearfirst else "year last"


def as_one_text(names: Iterable[object]) -> str | None:
    """Join several columns' names with commas, quoted as in CSV."""
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(names)
    return text.getvalue() or None
