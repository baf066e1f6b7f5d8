"""Numbers as people write them: either decimal mark, thousands marks, and words for "missing"."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.cells import MISSING_WORDS
from vipfast.errors import VipfastError

_ENOUGH_GROUPED = 4  # numbers with three digits after the mark and none with fewer: not chance


def _tidy(cells: Iterable[str]) -> pd.Series:
    text = pd.Series(cells, dtype="str").fillna("").str.normalize("NFKC").str.strip(" \t\0")
    text = text.str.replace("^[\u2212\u2013]([0-9.,])", r"-\1", regex=True)
    text = text.str.replace(r"^\(([0-9][0-9., ]*)\)$", r"-\1", regex=True)
    text = text.str.replace(r"^([0-9][0-9., ]*)-$", r"-\1", regex=True)
    spaced = text.str.fullmatch("[-+]?[0-9]{1,3}([ '\u2019][0-9]{3})+([.,][0-9]*)?")
    return text.mask(spaced, text.str.replace("[ '\u2019]", "", regex=True))


def proven_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some number can be read only one way."""
    text, proofs = _tidy(cells), {}
    for mark, other in (".,", ",."):
        fraction = text.str.fullmatch(rf"[-+]?[0-9{other}]*\{mark}[0-9]+([eE][-+]?[0-9]+)?")
        either_way = text.str.fullmatch(rf"[-+]?[1-9][0-9]{{0,2}}\{mark}[0-9]{{3}}")
        grouped = text.str.fullmatch(rf"[-+]?[0-9]{{1,3}}(\{other}[0-9]{{3}}){{2,}}")
        proofs[mark] = int(((fraction & ~either_way) | grouped).sum())
    return max(proofs, key=proofs.__getitem__) if any(proofs.values()) else None


def find_decimal(cells: Iterable[str], usual: str | None) -> str:
    """`usual` is what the file's kind suggests: a point with commas between cells, else nothing."""
    text = _tidy(cells)
    if proven := proven_decimal(text):
        return proven
    unclear = text[text.str.fullmatch(r"[-+]?[0-9]{1,3}[.,][0-9]{3}")]
    if unclear.empty:
        return "."
    mark = unclear.iloc[0][-4]
    if mark == usual or text.str.fullmatch(r"[-+]?[0-9]{4,}").any():
        return mark  # a file that groups its thousands groups them all
    if len(unclear) >= _ENOUGH_GROUPED and text.str.fullmatch(r"[-+]?[1-9][0-9]{0,2}").any():
        return "," if mark == "." else "."
    raise VipfastError(
        f"the mark in {unclear.iloc[0]!r} could be a decimal mark or a thousands mark; give the "
        "file's decimal mark with --decimal"
    )


def parse_numbers(
    cells: Iterable[str], decimal: str, missing_words: Iterable[str] = ()
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The numbers, NaN where missing, and which cells are neither a number nor missing."""
    text, group = _tidy(cells), "," if decimal == "." else "."
    missing = text.str.lower().isin(MISSING_WORDS | {word.lower() for word in missing_words})
    grouped = text.str.fullmatch(rf"[-+]?[1-9][0-9]{{0,2}}(\{group}[0-9]{{3}})+(\{decimal}[0-9]*)?")
    text = text.mask(grouped, text.str.replace(group, "", regex=False))
    digits = rf"([0-9]+(\{decimal}[0-9]*)?|\{decimal}[0-9]+)(e[-+]?[0-9]+)?"
    valid = text.str.fullmatch(rf"[-+]?({digits}|inf|infinity)", case=False)
    plain = text.str.replace(",", ".", regex=False).where(valid & ~missing, "nan")
    return np.array(plain.tolist(), np.float64), (~valid & ~missing).to_numpy()
