"""What a cell's text is: a name, a number as people write it, or a word for "missing"."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.errors import VipfastError

MISSING_WORDS = {
    *("", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "?", "*", "\\n", "<na>"),
    *("na", "n/a", "n.a.", "nan", "-nan", "nat", "nd", "n/d", "n.d.", "k.a."),
    *("null", "none", "nil"),
    *("missing", "undefined", "unknown", "nodata", "no data", "not available", "invalid"),
    *("#n/a", "#na", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"),
}
_NUMBER = re.compile(
    r"[-+(\u2212<>]? ?[.,]?\d[\d.,'\u2019\s]*(?:e[-+]?\d+)?[-)]?|[-+]?inf(?:inity)?", re.IGNORECASE
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SPACES = dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F], " ")
_SPACES |= dict.fromkeys([0xAD, 0x200B, 0xFEFF], "")  # these are not seen at all
_NEGATIVE = re.compile(r"[\u2212\u2013]([\d.,].*)|\((\d[\d., ]*)\)|(\d[\d., ]*)-")
_SPACED = re.compile(r"[-+]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?")
_EITHER_WAY, _SMALL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}"), re.compile(r"[-+]?[1-9]\d{0,2}")
_ENOUGH_GROUPED = 4  # numbers with three digits after the mark and none with fewer: not chance
_OTHER = {".": ",", ",": "."}
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}(\{other}\d{{3}})+|\d+)(\{mark}\d*)?|\{mark}\d+)(e[-+]?\d+)?"
        r"|[-+]?inf(inity)?"
    )
    for mark, other in _OTHER.items()
}


def looks_like_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def cell_text(cell: Any) -> str:
    """Return a cell as a name: trimmed, with plain spaces and accents, and 1001.0 as 1001."""
    if isinstance(cell, str):
        plain = cell if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_SPACES))
        return plain.strip(" \t\r\n\0\u3000")
    if isinstance(cell, bytes):
        return cell_text(cell.decode(errors="backslashreplace"))
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    return str(int(cell)) if pd.api.types.is_float(cell) and cell.is_integer() else str(cell)


def plain_name(name: str) -> str:
    """Return a column's name without what its case and spacing add."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(folded.replace("_", " ").replace("-", " ").split())


def first_named(names: Iterable[str], wanted: Iterable[str]) -> int | None:
    plain = [plain_name(name) for name in names]
    return next((plain.index(name) for name in wanted if name in plain), None)


def mostly(test: Callable[[str], object], cells: list[str]) -> bool:
    present = Counter(filter(None, cells))
    return 2 * sum(count for cell, count in present.items() if test(cell)) > present.total()


def escape_cell(text: str) -> str:
    """Keep a spreadsheet from running `text` as a formula."""
    return f"'{text}" if text.lstrip("'").startswith(_FORMULA_STARTS) else text


def label_text(cell: Any) -> str:
    """Return `cell_text`, without what `escape_cell` added."""
    text = cell_text(cell)
    return text[1:] if text[:1] == "'" and text.lstrip("'").startswith(_FORMULA_STARTS) else text


class Numbers(NamedTuple):
    values: NDArray[np.float64]  # NaN where missing
    is_fault: NDArray[np.bool_]  # neither a number nor missing
    decimal: str | None  # if a cell showed it


def parse_table(rows: Sequence[Sequence[str]], decimal: str | None, usual: str | None) -> Numbers:
    table = np.asarray(rows, object)
    codes = np.arange(table.size).reshape(table.shape)
    return parse_numbers(codes, table.ravel().tolist(), decimal, usual)


def parse_numbers(
    codes: NDArray[np.integer],
    cells: list[Any],
    decimal: str | None,
    usual: str | None,
    missing_words: Iterable[str] = (),
    remembered: str | None = None,
) -> Numbers:
    """Parse a table that is given as positions in a list of cells.

    Without a `decimal` mark, the numbers show it. Where they do not, it is the `remembered` one,
    or else may be the `usual` one.
    """
    if not cells or ((decimal or remembered or usual) == "." and not missing_words):
        with suppress(ValueError):
            return Numbers(_plain_numbers(cells)[codes], np.zeros(codes.shape, bool), None)
    merged, distinct = pd.factorize(np.array(cells, object), use_na_sentinel=False)
    codes, texts = merged.astype(np.int32)[codes], list(map(_tidy, distinct))
    words = MISSING_WORDS | set(map(str.lower, missing_words))
    is_missing = np.array([text in words for text in texts], bool)
    ways = _both_ways(texts)
    ways[:, is_missing] = np.nan
    marks = [] if decimal else _proven_marks(ways, codes)
    marks = marks or [decimal or remembered or _likely_mark(texts, codes, usual)] * codes.shape[1]
    values = ways[np.array([mark == "," for mark in marks], int), codes]
    return Numbers(values, np.isnan(values) & ~is_missing[codes], next(iter(marks), None))


def _plain_numbers(cells: list[Any]) -> NDArray[np.float64]:
    """Parse text, or JSON's numbers and nulls, as Python does. Raise ValueError at any other."""
    with suppress(TypeError):  # not all are text
        if "_" in "".join(cells):  # which Python allows between digits
            raise ValueError
    filled = (np.nan if cell is None or cell == "" else cell for cell in cells)
    return np.fromiter(map(float, cells if all(cells) else filled), float, len(cells))


def _tidy(cell: Any) -> str:
    text = unicodedata.normalize("NFKC", str(cell)).strip(" \t\r\n\0").lower()
    if negative := _NEGATIVE.fullmatch(text):
        text = "-" + "".join(negative.groups(""))
    return re.sub("[ '\u2019]", "", text) if _SPACED.fullmatch(text) else text


def _both_ways(texts: list[str]) -> NDArray[np.float64]:
    """Return (2, texts): the numbers with a decimal point and with a decimal comma, or NaN."""

    def number(text: str, mark: str) -> float:
        is_number = _SPELLINGS[mark].fullmatch(text)
        return float(text.replace(_OTHER[mark], "").replace(",", ".")) if is_number else np.nan

    return np.array([[number(text, mark) for text in texts] for mark in _OTHER])


def proven_mark(cells: Iterable[str]) -> str | None:
    texts = list(map(_tidy, set(cells)))
    return next(iter(_proven_marks(_both_ways(texts), np.arange(len(texts))[:, None])), None)


def _proven_marks(ways: NDArray[np.float64], codes: NDArray[np.integer]) -> list[str | None]:
    """Return each column's mark, by the numbers there or elsewhere that only one mark can read."""
    proofs = (~np.isnan(ways) & np.isnan(ways[::-1]))[:, codes].sum(axis=1)
    columns = proofs.T if proofs.any() else []
    return [".,"[(own if own.any() else proofs.sum(axis=1)).argmax()] for own in columns]


def _likely_mark(texts: list[str], codes: NDArray[np.integer], usual: str | None) -> str | None:
    if not (unclear := np.array([bool(_EITHER_WAY.fullmatch(text)) for text in texts])).any():
        return None
    if (example := texts[unclear.argmax()])[-4] == usual:
        return usual
    # Whole numbers below a thousand among them, and never one or two decimals, mean thousands.
    mixed = codes[:, np.array([bool(_SMALL.fullmatch(text)) for text in texts])[codes].any(axis=0)]
    if len(np.unique(mixed[unclear[mixed]])) >= _ENOUGH_GROUPED:
        return _OTHER[example[-4]]
    raise VipfastError(
        f"the mark in {example!r} could be a decimal mark or a thousands mark; give the file's "
        "decimal mark with --decimal"
    )
