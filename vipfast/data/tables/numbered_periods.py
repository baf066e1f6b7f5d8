"""Numbered periods of a day: as columns such as H01 to H24 or V00 to V95, or down one column."""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

from vipfast.baked.calendar import DAY
from vipfast.data.time.clock import parse_step
from vipfast.errors import VipfastError

HOUR_WORDS = {"h", "hr", "hrs", "he", "hour", "hora", "heure", "stunde", "std", "uhr"}
PERIODS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
_NUMBERED = re.compile(r"(\D*?)[ _]?(\d{1,4})(?:-\d{1,4})?[ _]?(\D*)")
_FEWEST_COLUMNS = 3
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
        """A `step` of 0 stands for hours and minutes, as in 815."""
        minutes, seconds = divmod(self.step * (number - self.first), 60)
        hour, minute = divmod(minutes, 60) if self.step else divmod(number, 100)
        return f"{hour}:{minute:02}:{seconds:02}"


def numbering_down(name: str, cells: list[str], freq: object) -> Numbering:
    """Of a column's distinct whole numbers. Hours stand as written."""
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
    step = parse_step(freq) if freq and len(whole) not in PERIODS_IN_A_DAY else None
    if found := find_numbering(name, whole, step):
        return found
    raise VipfastError(f"if {name!r} numbers the periods of a day, give their length with --freq")


def numbered_runs(names: list[str], columns: Iterable[int]) -> dict[str, Run]:
    """By their pattern."""
    runs: dict[str, Run] = defaultdict(dict)
    for column in columns:
        if match := _NUMBERED.fullmatch(names[column].casefold()):
            runs[f"{match[1]}*{match[3]}"][column] = int(match[2])
    return {pattern: dict(sorted(run.items(), key=itemgetter(1))) for pattern, run in runs.items()}


def word_of(pattern: str) -> str:
    return pattern.replace("*", "")


def find_numbering(pattern: str, numbers: list[int], step: int | None) -> Numbering | None:
    """`step` is the one that the user gave. Without it, a run is a whole day, or is of hours."""
    if len(numbers) < _FEWEST_COLUMNS or any(b - a != 1 for a, b in pairwise(numbers)):
        return None
    if word_of(pattern) in HOUR_WORDS and len(numbers) <= 24:
        step = 3600
    elif step is None and numbers[0] <= 1 and len(numbers) in PERIODS_IN_A_DAY:
        step = DAY // len(numbers)
    if step is None:
        return None
    first = int(numbers[0] == 1 or (numbers[0] > 0 and numbers[-1] * step == DAY))
    numbering = Numbering(pattern, first, step)
    return numbering if numbering.starts(numbers) else None


def as_clock_times(numbers: list[int]) -> list[int] | None:
    """For a whole day of numbers such as 0000, 0015, ... 2345."""
    seconds, count = [3600 * (n // 100) + 60 * (n % 100) for n in numbers], len(numbers)
    regular = count in PERIODS_IN_A_DAY and {b - a for a, b in pairwise(seconds)} == {DAY // count}
    return seconds if regular and seconds[-1] <= DAY else None
