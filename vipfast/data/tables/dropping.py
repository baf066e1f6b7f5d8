"""A sheet without the columns that `drop` names."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from vipfast.data.tables.cells import cell_text
from vipfast.data.tables.sheet import Columns, Sheet
from vipfast.errors import VipfastError, some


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
