"""Columns that hold no readings: those that `drop` names, and the status of other columns."""

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from vipfast.data.tables.cells import cell_text, plain_name
from vipfast.data.tables.sheet import Columns, Sheet
from vipfast.errors import VipfastError, some

_STATUS = (
    r"(?:(?:data |quality |qc |qa |status )?(?:status|flags?)|(?:quality|status|qc) code"
    r"|qc|qa|(?<!air )(?<!water )quality|validity|valid)"
)
_MENTIONS_STATUS = re.compile("status|flag|q[ac]|quality|valid|unit", re.IGNORECASE)
_BARE = re.compile(rf"{_STATUS}(?: \d+)?|units?")  # pandas numbers a name that repeats
_AFTER, _BEFORE = re.compile(rf"(.+?) {_STATUS}"), re.compile(rf"{_STATUS} (.+)")


def status_columns(names: list[str]) -> list[int]:
    """Named like "status", or like "s0-status" beside a column whose name starts with "s0"."""
    if not _MENTIONS_STATUS.search("\n".join(names)):
        return []
    words = [" ".join(re.findall(r"[^\W_]+", plain_name(name))) for name in names]
    others = {name for name in words if not _AFTER.fullmatch(name)}
    starts = {" ".join(w[: i + 1]) for w in map(str.split, others) for i in range(len(w))}

    def is_status(name: str) -> bool:
        after, before = _AFTER.fullmatch(name), _BEFORE.fullmatch(name)
        of_another = (after and after[1] in starts) or (before and before[1] in others)
        return bool(_BARE.fullmatch(name) or of_another)

    return [column for column, name in enumerate(words) if is_status(name)]


def matching_columns(names: list[str], pattern: str) -> list[int]:
    """A name as it stands comes first, since it may hold brackets."""
    pattern = cell_text(pattern)
    exact = [column for column, name in enumerate(names) if name == pattern]
    folded = pattern.casefold()
    return exact or [c for c, name in enumerate(names) if fnmatchcase(name.casefold(), folded)]


def check_patterns(sheets: list[Sheet], patterns: Sequence[str]) -> None:
    for pattern in patterns:
        if not any(matching_columns(sheet.names, pattern) for sheet in sheets):
            raise VipfastError(
                f"--drop {pattern!r} matches no column; there are {some(sheets[0].names, 12)}"
            )


def without_dropped(sheet: Sheet, patterns: Sequence[str]) -> Sheet:
    dropped = {column for pattern in patterns for column in matching_columns(sheet.names, pattern)}
    if len(dropped) == len(sheet.names):
        raise VipfastError(f"--drop leaves no column of {sheet.source}")
    return _Subset(sheet, dropped) if dropped else sheet


class _Subset:
    def __init__(self, whole: Sheet, dropped: set[int]) -> None:
        self.whole, self.source = whole, whole.source
        self.columns = [column for column in range(len(whole.names)) if column not in dropped]
        self.names = [whole.names[column] for column in self.columns]

    def sample(self, column: int) -> list[str]:
        return self.whole.sample(self.columns[column])

    def has_more_rows_than(self, count: int) -> bool:
        return self.whole.has_more_rows_than(count)

    def load(self, labels: Sequence[int], numbers: Sequence[int]) -> Columns:
        loaded = self.whole.load(*([self.columns[c] for c in part] for part in (labels, numbers)))
        return replace(loaded, labels={c: loaded.labels[self.columns[c]] for c in labels})
