"""Times of day as numbered periods down a column, and times that head the columns."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

from vipfast.baked.calendar import DAY, describe_step
from vipfast.data.readings import repaired
from vipfast.data.tables.sheet import Sheet
from vipfast.data.time.clock import parse_step
from vipfast.data.time.grammar import clock_seconds, has_time_of_day, in_format, looks_like_date
from vipfast.errors import VipfastError

_HOUR_WORDS = {"h", "hr", "hrs", "he", "hour", "hora", "heure", "stunde", "std", "uhr"}
_PERIODS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
_NUMBERED = re.compile(r"(\D*?)[ _]?(\d{1,4})(?:-\d{1,4})?[ _]?(\D*)")
_FLAG_WORDS = {"v", "f", "q", "s", "fl", "flag", "status", "qc", "valid"}
_FEWEST_COLUMNS, _MOST_COLUMNS = 3, 3000  # in a day
Run = dict[int, int]  # each column's number, in rising order


class Numbering(NamedTuple):
    """The period with the number `first` starts at midnight, and each lasts `step` seconds."""

    pattern: str  # the columns' names, with * for the number
    first: int
    step: int

    def starts(self, numbers: list[int]) -> list[int] | None:
        seconds = [self.step * (number - self.first) for number in numbers]
        return seconds if seconds[0] >= 0 and seconds[-1] < DAY else None

    def clock(self, number: int) -> str:
        """Return a period's start. A `step` of 0 stands for hours and minutes, as in 815."""
        minutes, seconds = divmod(self.step * (number - self.first), 60)
        hour, minute = divmod(minutes, 60) if self.step else divmod(number, 100)
        return f"{hour}:{minute:02}:{seconds:02}"


def numbering_down(name: str, cells: list[str], freq: str | None) -> Numbering:
    """Return what a column's distinct whole numbers count. Hours stand as written."""
    numbers, word = sorted(set(map(int, cells))), name.casefold()
    gaps, most = {b - a for a, b in pairwise(numbers)}, numbers[-1]
    if "sec" in word or (most > 2400 and not any(gap % 60 for gap in gaps)):
        return Numbering(name, 0, 1)
    if "min" in word:
        return Numbering(name, 0, 60)
    is_short, is_period = max(map(len, cells)) <= 2, re.search("period|interval|slot", word)
    if is_short and most <= 24 and not is_period:
        return Numbering(name, 0, 3600)
    if all(number % 100 < 60 for number in numbers) and not (is_short and 1 in gaps):
        return Numbering(name, 0, 0)
    if 1 not in gaps:
        return Numbering(name, 0, 60)
    whole = list(range(numbers[0], most + 1))
    step = parse_step(freq) if freq and len(whole) not in _PERIODS_IN_A_DAY else None
    if found := _find_numbering(name, whole, step):
        return found
    raise VipfastError(f"if {name!r} numbers the periods of a day, give their length with --freq")


def _numbered_runs(names: Sequence[str], columns: Iterable[int]) -> dict[str, Run]:
    runs: dict[str, Run] = defaultdict(dict)
    for column in columns:
        if match := _NUMBERED.fullmatch(names[column].casefold()):
            runs[f"{match[1]}*{match[3]}"][column] = int(match[2])
    return {pattern: dict(sorted(run.items(), key=itemgetter(1))) for pattern, run in runs.items()}


def _word_of(pattern: str) -> str:
    return pattern.replace("*", "")


def _find_numbering(pattern: str, numbers: list[int], step: int | None) -> Numbering | None:
    """Return how a run is numbered. Unless a `step` is given, it is a whole day, or of hours."""
    if len(numbers) < _FEWEST_COLUMNS or any(b - a != 1 for a, b in pairwise(numbers)):
        return None
    if _word_of(pattern) in _HOUR_WORDS and len(numbers) <= 24:
        step = 3600
    elif step is None and numbers[0] <= 1 and len(numbers) in _PERIODS_IN_A_DAY:
        step = DAY // len(numbers)
    if step is None:
        return None
    first = int(numbers[0] == 1 or (numbers[0] > 0 and numbers[-1] * step == DAY))
    numbering = Numbering(pattern, first, step)
    return numbering if numbering.starts(numbers) else None


def _as_clock_times(numbers: list[int]) -> list[int] | None:
    """Return the seconds of a whole day of numbers such as 0000, 0015, ... 2345."""
    seconds, count = [3600 * (n // 100) + 60 * (n % 100) for n in numbers], len(numbers)
    regular = count in _PERIODS_IN_A_DAY and {b - a for a, b in pairwise(seconds)} == {DAY // count}
    return seconds if regular and seconds[-1] <= DAY else None


class TimesAcross(NamedTuple):
    """Columns that are times, such as H01, 08:00 or whole timestamps."""

    columns: list[int]
    times: list[str]
    flags: Sequence[int] = ()  # one for each column, if there are any
    numbering: Numbering | None = None


def stamps_across(sheet: Sheet, rest: list[int], has_own_times: bool) -> TimesAcross | None:
    """Return the `rest` that are named by timestamps, if most are."""
    names, layout = sheet.names, sheet.options.time_format

    def is_stamp(name: str) -> bool:
        return looks_like_date(name) or bool(layout and in_format(name, layout))

    # The last few tell, which spares a table of 100,000 locations the rest.
    if sheet.options.start is not None or not any(map(is_stamp, names[-8:])):
        return None
    columns = [column for column in rest if is_stamp(names[column])]
    times = [names[column] for column in columns]
    are_ids = has_own_times and not any(map(has_time_of_day, times))  # that look like dates
    is_most = 2 * len(columns) >= len(rest) - 8 and len(columns) > 1
    return TimesAcross(columns, times) if is_most and not are_ids else None


def clocks_across(
    sheet: Sheet, rest: list[int], text: list[int], has_ids: bool, has_days: Callable[[], bool]
) -> TimesAcross | None:
    """Return the `rest` that are times of day. `has_days` tells whether the rows have dates."""
    if len(sheet.names) > _MOST_COLUMNS:
        return None
    clocks = {c: at for c in rest if (at := clock_seconds(sheet.names[c])) is not None}
    if len(clocks) > 1:
        if not has_days():
            raise VipfastError(
                f"{sheet.source} has a column for each time of day, and none of dates; name it "
                "with --time"
            )
        clocks = _in_order(clocks, sheet.source)
        return TimesAcross(list(clocks), _as_clocks(clocks.values()))
    runs = _numbered_runs(sheet.names, rest)
    # Hours come first, since their flags may be numbered too.
    for pattern, run in sorted(runs.items(), key=lambda item: _word_of(item[0]) not in _HOUR_WORDS):
        mostly_numbers = 2 * len(set(run) & set(text)) < len(run)
        if mostly_numbers and (found := _numbered(sheet, pattern, run, has_ids, has_days)):
            return found._replace(flags=_flags(sheet, run, runs, text))
    return None


def _numbered(
    sheet: Sheet, pattern: str, run: Run, has_ids: bool, has_days: Callable[[], bool]
) -> TimesAcross | None:
    options, numbers, header = sheet.options, list(run.values()), sheet.all_names
    step = None if options.freq is None else parse_step(options.freq)
    # Part of a day does not show where the numbers start. The survey or the dropped columns do.
    known = Numbering(*options.numbering) if options.numbering else None
    as_surveyed = known and known.pattern == pattern and known.starts(numbers)
    whole = _numbered_runs(header, range(len(header))).get(pattern, run)
    numbering = known if as_surveyed else _find_numbering(pattern, list(whole.values()), step)
    seconds = numbering.starts(numbers) if numbering else _as_clock_times(numbers)
    if not seconds or step == DAY or not has_days():
        return None

    # Daily readings at 24 numbered locations look the same. So the rows must name their location,
    # or the names must speak of hours.
    word = _word_of(pattern)
    of_hours = (word in _HOUR_WORDS and len(whole) >= 24) or (word, len(whole)) == ("v", 96)
    if not (has_ids or of_hours or as_surveyed):
        if not word:
            repaired(
                f"took the {len(run)} numbered columns for locations. If they are times of day, "
                "name the column of locations with --id, or name them like 08:00; if not, give "
                "--freq 1D"
            )
        return None
    times, names = _as_clocks(seconds), [sheet.names[column] for column in run]
    if numbering and not as_surveyed and options.value is None:
        repaired(
            f"took the columns {names[0]!r} to {names[-1]!r} for steps of "
            f"{describe_step(numbering.step)}, the first at {times[0][:5]}"
        )
    return TimesAcross(list(run), times, numbering=numbering)


def _flags(sheet: Sheet, readings: Run, runs: dict[str, Run], text: list[int]) -> list[int]:
    """Return a second run with the same numbers, if it is flags and not another quantity."""
    for pattern, other in runs.items():
        column_of = {number: column for column, number in other.items()}
        if other is readings or not set(readings.values()) <= set(column_of):
            continue
        flags = [column_of[number] for number in readings.values()]
        interleaved = all(abs(a - b) == 1 for a, b in zip(readings, flags, strict=True))
        if set(flags) & set(text) or (interleaved and _word_of(pattern) in _FLAG_WORDS):
            return flags
        first, second = (sheet.names[min(run)] for run in (readings, other))
        raise VipfastError(
            f"{sheet.source} has two runs of times of day, from {first!r} and from "
            f"{second!r}; leave one out, as with --drop '{pattern}'"
        )
    return []


def _in_order(clocks: dict[int, float], source: str) -> dict[int, float]:
    *_, last = clocks
    if clocks[last] == 0 and all(a < b for a, b in pairwise(list(clocks.values())[:-1])):
        clocks = clocks | {last: DAY}  # the midnight that ends the day
    seconds = list(clocks.values())
    # A run that passes midnight may be of the next day or of the same.
    wraps = sum(a > b for a, b in pairwise(seconds)) == 1 and seconds[-1] < seconds[0]
    if wraps or len(set(seconds)) < len(seconds) or not all(at <= DAY for at in seconds):
        raise VipfastError(
            f"the times of day that head the columns of {source} must each come once, "
            "on a 24-hour clock or with AM and PM, and must not run past midnight"
        )
    return dict(sorted(clocks.items(), key=itemgetter(1)))


def _as_clocks(seconds: Iterable[float]) -> list[str]:
    return [f"{at // 3600:02.0f}:{at // 60 % 60:02.0f}:{at % 60:02.0f}" for at in seconds]
