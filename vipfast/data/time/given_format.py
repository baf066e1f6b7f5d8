"""Times in a layout that the user spells out, as for `datetime.strptime`."""

import re
from datetime import datetime, timedelta

import pandas as pd

from vipfast.data.time import grammar
from vipfast.errors import VipfastError

_EXAMPLE = datetime.fromisoformat("2024-03-21 08:05+00:00")


def check_format(layout: str) -> None:
    named = set(re.findall("%(.)", layout))
    has_day = named & set("jcx") or (named & set("mbB") and "d" in named) or named & set("UWV")
    if not (named & set("YyGcx") and has_day):
        raise VipfastError(
            f"the time format {layout!r} needs a year, a month and a day, as in '%d.%m.%Y %H:%M'"
        )
    if "%Z" in layout[:-2]:
        raise VipfastError("%Z can only end a time format")
    if "I" in named and "p" not in named:
        raise VipfastError("%I in a time format needs %p, for AM or PM; %H counts 24 hours")
    try:
        datetime.strptime(_EXAMPLE.strftime(layout), layout)
    except (ValueError, re.error) as error:
        raise VipfastError(f"cannot use the time format {layout!r}: {error}") from None


def has_clock(layout: str) -> bool:
    return bool(re.search("%[HIcX]", layout))


def in_format(cell: str, layout: str) -> str | None:
    """The same time in ISO 8601, or None if `cell` has another layout."""
    zone = ""
    if layout.endswith("%Z") and (match := re.fullmatch(r"(.*?) ?([A-Za-z_/]+)", cell)):
        layout, cell, zone = layout[:-2].rstrip(), match[1], f" {match[2]}"
    next_day = re.sub(r"(?<=[ T])24(?=[:.h]?00\b)", "00", cell)
    for text, days in ((cell, 0), (next_day, 1)):
        try:
            return (datetime.strptime(text, layout) + timedelta(days)).isoformat(" ") + zone
        except (ValueError, OverflowError):
            continue
    return None


def rewritten(cells: pd.Index, layout: str) -> pd.Index:
    """In ISO 8601. Blanks and notes stay as they are."""
    found = [in_format(cell, layout) for cell in cells]
    others = cells[[text is None for text in found]]
    wrong = others if len(others) == len(cells) else others[grammar.could_be_times(others)]
    if len(wrong):
        raise VipfastError(f"the time {wrong[0]!r} does not match --time-format {layout!r}")
    return pd.Index([text or cell for text, cell in zip(found, cells, strict=True)], dtype="str")
