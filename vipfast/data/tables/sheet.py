"""A table with a header, whose columns are loaded as labels or as numbers on demand."""

import csv
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from itertools import chain, count, islice
from operator import itemgetter
from pathlib import PurePath
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.reading import ReadingRecord
from vipfast.data.limits import check_size
from vipfast.data.readings import repaired
from vipfast.data.tables.cells import cell_text, label_text, parse_numbers, plain_name
from vipfast.data.time import Written
from vipfast.data.time.grammar import could_be_time
from vipfast.errors import VipfastError, some

Names = tuple[str, ...]
Rows = list[list[str]]
Body = Callable[[], Iterable[Any]]
SAMPLE_ROWS, SAMPLE_CELLS = 200, 200_000
_HELD_CELLS = 1 << 18
_BATCH_ROWS = 256  # more lists at once would start Python's garbage collector
KEPT_HEADERS = 4  # a feed's header seldom changes, and may have 100,000 names


class NoRows(VipfastError):
    """A file holds no rows of readings."""


class Labels(NamedTuple):
    """A column as its distinct values, and which of them each row holds."""

    codes: NDArray[np.int32]
    values: Written

    @staticmethod
    def of(codes: NDArray[np.integer], values: Iterable[Any]) -> "Labels":
        """Make labels of any cells. Those that differ only in padding become one."""
        texts = list(map(label_text, values))
        if len(set(texts)) == len(texts):
            return Labels(codes.astype(np.int32, copy=False), texts)
        merged, distinct = pd.factorize(np.array(texts, object))
        return Labels(merged.astype(np.int32)[codes], list(distinct))

    @property
    def texts(self) -> list[str]:
        return self.values if isinstance(self.values, list) else list(map(cell_text, self.values))

    def marks(self, test: Callable[[str], object]) -> NDArray[np.bool_]:
        """Return whether each row's text passes a test."""
        return np.array(list(map(test, self.texts)), bool)[self.codes]

    def rows(self, keep: NDArray[np.bool_]) -> "Labels":
        """Return some rows, without the values that none of them holds."""
        codes, used = pd.factorize(self.codes[keep])
        values = self.values
        left = [values[i] for i in used.tolist()] if isinstance(values, list) else values[used]
        return Labels(codes.astype(np.int32), left)

    def repeated(self, times: int) -> "Labels":
        return Labels(self.codes.repeat(times), self.values) if times > 1 else self


def combined(parts: list[Labels], join: Callable[..., str]) -> Labels:
    """Return one text for each distinct combination of the parts' values."""
    codes = np.zeros(len(parts[0].codes), np.int64)
    chosen: list[NDArray[np.object_]] = []
    for part in parts:
        codes, pairs = pd.factorize(codes * len(part.values) + part.codes)
        earlier, own = np.divmod(pairs, max(len(part.values), 1))
        chosen = [*(texts[earlier] for texts in chosen), np.array(part.texts, object)[own]]
    return Labels(codes.astype(np.int32), [join(*cells) for cells in zip(*chosen, strict=True)])


@dataclass(frozen=True)
class Loaded:
    """What `Sheet.load` returns: the label columns in order, and the others as one array."""

    labels: list[Labels]
    numbers: NDArray[np.float32]  # (rows, columns), the caller's to change
    faults: dict[tuple[int, int], str] = field(default_factory=dict)  # each row's first non-number
    decimal: str | None = None  # if a number showed it


@lru_cache(KEPT_HEADERS)
def _tidy_names(cells: tuple[Any, ...], tidy: Callable[[Any], str]) -> Names:
    return tuple(map(tidy, cells))


class Sheet:
    """One table of any format. `source` names it in messages, and `names` is its header."""

    separator: str | None = None
    decimal: str | None = "."  # that its kind of file suggests
    stated_zone: str | None = None
    rows = 0  # about
    tidy = staticmethod(cell_text)

    def __init__(self, header: Iterable[Any], source: str, options: ReadingRecord) -> None:
        self.source, self.options = source, options
        self.names = self.all_names = _tidy_names(tuple(header), self.tidy)
        self.columns: Sequence[int] = range(len(self.names))
        self.samples: dict[int, list[str]] = {}

    def sample(self, column: int) -> list[str]:
        """Return the column's first few cells as text, or nothing if it is stored as numbers."""
        if (at := self.columns[column]) not in self.samples:
            self.samples[at] = list(map(cell_text, self._sample(at)))
        return self.samples[at]

    @property
    def sample_rows(self) -> int:
        return min(SAMPLE_ROWS, max(SAMPLE_CELLS // max(len(self.all_names), 1), 4))

    def load(self, labels: Sequence[int], numbers: Sequence[int] = ()) -> Loaded:
        if self.names is not self.all_names:
            labels, numbers = ([self.columns[c] for c in part] for part in (labels, numbers))
        check_size(self.rows, len(labels) + len(numbers), self.source, is_wide=False)
        return self._load(labels, numbers)

    def _sample(self, column: int) -> Iterable[Any]:
        raise NotImplementedError

    def _load(self, labels: Sequence[int], numbers: Sequence[int]) -> Loaded:
        raise NotImplementedError

    def _parse(self, labels: list[Labels], codes: NDArray[np.integer], cells: list[Any]) -> Loaded:
        options = self.options
        marks = options.decimal, self.decimal, options.missing_words, self.remembered_decimal
        found = parse_numbers(codes, cells, *marks)
        rows = np.flatnonzero(found.is_fault.any(axis=1)).tolist()
        firsts = [(row, int(found.is_fault[row].argmax())) for row in rows]
        faults = {at: str(cells[codes[at]]) for at in firsts}
        with np.errstate(over="ignore"):
            return Loaded(labels, found.values.astype(np.float32), faults, found.decimal)

    @property
    def remembered_decimal(self) -> str | None:
        """Return the survey's mark, if this file has the survey's separator."""
        schema = self.options.schema
        return schema.decimal if schema and schema.separator == self.separator else None

    def only(self, columns: Sequence[int]) -> Self:
        part = copy(self)
        part.columns = [self.columns[column] for column in columns]
        part.names = tuple(self.names[column] for column in columns)
        return part

    def without(self, patterns: Sequence[str]) -> Self:
        dropped = {column for pattern in patterns for column in matching(self.names, pattern)}
        if dropped and len(dropped) == len(self.names):
            raise VipfastError(f"--drop leaves no column of {self.source}")
        return self.only(sorted(set(range(len(self.names))) - dropped)) if dropped else self

    def kept_rows(self, filters: list[Labels]) -> NDArray[np.bool_] | np.bool_:
        """Return the rows that `where` keeps. `filters` are its columns, in its order."""
        keep: NDArray[np.bool_] | np.bool_ = np.True_
        for (name, wanted), labels in zip(self.options.where.items(), filters, strict=True):
            asked = set(map(cell_text, [wanted] if isinstance(wanted, str) else wanted))
            matches = labels.marks(asked.__contains__)
            if not matches.any():
                loose = {plain_name(text).removesuffix(".0") for text in asked}
                matches = np.isin([plain_name(x) for x in labels.texts], list(loose))[labels.codes]
            if len(matches) and not matches.any():
                raise VipfastError(
                    f"no row of {self.source} has {name}={' or '.join(asked)}; that column holds "
                    f"{some(labels.texts, 8)}"
                )
            keep = keep & matches
        return keep

    @property
    def file_name(self) -> str:
        return cell_text(PurePath(self.source.removesuffix(".gz")).stem)

    def column(self, name: str) -> int | None:
        """Return an exact match, or else the only match that ignores case and spacing."""
        if (exact := cell_text(name)) in self.names:
            return self.names.index(exact)
        plain = _plain_names(self.names)
        return plain.index(plain_name(exact)) if plain.count(plain_name(exact)) == 1 else None

    def listed(self, names: str) -> list[int | None]:
        """Return one column, or else several with commas between."""
        several = next(csv.reader([names.replace("\n", " ")], skipinitialspace=True)) or [""]
        return list(map(self.column, several if self.column(names) is None else [names]))

    def required(self, names: str, option: str) -> list[int]:
        if None in (columns := self.listed(names)):
            raise VipfastError(
                f"{self.source} has no column {names!r} for {option}; it has {some(self.names, 12)}"
            )
        return [column for column in columns if column is not None]


@lru_cache(KEPT_HEADERS)
def _plain_names(names: Names) -> Names:
    return tuple(map(plain_name, names))


@lru_cache(KEPT_HEADERS)
def matching(names: Names, pattern: str) -> list[int]:
    """Return the columns that match. A name as it stands comes first, as it may hold brackets."""
    exact, folded = cell_text(pattern), cell_text(pattern).casefold()
    found = [column for column, name in enumerate(names) if name == exact]
    return found or [c for c, name in enumerate(names) if fnmatchcase(name.casefold(), folded)]


def is_note(cell: str, width: int) -> bool:
    """Return whether a row's only cell is no part of the table, as a line on its source is not."""
    return width > 1 and not could_be_time(cell.strip())


class RowSheet(Sheet):
    """A table of text, or of JSON's cells. `body` gives its rows, anew each time."""

    def __init__(self, header: list[str], body: Body, source: str, options: ReadingRecord) -> None:
        super().__init__(header, source, options)
        self.body = body

    @cached_property
    def head(self) -> Rows:
        return list(islice(self.body(), self.sample_rows))

    def _sample(self, column: int) -> Iterable[Any]:
        return [row[column] if column < len(row) else "" for row in self.head]

    def _load(self, labels: Sequence[int], numbers: Sequence[int]) -> Loaded:
        found: list[dict[Any, int]] = [
            defaultdict(count().__next__) for _ in range(len(labels) + 1)
        ]
        codes, rows = [[np.empty(0, np.int32)] for _ in found], 0
        cells: list[Any] = []

        def add(part: int, more: Iterable[Any]) -> None:
            codes[part].append(np.fromiter(map(found[part].__getitem__, more), np.int32))

        for batch in self._even_batches():
            rows += len(batch)
            for part, column in enumerate(labels):
                add(part, map(itemgetter(column), batch))
            picked = map(itemgetter(*numbers), batch) if numbers else ()
            cells += chain.from_iterable(picked) if len(numbers) > 1 else picked
            if len(cells) > _HELD_CELLS:  # as codes, they take less memory and more time
                add(-1, cells)
                cells.clear()
        if found[-1]:
            add(-1, cells)
        *whole, at = map(np.concatenate, codes)
        texts = [Labels.of(*each) for each in zip(whole, found, strict=False)]
        at, cells = (
            (at, list(found[-1])) if found[-1] else (np.arange(len(cells), dtype="i4"), cells)
        )
        return self._parse(texts, at.reshape(rows, len(numbers)), cells)

    def _even_batches(self) -> Iterator[Rows]:
        """Yield rows as wide as the header, a batch at a time, so that few are held as text."""
        rows, width, count = iter(self.body()), len(self.all_names), 0
        while batch := list(islice(rows, min(_BATCH_ROWS, SAMPLE_CELLS // width + 1))):
            if set(map(len, batch)) != {width}:
                batch = [row for row in batch if row[1:] or (row and not is_note(row[0], width))]
                check_size(count := count + len(batch), width, self.source, is_wide=False)
                batch = [self._evened(row, width) for row in batch]
            yield from [batch] if batch else []

    def _evened(self, row: list[str], width: int) -> list[str]:
        if cell_text("".join(row[width:])) and not row[0].startswith("#"):
            raise VipfastError(
                f"the row of {self.source} that starts with {row[0]!r} has {len(row)} cells, and "
                f"the header has {width}; if numbers hold commas, quote them or use another "
                "separator"
            )
        if any(self.all_names[len(row) :]) and any(row[1:]):
            repaired("rows of {} are shorter than the header, and lack readings", self.source)
        return row[:width] + [""] * (width - len(row))


class FrameSheet(Sheet):
    """A DataFrame. Its index is the first column, if `with_index`."""

    def __init__(
        self, frame: pd.DataFrame, with_index: bool, source: str, options: ReadingRecord
    ) -> None:
        names = np.asarray(frame.columns, object).tolist()
        if frame.columns.inferred_type != "string":  # equal times may be in different zones
            names = list(map(cell_text, names))
        super().__init__([cell_text(frame.index.name)] * with_index + names, source, options)
        self.frame, self.rows, self.first = frame, len(frame), int(with_index)

    def _column(self, column: int) -> pd.Index | pd.Series:
        return self.frame.index if column < self.first else self.frame.iloc[:, column - self.first]

    def _sample(self, column: int) -> Iterable[Any]:
        if column >= self.first and self._is_typed[column - self.first]:
            return []
        cells = self._column(column).array[: self.sample_rows]
        if cells.dtype.kind in "fiub":
            return []
        return (cells.astype("str") if cells.dtype.kind == "M" else cells).tolist()

    @cached_property
    def _numbers(self) -> NDArray[Any] | None:
        """Return a short frame of numbers as one array, since pandas is slow to pick columns."""
        cells = self.frame.to_numpy() if self.rows <= SAMPLE_ROWS else None
        return cells if cells is not None and cells.dtype.kind in "fiu" else None

    @cached_property
    def _is_typed(self) -> NDArray[np.bool_]:
        if self._numbers is not None:
            return np.ones(self.frame.shape[1], bool)
        return np.array([dtype.kind in "fiub" for dtype in self.frame.dtypes], bool)

    def _labels(self, column: int) -> Labels:
        cells = self._column(column)
        if isinstance(cells, pd.DatetimeIndex) and cells.is_unique:
            return Labels(np.arange(len(cells), dtype=np.int32), cells)
        try:
            codes, values = pd.factorize(cells, use_na_sentinel=False)
        except TypeError:
            raise VipfastError(f"{self.source} has a column of nested values") from None
        # As text, times that Arrow or Python objects hold would lose the name of their zone.
        if not isinstance(values, pd.DatetimeIndex) and values.dtype.kind in "MO":
            times = pd.Index([pd.NaT if pd.isna(value) else value for value in values.tolist()])
            values = times if getattr(times, "tz", None) else values
        if isinstance(values, pd.DatetimeIndex):
            return Labels(codes.astype(np.int32), values)
        return Labels.of(codes, values.tolist())

    def _load(self, labels: Sequence[int], numbers: Sequence[int]) -> Loaded:
        found, at = list(map(self._labels, labels)), np.array(numbers, int) - self.first
        if at.min(initial=0) < 0:
            raise VipfastError(f"{self.source} has readings in its index; call reset_index first")
        frame, typed = self.frame, self._is_typed[at]
        if not len(at):
            return Loaded(found, np.empty((len(frame), 0), np.float32))
        with np.errstate(over="ignore"):
            if self._numbers is not None:
                return Loaded(found, self._numbers.take(at, axis=1).astype(np.float32, order="C"))
            values = frame.take(at[typed], axis=1).to_numpy(np.float32, True, np.nan)
        if typed.all():
            return Loaded(found, np.ascontiguousarray(values))
        text = frame.take(at[~typed], axis=1).astype("str").fillna("").to_numpy(object)
        codes, cells = np.zeros((len(frame), len(at)), np.int32), pd.factorize(text.ravel())
        codes[:, ~typed] = 1 + cells[0].reshape(text.shape)
        loaded = self._parse(found, codes, ["", *cells[1]])
        loaded.numbers[:, typed] = values
        return loaded
