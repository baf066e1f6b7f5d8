"""Columns that say whether readings are valid, and what their marks mean."""

import re
from collections import Counter
from functools import lru_cache
from shlex import quote

import numpy as np
from numpy.typing import NDArray

from vipfast.data.tables.cells import plain_name
from vipfast.data.tables.sheet import KEPT_HEADERS, Labels, Names
from vipfast.errors import some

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
_YES = {"1", "true", "t", "y", "yes", "j", "ja", "oui", "si", "v"}
_NO = {"0", "false", "f", "n", "no", "nein", "non"}
_SOUND = re.compile(rf"{_VALID}|v|ok|good|normal|raw|verified|ratified|provisional|validated")
_UNSOUND = re.compile(rf"{_INVALID}e?|bad|not valid|fail(ed|ure)?")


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
        for end in range(0 if _AFTER.fullmatch(name) else len(name.split())):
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


def are_yes_or_no(marks: list[str]) -> bool:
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
    elif re.search(rf"\b{_INVALID}\b", name) and are_yes_or_no(list(filter(None, truths))):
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
        f"{name!r} marks readings {some(marks)}; keep all with --role {quote(f'{name}=detail')}, or "
        f"only the valid ones as with --where {quote(f'{name}={likely[0]}')}"
    )
