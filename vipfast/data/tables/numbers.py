"""Numbers as people write them: either decimal mark, thousands marks, and words for "missing"."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from vipfast.data.notes import understood
from vipfast.data.tables.cells import MISSING_WORDS
from vipfast.errors import VipfastError

_MARKS = ".,"
_EITHER_WAY = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_ENOUGH_GROUPED = 4  # numbers with three digits after the mark and none with fewer: not chance


def _tidy(cells: Iterable[str]) -> pd.Series:
    text = pd.Series(cells, dtype="str").fillna("").str.normalize("NFKC").str.strip(" \t\0")
    text = text.str.replace("^[\u2212\u2013]([0-9.,])", r"-\1", regex=True)
    text = text.str.replace(r"^\(([0-9][0-9., ]*)\)$", r"-\1", regex=True)
    text = text.str.replace(r"^([0-9][0-9., ]*)-$", r"-\1", regex=True)
    spaced = text.str.fullmatch("[-+]?[0-9]{1,3}([ '\u2019][0-9]{3})+([.,][0-9]*)?")
    return text.mask(spaced, text.str.replace("[ '\u2019]", "", regex=True))


def _proofs(text: pd.Series) -> NDArray[np.bool_]:
    """(2, cells): the numbers that make sense only with a decimal point, or only with a comma."""
    proofs = []
    for mark, other in (".,", ",."):
        fraction = text.str.fullmatch(rf"[-+]?[0-9{other}]*\{mark}[0-9]+([eE][-+]?[0-9]+)?")
        grouped = text.str.fullmatch(rf"[-+]?[0-9]{{1,3}}(\{other}[0-9]{{3}}){{2,}}")
        proofs.append((fraction & ~text.str.fullmatch(_EITHER_WAY)) | grouped)
    return np.array(proofs, bool)


def proven_decimal(cells: Iterable[str]) -> str | None:
    counts = _proofs(_tidy(cells)).sum(axis=1)
    return _MARKS[counts.argmax()] if counts.any() else None


def _decimal_marks(text: pd.Series, codes: NDArray[np.int64], usual: str | None) -> list[str]:
    """Each column's, from its own numbers or else from the other columns'."""
    counts = _proofs(text)[:, codes].sum(axis=1)
    overall = _MARKS[counts.sum(axis=1).argmax()] if counts.any() else None
    marks = [_MARKS[own.argmax()] if own.any() else overall for own in counts.T]
    if overall or not (unclear := text.str.fullmatch(_EITHER_WAY).to_numpy(bool)).any():
        return [mark or "." for mark in marks]
    example = text[unclear].iloc[0]
    mark = example[-4]
    # Whole numbers below a thousand among them, and never one or two decimals, mean thousands.
    mixed = text.str.fullmatch(r"[-+]?[1-9][0-9]{0,2}").to_numpy(bool)[codes].any(axis=0)
    grouped = codes[:, mixed][unclear[codes[:, mixed]]]
    if mark == usual or len(np.unique(grouped)) >= _ENOUGH_GROUPED:
        return [mark if mark == usual else _MARKS.replace(mark, "")] * len(marks)
    raise VipfastError(
        f"the mark in {example!r} could be a decimal mark or a thousands mark; give the file's "
        "decimal mark with --decimal"
    )


def parse_table(
    cells: ArrayLike, decimal: str | None, usual_decimal: str | None
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """As `parse_numbers`, for rows of text. `usual_decimal` is what the kind of file suggests."""
    table = np.asarray(cells, object)
    codes, distinct = pd.factorize(table.ravel())
    return parse_coded(codes.reshape(table.shape), distinct, decimal, usual_decimal)


def parse_coded(
    codes: NDArray[np.int64],
    distinct: Iterable[str],
    decimal: str | None,
    usual_decimal: str | None,
    missing_words: Iterable[str] = (),
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The same for a table given as positions in a list of its distinct cells."""
    if decimal:
        marks = np.array([decimal] * codes.shape[1])
    else:
        marks = np.array(_decimal_marks(_tidy(distinct), codes, usual_decimal))
    values, bad = np.empty(codes.shape), np.empty(codes.shape, bool)
    for mark in np.unique(marks).tolist():
        understood(decimal_mark=mark)
        columns = marks == mark
        values[:, columns], bad[:, columns] = (
            x[codes[:, columns]] for x in parse_numbers(distinct, mark, missing_words)
        )
    return values, bad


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
