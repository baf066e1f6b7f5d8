"""CSV and its kin. Arrow reads a regular file; whatever it refuses is read cell by cell."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from vipfast.data import limits
from vipfast.data.formats.text import TextInMemory, Utf8Source
from vipfast.data.notes import repaired, understood
from vipfast.data.options import ReadOptions
from vipfast.data.tables.cells import MISSING_WORDS, cell_text, unescape_cell
from vipfast.data.tables.header import Rows, filled, find_header
from vipfast.data.tables.numbers import proven_decimal
from vipfast.data.tables.sheet import SAMPLE_CELLS, SAMPLE_ROWS, Columns, FrameSheet, Labels, Sheet
from vipfast.data.time.grammar import looks_like_date
from vipfast.errors import VipfastError

_SEPARATORS = "\t;|,"  # the comma last, since it may be a decimal mark
_LONGEST_LINE = 1 << 26
_SNIFF_CHARACTERS = 1 << 21
_NO_DECIMAL_MARK = "_"  # makes Arrow refuse fractions, when nothing has shown which mark is used
_SPACED_QUOTES = r'^ +"(.*)" *$'  # Arrow takes a quote after a space for text
_TEXT_CELL_BYTES, _PYTHON_CELL_BYTES = 30, 70  # of memory, at least


class DelimitedFile:
    """A text file with its encoding and separator found, to read as rows or as a `Sheet`."""

    def __init__(self, path: Path | TextInMemory, options: ReadOptions) -> None:
        self.source, self.options = str(path), options
        self.text = Utf8Source(path, options.encoding)
        self.separator = self._find_separator()
        self.usual_decimal = None if self.separator == ";" else "."

    def _lines(self) -> Iterator[str]:
        with io.TextIOWrapper(self.text.open(), "utf-8-sig", newline="") as file:
            while line := file.readline(_LONGEST_LINE):
                yield line

    def _find_separator(self) -> str:
        lines, size = [], 0
        for line in self._lines():
            if declared := re.fullmatch(r'"?sep=(.)"?\s*', line):
                return declared[1]
            lines.append(line)
            size += len(line)
            if len(lines) >= SAMPLE_ROWS or (size > _SNIFF_CHARACTERS and len(lines) > 8):
                break

        def rows_that_agree(mark: str) -> int:
            try:
                lengths = map(len, csv.reader(lines, delimiter=mark))
                widths = Counter(length for length in lengths if length > 1)
            except csv.Error:
                return 0
            return max(widths.values(), default=0)

        best = max(_SEPARATORS, key=rows_that_agree)
        return best if rows_that_agree(best) else ","

    def _rows(self) -> Iterator[tuple[list[str], int]]:
        """Each row, and how many lines have been read with it."""
        reader = csv.reader(self._lines(), delimiter=self.separator, skipinitialspace=True)
        try:
            for row in reader:
                blank = len(row) <= 2 and re.match(r"sep=|```", "".join(row))
                texts = [] if blank else [unescape_cell(cell_text(cell)) for cell in row]
                yield texts, reader.line_num
        except csv.Error as error:
            raise VipfastError(
                f"line {reader.line_num} of {self.source} is broken: {error}"
            ) from None

    def all_rows(self) -> Rows:
        return self.rows_from(0)

    def rows_from(self, first: int) -> Rows:
        return [row for row, _ in islice(self._rows(), first, None) if row]

    def sheet(self) -> Sheet:
        rows, ends, cells = [], [], 0
        for row, end in self._rows():
            rows.append(row)
            ends.append(end)
            cells += len(row)
            if len(rows) >= SAMPLE_ROWS or (cells > SAMPLE_CELLS and len(rows) > 8):
                break
        names, first = find_header(rows, self.source)
        understood(separator=self.separator.replace("\t", "tab"))
        # Excel writes tabs in any locale. A point is decimal, unless some numbers go without one.
        if self.separator == "\t" and any(cell.isdecimal() for row in rows[first:] for cell in row):
            self.usual_decimal = None
        limits.check_shape(1, len(names), self.source)
        top = sum(len(line.encode()) for line in islice(self._lines(), ends[first - 1]))
        return _DelimitedSheet(self, names, rows[first:], first, top)


class _DelimitedSheet:
    def __init__(
        self, file: DelimitedFile, names: list[str], sample: Rows, first_row: int, top_bytes: int
    ) -> None:
        self.file, self.source, self.names = file, file.source, names
        self.rows, self.first_row, self.top_bytes = sample, first_row, top_bytes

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
        try:
            table = self._arrow_table(dict.fromkeys(range(len(self.names)), pa.string()), ".", [])
            frame = pa.table([_unquoted(c) for c in table.columns], table.column_names).to_pandas()
        except pa.ArrowInvalid:
            self._check_memory(_PYTHON_CELL_BYTES, len(self.names))
            frame = _padded(file.rows_from(self.first_row), len(self.names), self.source)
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


def _padded(rows: Rows, width: int, source: str) -> pd.DataFrame:
    rows = [row for row in rows if len(row) > 1 or filled(row)]
    limits.check_shape(len(rows), width, source)
    for number, row in enumerate(rows, 1):
        if any(row[width:]) and not row[0].startswith("#"):
            raise VipfastError(
                f"row {number} of {source} has {len(row)} cells, and the header has {width}; if "
                "numbers hold commas, quote them or use another separator"
            )
    if short := sum(len(row) < width and filled(row) > 1 for row in rows):
        repaired(
            f"{short} rows of {source} are shorter than the header; their last cells count as "
            "missing"
        )
    even_rows = [row[:width] + [""] * (width - len(row)) for row in rows]
    return pd.DataFrame(even_rows, columns=range(width), dtype="str")


def sheet_from_rows(
    rows: Rows, source: str, options: ReadOptions, usual_decimal: str | None
) -> Sheet:
    names, first = find_header(rows[:SAMPLE_ROWS], source)
    frame = _padded(rows[first:], len(names), source).set_axis(names, axis=1)
    return FrameSheet(frame, source, options, usual_decimal)
