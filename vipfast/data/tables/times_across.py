"""Finding columns that are times: of the day, such as H01 or 08:00, or whole timestamps."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from operator import itemgetter

from vipfast.baked.calendar import DAY, describe_step
from vipfast.data.notes import repaired
from vipfast.data.tables.columns import Roles
from vipfast.data.tables.numbered_periods import (
    HOUR_WORDS,
    Numbering,
    Run,
    as_clock_times,
    find_numbering,
    numbered_runs,
    word_of,
)
from vipfast.data.tables.rows import RowLoader
from vipfast.data.time.clock import parse_step
from vipfast.data.time.given_format import in_format
from vipfast.data.time.grammar import clock_seconds, has_time_of_day, joined, looks_like_date
from vipfast.errors import VipfastError

_FLAG_WORDS = {"v", "f", "q", "s", "fl", "flag", "status", "qc", "valid"}
_MOST_IN_A_DAY = 3000  # columns


@dataclass(frozen=True)
class TimesAcross:
    columns: list[int]
    times: list[str]  # of each column
    flags: list[int] = field(default_factory=list)  # one for each column, if there are any
    are_dated: bool = False  # else the rows are
    numbering: Numbering | None = None


def find_times_across(roles: Roles, header: list[str]) -> TimesAcross | None:
    """`header` also has the columns that were dropped."""
    names = roles.sheet.names
    if roles.only and not set(roles.only).isdisjoint(names):
        return None
    timed = any(has_time_of_day(cell) for c in roles.time for cell in roles.sheet.sample(c))
    found = None if timed else _timestamps(roles) or _times_of_day(roles, header)
    if found and roles.options.value is not None:
        repaired(
            f"kept only {roles.options.value!r} of the columns {roles.names(found.columns)}, which "
            "look like times; leave out --value to read them all"
        )
        return None
    return found


def _timestamps(roles: Roles) -> TimesAcross | None:
    names, layout = roles.sheet.names, roles.options.time_format

    def is_stamp(name: str) -> bool:
        return looks_like_date(name) or bool(layout and in_format(name, layout))

    # The last few tell, which spares a table of 100,000 locations the rest.
    if roles.options.start is not None or not any(map(is_stamp, names[-8:])):
        return None
    columns = [column for column in roles.rest if is_stamp(names[column])]
    if 2 * len(columns) < len(roles.rest) - 8 or len(columns) < 2:
        return None
    times = [names[column] for column in columns]
    if roles.time and not any(map(has_time_of_day, times)) and not roles.named_as_ids():
        return None  # ids that look like dates
    return TimesAcross(columns, times, are_dated=True)


def _times_of_day(roles: Roles, header: list[str]) -> TimesAcross | None:
    names = roles.sheet.names
    if len(names) > _MOST_IN_A_DAY:
        return None
    clocks = {c: at for c in roles.rest if (at := clock_seconds(names[c])) is not None}
    if len(clocks) > 1:
        if not _rows_are_days(roles):
            raise VipfastError(
                f"{roles.sheet.source} has a column for each time of day, and none of dates; name "
                "it with --time"
            )
        clocks = _in_order(clocks, roles)
        return TimesAcross(list(clocks), _as_clocks(clocks.values()))
    runs = numbered_runs(names, roles.rest)
    # Hours come first, since their flags may be numbered too.
    for pattern in sorted(runs, key=lambda pattern: word_of(pattern) not in HOUR_WORDS):
        run = runs[pattern]
        mostly_numbers = 2 * len(set(run) & set(roles.text)) < len(run)
        if mostly_numbers and (found := _numbered_times(roles, pattern, run, header)):
            return replace(found, flags=_flags(run, runs, roles))
    return None


def _numbered_times(roles: Roles, pattern: str, run: Run, header: list[str]) -> TimesAcross | None:
    options, numbers = roles.options, list(run.values())
    step = None if options.freq is None else parse_step(options.freq)
    # Part of a day does not show where the numbers start. The survey or the dropped columns do.
    known = Numbering(*options.numbering) if options.numbering else None
    as_surveyed = known and known.pattern == pattern and known.starts(numbers)
    whole = numbered_runs(header, range(len(header))).get(pattern, run)
    numbering = known if as_surveyed else find_numbering(pattern, list(whole.values()), step)
    seconds = numbering.starts(numbers) if numbering else as_clock_times(numbers)
    if not seconds or step == DAY or not _rows_are_days(roles):
        return None

    # Daily readings at 24 numbered locations look the same. So the rows must name their location,
    # or the names must speak of hours.
    word = word_of(pattern)
    of_hours = (word in HOUR_WORDS and len(whole) >= 24) or (word, len(whole)) == ("v", 96)
    if not (options.id is not None or roles.named_as_ids(loosely=True) or of_hours or as_surveyed):
        if not word:
            repaired(
                f"took the {len(run)} numbered columns for locations. If they are times of day, "
                "name the column of locations with --id, or name them like 08:00; if not, give "
                "--freq 1D"
            )
        return None
    times, names = _as_clocks(seconds), [roles.sheet.names[column] for column in run]
    if numbering and not as_surveyed and options.value is None:
        repaired(
            f"took the columns {names[0]!r} to {names[-1]!r} for steps of "
            f"{describe_step(numbering.step)}, the first at {times[0][:5]}"
        )
    return TimesAcross(list(run), times, numbering=numbering)


def _rows_are_days(roles: Roles) -> bool:
    days = RowLoader(roles).times() if roles.time else None
    texts = [] if days is None else [joined(text) for text in days.texts()]
    return bool(texts) and all(looks_like_date(t) and not has_time_of_day(t) for t in texts)


def _flags(readings: Run, runs: dict[str, Run], roles: Roles) -> list[int]:
    """A second run with the same numbers is the readings' flags, or else another quantity."""
    for pattern, other in runs.items():
        column_of = {number: column for column, number in other.items()}
        if other is readings or not set(readings.values()) <= set(column_of):
            continue
        flags = [column_of[number] for number in readings.values()]
        interleaved = all(abs(a - b) == 1 for a, b in zip(readings, flags, strict=True))
        if set(flags) & set(roles.text) or (interleaved and word_of(pattern) in _FLAG_WORDS):
            return flags
        first, second = (roles.sheet.names[min(run)] for run in (readings, other))
        raise VipfastError(
            f"{roles.sheet.source} has two runs of times of day, from {first!r} and from "
            f"{second!r}; leave one out, as with --drop '{pattern}'"
        )
    if roles.status:
        repaired(f"dropped the status columns {roles.names(roles.status)}, and kept every reading")
    return []


def _in_order(clocks: dict[int, float], roles: Roles) -> dict[int, float]:
    *_, last = clocks
    if clocks[last] == 0 and all(a < b for a, b in pairwise(list(clocks.values())[:-1])):
        clocks = clocks | {last: DAY}  # the midnight that ends the day
    seconds = list(clocks.values())
    # A run that passes midnight may be of the next day or of the same.
    wraps = sum(a > b for a, b in pairwise(seconds)) == 1 and seconds[-1] < seconds[0]
    if wraps or len(set(seconds)) < len(seconds) or not all(at <= DAY for at in seconds):
        raise VipfastError(
            f"the times of day that head the columns of {roles.sheet.source} must each come once, "
            "on a 24-hour clock or with AM and PM, and must not run past midnight"
        )
    return dict(sorted(clocks.items(), key=itemgetter(1)))


def _as_clocks(seconds: Iterable[float]) -> list[str]:
    return [f"{at // 3600:02.0f}:{at // 60 % 60:02.0f}:{at % 60:02.0f}" for at in seconds]
