"""A table with a header, whose columns are loaded as labels or as numbers on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.options import ReadOptions, as_names
from vipfast.data.tables.cells import cell_text, plain_name, unescape_cell
from vipfast.data.tables.numbers import parse_coded
from vipfast.errors import VipfastError, some

SAMPLE_ROWS, SAMPLE_CELLS = 200, 200_000


@dataclass(frozen=True)
class Labels:
    """A column as its distinct values, and which of them each row holds."""

    codes: NDArray[np.int32]
    values: pd.Index  # of text, or of times if the file stores them as times

    @staticmethod
    def of(codes: NDArray[np.integer], values: pd.Index) -> "Labels":
        """Values that differ only in padding become one."""
        if (times := _as_times(values)) is not None:
            return Labels(codes.astype(np.int32, copy=False), times)
        tidied = pd.Index([unescape_cell(cell_text(value)) for value in values], dtype="str")
        merged, text = pd.factorize(tidied)
        return Labels(merged.astype(np.int32)[codes], text)

    def rows(self, keep: NDArray[np.bool_]) -> "Labels":
        """Values that no row holds any more are dropped."""
        codes, used = pd.factorize(self.codes[keep])
        return Labels(codes.astype(np.int32), self.values[used])

    def texts(self) -> pd.Index:
        return self.values.astype("str").fillna("")

    def renamed(self, texts: pd.Index) -> "Labels":
        return Labels.of(self.codes, texts)

    def repeated(self, times: int) -> "Labels":
        return Labels(self.codes.repeat(times), self.values) if times > 1 else self


def _as_times(values: pd.Index) -> pd.DatetimeIndex | None:
    """As text, times that Arrow or Python objects hold would lose the name of their zone."""
    if isinstance(values, pd.DatetimeIndex):
        return values
    if values.dtype.kind == "M" or values.dtype == object:
        inferred = pd.Index(values.dropna().tolist())
        if isinstance(inferred, pd.DatetimeIndex) and inferred.tz is not None:
            return pd.DatetimeIndex([None if pd.isna(v) else v for v in values], tz=inferred.tz)
    return None


def combined(parts: list[Labels], join: Callable[..., str]) -> Labels:
    """One text for each distinct combination of the parts' values."""
    codes = np.zeros(len(parts[0].codes), np.int64)
    chosen: list[NDArray[np.object_]] = []
    for part in parts:
        codes, pairs = pd.factorize(codes * len(part.values) + part.codes)
        earlier, own = np.divmod(pairs, max(len(part.values), 1))
        chosen = [*(texts[earlier] for texts in chosen), part.texts().to_numpy(object)[own]]
    texts = pd.Index([join(*cells) for cells in zip(*chosen, strict=True)], dtype="str")
    return Labels(codes.astype(np.int32), texts)


@dataclass(frozen=True)
class Columns:
    """What `Sheet.load` returns: the label columns by position, and the others as one array."""

    labels: dict[int, Labels]
    numbers: NDArray[np.float32]  # (rows, columns), the caller's to change
    # Cells that are not numbers, as (row, message). They matter only in rows that are kept.
    faults: Sequence[tuple[int, str]] = ()


class Sheet(Protocol):
    """One table of any format. `source` names it in messages, and `names` is its header."""

    source: str
    names: list[str]

    def sample(self, column: int) -> list[str]:
        """The column's first few cells as text, or nothing if it is stored as numbers."""

    def load(self, labels: Sequence[int], numbers: Sequence[int]) -> Columns: ...

    def has_more_rows_than(self, count: int) -> bool:
        """Without loading them."""


def file_name(sheet: Sheet) -> str:
    return PurePath(sheet.source.removesuffix(".gz")).stem


def column_named(sheet: Sheet, name: str) -> int | None:
    """An exact match, or else the only match that ignores case and spacing."""
    if (exact := cell_text(name)) in sheet.names:
        return sheet.names.index(exact)
    loose = [i for i, other in enumerate(sheet.names) if plain_name(other) == plain_name(exact)]
    return loose[0] if len(loose) == 1 else None


def required_column(sheet: Sheet, name: str, option: str) -> int:
    if (column := column_named(sheet, name)) is None:
        raise VipfastError(
            f"{sheet.source} has no column {name!r} for {option}; it has {some(sheet.names, 12)}"
        )
    return column


def required_columns(sheet: Sheet, names: str, option: str) -> list[int]:
    """One column, or else several with commas between."""
    listed = [names] if column_named(sheet, names) is not None else as_names(names)
    return [required_column(sheet, name, option) for name in listed]


def has_columns(sheet: Sheet, names: str) -> bool:
    choices = ([names], as_names(names))
    return any(all(column_named(sheet, name) is not None for name in each) for each in choices)


class FrameSheet:
    """A `Sheet` that is already in memory."""

    def __init__(
        self,
        frame: pd.DataFrame,
        source: str,
        options: ReadOptions,
        usual_decimal: str | None = ".",
    ) -> None:
        if isinstance(frame.columns, pd.MultiIndex):
            raise VipfastError(
                f"{source} has several levels of column names; keep the one with the ids"
            )
        self.frame, self.source = frame, source
        self.options, self.usual_decimal = options, usual_decimal
        self.names = [cell_text(name) for name in frame.columns]
        self.typed = np.array([dtype.kind in "fiub" for dtype in frame.dtypes], bool)

    def sample(self, column: int) -> list[str]:
        if self.typed[column]:
            return []
        return list(map(cell_text, self._first_cells[column]))

    @cached_property
    def _first_cells(self) -> dict[int, NDArray[np.object_]]:
        """Taken together, since pandas is slow to hand out one column of many."""
        rows = min(SAMPLE_ROWS, max(SAMPLE_CELLS // len(self.names), 4))
        columns = np.flatnonzero(~self.typed)
        cells = self.frame.iloc[:rows, columns].astype(object).to_numpy()
        return dict(zip(columns.tolist(), cells.T, strict=True))

    def has_more_rows_than(self, count: int) -> bool:
        return len(self.frame) > count

    def load(self, labels: Sequence[int], numbers: Sequence[int]) -> Columns:
        try:
            found = {
                i: Labels.of(*pd.factorize(self.frame.iloc[:, i], use_na_sentinel=False))
                for i in labels
            }
        except TypeError:
            raise VipfastError(
                f"{self.source} has a column of lists or other nested values"
            ) from None
        wanted = np.array(numbers, int)
        values, typed = np.empty((len(self.frame), len(wanted)), np.float32), self.typed[wanted]
        with np.errstate(over="ignore"):
            numeric = self.frame.iloc[:, wanted[typed]]
            values[:, typed] = numeric.to_numpy(np.float32, na_value=np.nan)
            if typed.all():
                return Columns(found, values)
            values[:, ~typed], faults = self._parse(wanted[~typed])
        return Columns(found, values, faults)

    def _parse(
        self, columns: NDArray[np.int64]
    ) -> tuple[NDArray[np.float64], list[tuple[int, str]]]:
        wanted = self.frame.iloc[:, columns]
        if (wanted.dtypes == np.dtype(object)).all():
            stacked = pd.Series(wanted.to_numpy().T.ravel(), dtype=object).astype("str")
        else:
            stacked = pd.concat([cells.astype("str") for _, cells in wanted.items()])
        codes, cells = pd.factorize(stacked.fillna(""))
        codes = codes.reshape(len(columns), -1).T
        options = self.options
        marks = options.decimal, self.usual_decimal
        numbers, bad = parse_coded(codes, cells, *marks, options.missing_words)
        faults = []
        for row in np.flatnonzero(bad.any(axis=1)):
            column = bad[row].argmax()
            name, cell = self.names[columns[column]], cells[codes[row, column]]
            faults.append((int(row), f"column {name!r} holds {cell!r}"))
        return numbers, faults
