"""`vipfast.read`: its keywords, checked and typed."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from vipfast.baked.reading import OPTIONS, ROLES, ReadingRecord, as_one_text
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError
from vipfast.files import PathLike
from vipfast.host.installation import needing_full_install

if TYPE_CHECKING:
    import pandas as pd

    from vipfast.data.formats import Source


def read(
    source: Source,
    graph: Any = None,
    coords: PathLike | pd.DataFrame | None = None,
    start: Any = None,
    freq: Any = None,
    missing: float | str | Iterable[float | str] = (),
    **options: Any,
) -> Readings:
    """Read a survey. Whatever is repaired on the way gives a `VipfastWarning`.

    Args:
        source: a file, several files that make one set, or a DataFrame. A table is wide, with a
            column for each location, or long, with a row for each time and location. Its columns
            may also be times: of the day, with a row for each location and day, or in full.
        graph: an edge list, a matrix or coordinates, as a file, a DataFrame or an array.
        coords: a table of ids, latitudes and longitudes.
    """
    with needing_full_install():
        from vipfast.data.survey import read_survey

    given = typed_options(options | {"start": start, "freq": freq, "missing": missing})
    return read_survey(source, ReadingRecord(**given), graph, coords)


def _show_options() -> None:
    """List each option in `read`'s signature and docstring, for `help` and for completion."""
    signature = inspect.signature(read)
    *first, _ = signature.parameters.values()
    kind = inspect.Parameter.KEYWORD_ONLY
    names = [name for name in OPTIONS if name not in signature.parameters]
    more = [inspect.Parameter(x, kind, default=() if x == "drop" else None) for x in names]
    vars(read)["__signature__"] = signature.replace(parameters=[*first, *more])
    lines = [f"    {name}: {option.about}." for name, option in OPTIONS.items()]
    read.__doc__ = "\n".join([inspect.getdoc(read) or "", *lines])


_show_options()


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
