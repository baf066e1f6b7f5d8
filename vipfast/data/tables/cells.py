"""What a cell's text is: a name, a number, a time, or a word for "missing"."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

MISSING_WORDS = {
    *("", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "?", "*", "\\n", "<na>"),
    *("na", "n/a", "n.a.", "nan", "-nan", "nat", "nd", "n/d", "n.d.", "k.a."),
    *("null", "none", "nil"),
    *("missing", "undefined", "unknown", "nodata", "no data", "not available", "invalid"),
    *("#n/a", "#na", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"),
}
_NUMBER = re.compile(
    r"[-+(\u2212]?[.,]?\d[\d.,'\u2019\s]*(?:e[-+]?\d+)?[-)]?|[-+]?inf(?:inity)?", re.IGNORECASE
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_PADDING = " \t\r\n\0\u00a0\u202f\u3000\ufeff\u200b"


def looks_like_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def cell_text(cell: Any) -> str:
    """A cell as a name: trimmed, with accents composed, and 1001.0 from a typed file as 1001."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.strip(_PADDING))
    if isinstance(cell, bytes):
        return cell_text(cell.decode(errors="backslashreplace"))
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    return str(int(cell)) if pd.api.types.is_float(cell) and cell.is_integer() else str(cell)


def plain_name(name: str) -> str:
    """For matching a column's name, whatever its case and spacing."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def first_named(names: Iterable[str], wanted: Iterable[str]) -> int | None:
    plain = [plain_name(name) for name in names]
    return next((plain.index(name) for name in wanted if name in plain), None)


def escape_cell(text: str) -> str:
    """Keep a spreadsheet from running `text` as a formula."""
    return f"'{text}" if text.lstrip("'").startswith(_FORMULA_STARTS) else text


def unescape_cell(text: str) -> str:
    escaped = text.startswith("'") and text.lstrip("'").startswith(_FORMULA_STARTS)
    return text[1:] if escaped else text
