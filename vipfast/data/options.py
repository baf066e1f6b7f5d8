"""The keywords of `read` that say how to understand a table. A model remembers them."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from vipfast.errors import VipfastError

ROLES = ("reading", "sum", "flag", "key", "calendar", "detail")


@dataclass(frozen=True)
class ReadOptions:
    """`read` describes each field. Its `missing` is split here into numbers and words."""

    start: Any = None
    freq: Any = None
    missing: tuple[float, ...] = ()
    missing_words: tuple[str, ...] = ()
    time: str | None = None
    id: str | None = None
    value: str | None = None
    where: Mapping[str, Any] = field(default_factory=dict)
    channel: int | None = None
    timezone: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    time_format: str | None = None
    drop: Sequence[str] = ()
    rename: Mapping[str, str] = field(default_factory=dict)
    repeats: str = "mean"
    roles: Mapping[str, str] = field(default_factory=dict)
    # The rest are no keywords. They hold what a survey showed, for its model's feeds.
    yearfirst: bool | None = None
    numbering: tuple[str, int, int] | None = None
    named_by_file: bool = False
    stamped_at_end: bool | None = None  # None if the times must show it
    is_live: bool = False  # a forecast goes on without a bad cell, where a survey is refused

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise VipfastError(f"decimal must be '.' or ',', not {self.decimal!r}")
        for name in ("where", "rename", "roles"):
            if not isinstance(given := getattr(self, name), Mapping):
                raise VipfastError(f"{name} must map columns to values, not {given!r}")
            if name != "where":
                object.__setattr__(self, name, {str(k): str(v) for k, v in given.items()})
        if self.repeats not in ("mean", "sum"):
            raise VipfastError(f"repeats must be 'mean' or 'sum', not {self.repeats!r}")
        if not set(self.roles.values()) <= set(ROLES):
            raise VipfastError(f"a role is one of {', '.join(ROLES)}; see also --time and --id")
        if not isinstance(self.channel, int | np.integer | None):
            raise VipfastError(f"channel must be a whole number, not {self.channel!r}")

    @property
    def date_order(self) -> Literal["dmy", "mdy", "ymd", "year last"] | None:
        if self.dayfirst is not None:
            return "dmy" if self.dayfirst else "mdy"
        return None if self.yearfirst is None else "ymd" if self.yearfirst else "year last"


def is_listed(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


def as_one_text(names: Any) -> str | None:
    """A column's name, or several with commas between them and quoted as in CSV."""
    if not isinstance(names, list | tuple):
        return None if names is None else str(names)
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(names)
    return text.getvalue() or None


def as_names(text: str) -> list[str]:
    return next(csv.reader([text.replace("\n", " ")], skipinitialspace=True)) or [""]


def split_missing(missing: Any) -> dict[str, Any]:
    """The `missing` and `missing_words` options, from one list of numbers and words."""
    codes, words = set(), set()
    for entry in missing if is_listed(missing) else [missing]:
        try:
            codes.add(float(entry))
        except (TypeError, ValueError):
            words.add(str(entry).strip())
    finite = sorted(code for code in codes if abs(code) <= np.finfo(np.float32).max)
    return {"missing": tuple(finite), "missing_words": tuple(sorted(words - {"None"}))}
