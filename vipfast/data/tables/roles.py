"""Which columns hold no location's readings, by their values and names, and what flags say."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, lru_cache
from shlex import quote

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.tables.cells import plain_name
from vipfast.data.tables.sheet import KEPT_HEADERS, Labels, Names
from vipfast.data.tables.time_columns import CALENDAR_NAMES
from vipfast.errors import some

Numbers = NDArray[np.float32]
COUNTER_NAME = re.compile(r"|unnamed: \d+|index|id|no\.?|#|row|time ?step|step")
TOTAL_NAME = re.compile(r"(?i)(grand |sub ?)?(total|sum)s?\b")
_PLACE = r"(sensor|station|location|site|detector|counter|node|device|monitor|link|segment|road)"
ID_NAME = re.compile(rf"id|unique id|estaci[o\u00f3]n|{_PLACE}( ?(id|code|name|number|no))?")
QUANTITY = re.compile(r"(?i)pm[ _]?(1|10|2[.,_]?5)|no[2x]?|o3|so2|co2?|aqi|flow|speed|occupancy")
_NAMES = {
    "key": rf"{COUNTER_NAME.pattern}|(object|record|row|[ofg]|[gu]u) ?(id|no|number)|key|pk|seq",
    "calendar": r"year|quarter|month|(iso )?week|(week ?)?day( of (week|month|year))?|do[wy]|hour"
    r"|kw|minute|(is )?(weekend|holiday|(work|week)(ing )?day)|season",
    "detail": r"(.* )?(lat(itude)?|lon(g(itude)?)?|lng|easting|northing|elevation|altitude|id"
    r"|no\.?|nr\.?|number|code|capacity|zip|postcode|interval|duration)|[xy]",
}
_NAMED = re.compile("|".join(f"(?P<{role}>{names})" for role, names in _NAMES.items()))
_EXACT = 0.85  # of the rows; in the others a part may be missing
ENOUGH_ROWS = 24  # for values to tell by themselves
_SAMPLED_ROWS, _REGULAR_STEPS, _MOST_QUANTITIES, _MOST_PARTS = 64, 4, 3, 8
_VALID = r"(?:is ?)?(?:valid(?:ity|it[eé]|ez|e|o|a)?|válid[oa]|g(?:ü|ue)ltig(?:keit)?|geldig)"
_INVALID = r"(?:(?:is|has) ?)?(?:invalid|ung(?:ü|ue)ltig|error|fault|faulty|rejected)"
_STATUS = (
    rf"(?:(?:data |quality |qc |qa |status )?(?:status|flags?|{_VALID}|{_INVALID})"
    rf"|(?:quality|status|qc|{_VALID}|{_INVALID}) (?:code|flag)"
    r"|qc|qa|qual|(?<!air )(?<!water )quality)"
)
_BARE = re.compile(rf"{_STATUS}(?: \d+)?|units?")  # pandas numbers a name that repeats
_AFTER, _BEFORE = re.compile(rf"(.+?) {_STATUS}"), re.compile(rf"{_STATUS} (.+)")
_MENTIONED = re.compile("status|flag|q[acu]|v[aá]lid|ltig|geldig|error|fault|reject|unit")
_MOST_WORDS = 20  # of the name that a flag is named after
_YES = {"1", "true", "t", "y", "yes", "j", "ja", "oui", "si", "v"}
_NO = {"0", "false", "f", "n", "no", "nein", "non"}
_SOUND = re.compile(rf"{_VALID}|v|ok|good|normal|raw|verified|ratified|provisional|validated")
_UNSOUND = re.compile(rf"{_INVALID}e?|bad|not valid|fail(ed|ure)?")


def role_by_name(name: str) -> str | None:
    match = _NAMED.fullmatch(plain := plain_name(name))
    return "calendar" if plain in CALENDAR_NAMES else match and match.lastgroup


def wide_roles(
    names: Sequence[str], values: Numbers, times: Callable[[], pd.DatetimeIndex | None]
) -> Iterator[tuple[int, str, str]]:
    """Yield each column that is no location, with its role and the reason."""
    with np.errstate(invalid="ignore"):
        steps = np.sort(np.abs(np.diff(values[:_SAMPLED_ROWS], axis=0)), axis=0)
    is_regular = (steps[1:] > steps[:-1]).sum(0) < _REGULAR_STEPS
    # One that is named as the others are, such as s5 beside s4, is a location whatever it reads.
    families = [re.sub(r"\d+|^[^xy]$", "0", name) for name in names]
    sizes, times = Counter(families), cache(times)
    can_tell = len(values) >= ENOUGH_ROWS and not is_regular.all()
    for column, name in enumerate(names):
        if sizes[families[column]] > 1 and not COUNTER_NAME.fullmatch(name.lower()):
            continue
        named, own = role_by_name(name), values[:, column]
        present = own[np.isfinite(own)].astype(float)
        if name and named in ("calendar", "detail") and not len(present):
            yield column, named, "it is empty, and named so"
        if not (len(present) > 1 and (named or (is_regular[column] and can_tell))):
            continue
        is_constant = (present == present[0]).all()
        # Parsing the times takes long, and a dead counter is regular too.
        is_tidy = len(np.unique(np.diff(present))) <= 3 * _REGULAR_STEPS or named == "calendar"
        may_be_part = 1900 < present[0] < 2200 if is_constant else is_tidy and present.mean() > 0.1
        if part := _calendar_part(own, times()) if may_be_part else None:
            yield column, "calendar", f"it is the {part} of each row's time"
        elif _counts_up(present, is_named=named == "key" and name.upper() != "NO"):  # a gas
            yield column, "key", "it counts the rows"
        elif named == "calendar" and not (present % 1).any() and is_regular[column]:
            yield column, "calendar", "it is named so, and goes by the calendar"
        elif is_constant and named and (named != "key" or not is_regular.all()):
            yield column, "detail", "it never changes, and is named like a detail of the site"
        elif is_constant and can_tell and _is_no_reading(present[0], values[:, ~is_regular]):
            yield column, "detail", "it never changes, and is unlike any reading"


def _counts_up(numbers: NDArray[np.float64], is_named: bool) -> bool:
    """Return whether numbers go by an even stride, or are named so and all differ."""
    strides, rounding = np.diff(numbers), 2 * np.spacing(np.float32(np.abs(numbers).max()))
    if len(numbers) < ENOUGH_ROWS:
        return bool((strides == 1).all())
    is_even = (np.abs(strides - np.median(strides)) <= rounding).mean() > 0.9
    is_even &= (strides >= 0).all() or (strides <= 0).all()
    goes_far = abs(numbers[-1] - numbers[0]) >= len(numbers) - 1
    are_distinct = is_named and len(np.unique(numbers)) == len(numbers)
    return bool(((is_even and goes_far) or are_distinct) and not (numbers % 1).any())


def _calendar_part(column: Numbers, times: pd.DatetimeIndex | None) -> str | None:
    if times is None:
        return None
    known, day = ~np.isnan(column) & times.notna(), times.day_of_week
    spellings = {
        **{name: [getattr(times, name)] for name in ("year", "quarter", "month", "day", "minute")},
        "day of the year": [times.day_of_year],
        "week": [times.isocalendar().week.astype(float)],
        "weekday": [day, day + 1, (day + 1) % 7, (day + 1) % 7 + 1, day >= 5, day < 5],
        "hour": [times.hour, times.hour + 1, 100 * times.hour + times.minute],
        "date": [np.float32(10_000 * times.year + 100 * times.month + times.day)],
    }
    for name, ways in spellings.items():
        if any((np.asarray(way) == column)[known].all() for way in ways) and known.any():
            return name
    return None


def _is_no_reading(value: float, others: Numbers) -> bool:
    """Return whether a constant is unlike a few other columns. Among many, such a one is stuck."""
    if others.shape[1] > _MOST_QUANTITIES:
        return False
    return bool(value > 2 * np.nanmax(others) or (value % 1 and not np.nansum(others % 1)))


def sums(ids: list[str], values: Numbers) -> dict[int, str]:
    """Return the locations that add up all the others, or some beside them, with the reason."""
    found = {c: "it is named so" for c, name in enumerate(ids) if TOTAL_NAME.fullmatch(name)}
    rows = np.nan_to_num(values[:: max(len(values) // _SAMPLED_ROWS * 2, 1)]).T.astype(float)
    running, every = np.vstack([0 * rows[:1], np.cumsum(rows, axis=0)]), np.arange(len(ids))
    # Each is some columns, and the span of columns that each may add up, itself among them.
    trials = [(every, 0 * every, 0 * every + len(ids))]
    for parts in range(2, min(_MOST_PARTS + 1, len(ids))):
        first, last = every[:-parts], every[parts:]
        trials += [(first, first, last + 1), (last, first, last + 1)]
    for columns, starts, stops in trials:
        own = rows[columns]
        fits = _adds_up(own, running[stops] - running[starts]).sum(1) > (own != 0).sum(1) / 2
        for column, start, stop in zip(columns[fits], starts[fits], stops[fits], strict=True):
            span = values[np.nan_to_num(values[:, column]) != 0, start:stop]
            exact = _adds_up(span[:, column - start], np.nansum(span, 1))
            is_copy = (np.nan_to_num(span) != 0).sum(1).mean() < 2.5
            if exact.sum() >= max(_EXACT * len(span), ENOUGH_ROWS / 2) and not is_copy:
                found[int(column)] = "it adds up other locations"
    return found


def _adds_up(own: Numbers, with_the_others: Numbers) -> NDArray[np.bool_]:
    return np.asarray(np.abs(with_the_others - 2 * own) < 1e-3 * np.abs(own))


@lru_cache(KEPT_HEADERS)
def flag_columns(names: Names) -> dict[int, list[int] | None]:
    """Return each flag's column, and the columns that it marks: None for all of its row.

    A flag is named like "status", or like "s0-status" beside a column whose name starts with "s0".
    """
    if not _MENTIONED.search("\n".join(names).lower()):
        return {}
    words = [_words(name) for name in names]
    starting: dict[str, list[int]] = {}
    for column, name in enumerate(words):
        for end in range(0 if _AFTER.fullmatch(name) else min(len(name.split()), _MOST_WORDS)):
            starting.setdefault(" ".join(name.split()[: end + 1]), []).append(column)
    flags: dict[int, list[int] | None] = {}
    bare = Counter(name.rstrip("0123456789 ") for name in words if _BARE.fullmatch(name))
    before_it = 0
    for column, name in enumerate(words):
        after, before = _AFTER.fullmatch(name), _BEFORE.fullmatch(name)
        stem = after[1] if after else before[1] if before else ""
        same = [c for c in starting.get(stem, []) if words[c] == stem]
        if _BARE.fullmatch(name):  # one that repeats stands after its own readings
            flags[column] = [before_it] if bare[name.rstrip("0123456789 ")] > 1 else None
        elif same or (after and stem in starting):
            flags[column] = same or starting[stem]
        else:
            before_it = column
    return flags


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", plain_name(name)))


def are_yes_or_no(marks: Iterable[str]) -> bool:
    return set(map(str.lower, marks)) <= _YES | _NO


def judge(name: str, flag: Labels) -> tuple[NDArray[np.bool_], bool]:
    """Return the rows that a flag marks invalid, and whether other marks may mean that too."""
    name, marks = _words(name), flag.texts
    truths = [re.sub(r"\.0*$", "", mark.lower()) for mark in marks]
    sound, unsound = set(), set()
    if re.search(rf"\b{_VALID}\b", name) or ("V" in marks and re.fullmatch(r"v ?\d+", name)):
        # As in the EEA's files, classes of valid readings are positive and the others negative.
        sound = _YES | {x for x in truths if x.isdecimal()} - {"0"}
        unsound = _NO | {x for x in truths if re.fullmatch(r"-\d+", x)}
    elif re.search(rf"\b{_INVALID}\b", name) and are_yes_or_no(filter(None, truths)):
        sound, unsound = _NO, _YES
    is_unsound = [bool(x in unsound or _UNSOUND.fullmatch(x)) for x in truths]
    is_known = [bool(not x or x in sound or _SOUND.fullmatch(x)) for x in truths]
    others = [known for known, bad in zip(is_known, is_unsound, strict=True) if not bad]
    return np.array(is_unsound, bool)[flag.codes], len(others) > 1 and not all(others)


def choice_of_marks(name: str, flag: Labels) -> str:
    """Return the advice for a flag whose marks only the user knows."""
    marks = flag.texts
    likely = [
        *filter(_SOUND.fullmatch, map(str.lower, marks)),
        marks[np.bincount(flag.codes).argmax()],
    ]
    return (
        f"{name!r} marks readings {some(marks)}; keep all with --role {quote(f'{name}=detail')}, "
        f"or only the valid ones as with --where {quote(f'{name}={likely[0]}')}"
    )
