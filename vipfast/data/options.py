"""From the keywords of `read`, or a command's flags, to the fields of `ReadOptions`."""

import csv
import io
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

import numpy as np

from vipfast.baked.reading import OPTIONS, ROLES
from vipfast.errors import VipfastError


def typed_options(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords that were given, checked, as the fields of `ReadOptions`."""
    if unknown := keywords.keys() - OPTIONS.keys():
        raise TypeError(f"read() got an unexpected keyword argument {min(unknown)!r}")
    given = {name: _typed(name, value) for name, value in keywords.items() if value is not None}
    if not set(given.get("roles", {}).values()) <= set(ROLES):
        raise VipfastError(f"a role is one of {', '.join(ROLES)}; see also --time and --id")
    return given | (_split_missing(given["missing"]) if "missing" in given else {})


def _typed(name: str, value: Any) -> Any:
    form, choices = OPTIONS[name].form, OPTIONS[name].choices
    if choices and value not in choices:
        raise VipfastError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
    if form in ("pairs", "filters"):
        if not isinstance(value, Mapping):
            raise VipfastError(f"{name} must map columns to values, not {value!r}")
        return {
            str(key): list(map(str, item)) if form == "filters" and is_listed(item) else str(item)
            for key, item in value.items()
        }
    if form == "number" and not isinstance(value, int | np.integer):
        raise VipfastError(f"{name} must be a whole number, not {value!r}")
    if form in ("number", "switch"):
        return int(value) if form == "number" else bool(value)
    if form == "list":
        return list(map(str, value if is_listed(value) else [value]))
    if form == "columns" and is_listed(value):
        return as_one_text(value)
    return value if isinstance(value, datetime) else str(getattr(value, "freqstr", value))


def _split_missing(missing: list[str]) -> dict[str, Any]:
    codes, words = set(), set()
    for entry in missing:
        try:
            codes.add(float(entry))
        except ValueError:
            words.add(entry.strip())
    finite = sorted(code for code in codes if abs(code) <= np.finfo(np.float32).max)
    return {"missing": tuple(finite), "missing_words": tuple(sorted(words - {"None"}))}


def is_listed(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


def as_one_text(names: Iterable[Any]) -> str | None:
    """Join several columns' names with commas, quoted as in CSV."""
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(names)
    return text.getvalue() or None
