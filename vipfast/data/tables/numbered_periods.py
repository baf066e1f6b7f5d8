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
        return "{}:{:02}:{:02}".format(
            *(divmod(minutes, 60) if self.step else divmod(number, 100)), seconds
        )


def numbering_down(name: str, numbers: list[int], freq: object) -> Numbering:
    """Of a column's distinct numbers, in order. Hours stand as written."""
    gaps, most, word = {b - a for a, b in pairwise(numbers)}, numbers[-1], name.casefold()
    is_period, least_gap = re.search("period|interval|slot", word), min(gaps, default=0)
    if "sec" in word or (most > 2400 and not any(gap % 60 for gap in gaps)):
        return Numbering(name, 0, 1)
    if not is_period and "min" not in word and most <= 24 and (least_gap < 5 or word in HOUR_WORDS):
        return Numbering(name, 0, 3600)
    if (
        least_gap == 1
        and (count := len(numbers)) == most - numbers[0] + 1
        and (is_period or most > 60)
    ):
        step = parse_step(freq) if freq and count not in PERIODS_IN_A_DAY else None
        if found := find_numbering(name, numbers, step):
            return found
    elif "min" not in word and all(number % 100 < 60 for number in numbers):
        return Numbering(name, 0, 0)
    if "min" in word or (least_gap > 1 and most <= 1440):
        return Numbering(name, 0, 60)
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
