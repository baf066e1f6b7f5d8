"""A text table through Arrow. Whatever that refuses is read cell by cell."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from vipfast.data import limits
from vipfast.data.formats.delimited import DelimitedFile, Head
from vipfast.data.notes import understood
from vipfast.data.tables.cells import MISSING_WORDS
from vipfast.data.tables.numbers import proven_decimal
from vipfast.data.tables.sheet import Columns, FrameSheet, Labels, Sheet
from vipfast.data.time.grammar import looks_like_date
from vipfast.errors import VipfastError

_NO_DECIMAL_MARK = "_"  # makes Arrow refuse fractions, when nothing has shown which mark is used
_SPACED_QUOTES = r'^ +"(.*)" *$'  # Arrow takes a quote after a space for text
_FEW_ROWS = 100  # pandas takes as long over each of Arrow's columns as Python over so many cells
_TEXT_CELL_BYTES, _PYTHON_CELL_BYTES = 30, 70  # of memory, at least


class ArrowSheet:
    def __init__(self, file: DelimitedFile, head: Head) -> None:
        self.file, self.source, self.head = file, file.source, head
        self.names, self.rows, self.first_row, self.top_bytes = head

    def sample(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    @cached_property
    def _most_rows(self) -> float:
        """Quick, and far too many if later rows are longer than the first."""
        sampled = sum(len(cell) + 1 for row in self.rows for cell in row)
        return self.file.text.size() * len(self.rows) / max(sampled, 1) if sampled else math.inf

    @cached_property
    def _lines(self) -> int:
        return self.file.text.count_lines()

    def has_more_rows_than(self, count: int) -> bool:
        return self._most_rows > count and self._lines > count + self.first_row

    def _check_memory(self, cell_bytes: int, columns: int) -> None:
        row_bytes = limits.ROW_BYTES + cell_bytes * columns
        if not limits.fits_in_memory(self._most_rows * row_bytes):
            limits.check_memory(self._lines, self._lines * row_bytes, self.source)

    def load(self, labels: Sequence[int], numbers: Sequence[int]) -> Columns:
        self._check_memory(limits.NUMBER_BYTES, len(numbers))
        try:
            if labels or numbers:
                return self._load_regular(labels, numbers)
        except pa.ArrowInvalid:
            pass
        return self._cell_by_cell.load(labels, numbers)

    @cached_property
    def _cell_by_cell(self) -> Sheet:
        file = self.file
        self._check_memory(_TEXT_CELL_BYTES, len(self.names))
        if self._most_rows < _FEW_ROWS < len(self.names):
            return file.sheet_in_memory(self.head)
        try:
            table = self._arrow_table(dict.fromkeys(range(len(self.names)), pa.string()), ".", [])
            frame = pa.table([_unquoted(c) for c in table.columns], table.column_names).to_pandas()
        except pa.ArrowInvalid:
            self._check_memory(_PYTHON_CELL_BYTES, len(self.names))
            return file.sheet_in_memory(self.head)
        named = frame.set_axis(self.names, axis=1)
        return FrameSheet(named, self.source, file.options, file.usual_decimal)

    def _load_regular(self, labels: Sequence[int], numbers: Sequence[int]) -> Columns:
        file = self.file
        if set(labels) & set(numbers):
            raise VipfastError("one column cannot hold both the readings and their times or ids")
        cells = {cell for column in numbers[:2000] for cell in self.sample(column)}
        decimal = file.options.decimal or proven_decimal(list(cells)) or file.usual_decimal
        words = {form(w) for w in MISSING_WORDS for form in (str, str.upper, str.title)} | {"NaN"}
        types = dict.fromkeys(labels, pa.dictionary(pa.int32(), pa.string()))
        types |= dict.fromkeys(numbers, pa.float32())
        nulls = [*words, *file.options.missing_words]
        table = self._arrow_table(types, decimal or _NO_DECIMAL_MARK, nulls)
        if decimal and numbers:
            understood(decimal_mark=decimal)
        found = {}
        for column in labels:
            array = table[str(column)].combine_chunks()
            distinct = len(array.dictionary)
            limits.check_memory(len(array), distinct * 2 * _PYTHON_CELL_BYTES, self.source)
            texts = pd.Index(_unquoted(array.dictionary).to_pylist())
            found[column] = Labels.of(array.indices.to_numpy(), texts)
        limits.check_shape(table.num_rows, len(numbers), self.source)
        values = np.empty((table.num_rows, len(numbers)), np.float32)
        batches = table.select([str(column) for column in numbers]).to_batches() if numbers else []
        del table
        # From the end, releasing each batch, so that the table and the array are never both whole.
        end = len(values)
        while batches:
            batch = batches.pop()
            if batch.num_rows:
                tensor = batch.to_tensor(null_to_nan=True, row_major=False)
                values[end - batch.num_rows : end] = tensor.to_numpy()
            end -= batch.num_rows
            pa.default_memory_pool().release_unused()
        return Columns(found, values)

    def _arrow_table(self, types: dict[int, Any], decimal: str, nulls: list[str]) -> Any:
        with self.file.text.open() as file:
            marked = file.read(3) == b"\xef\xbb\xbf"
            file.seek(self.top_bytes + 3 * marked)
            block_size = min(max(1 << 22, 2048 * len(self.names)), 1 << 27)
            numbered = [str(column) for column in range(len(self.names))]
            read = arrow_csv.ReadOptions(column_names=numbered, block_size=block_size)
            parse = arrow_csv.ParseOptions(
                delimiter=self.file.separator, invalid_row_handler=_skip_notes
            )
            convert = arrow_csv.ConvertOptions(
                column_types={str(column): kind for column, kind in types.items()},
                include_columns=[str(column) for column in types],
                null_values=nulls,
                decimal_point=decimal,
            )
            return arrow_csv.read_csv(file, read, parse, convert)


def _unquoted(cells: Any) -> Any:
    if not compute.any(compute.starts_with(cells, " ")).as_py():
        return cells
    inner = compute.replace_substring_regex(cells, _SPACED_QUOTES, r"\1")
    quoted = compute.match_substring_regex(cells, _SPACED_QUOTES)
    return compute.if_else(quoted, compute.replace_substring(inner, '""', '"'), cells)


def _skip_notes(row: Any) -> str:
    """A lone cell without a date, such as a source line, is no row of the table."""
    text = row.text.strip()
    if row.actual_columns != 1 or text[:1].isdigit() or text.count('"') % 2:
        return "error"
    return "error" if looks_like_date(text) else "skip"
