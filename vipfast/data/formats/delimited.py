"""CSV and its kin: finding the separator and the header, and reading cell by cell."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from vipfast.data import limits
from vipfast.data.formats.text import TextInMemory, Utf8Source
from vipfast.data.notes import repaired, understood
from vipfast.data.options import ReadOptions
from vipfast.data.tables.cells import cell_text, unescape_cell
from vipfast.data.tables.header import Rows, filled, find_header
from vipfast.data.tables.sheet import SAMPLE_CELLS, SAMPLE_ROWS, FrameSheet, Sheet
from vipfast.errors import VipfastError

SEPARATORS = "\t;|,"  # the comma last, since it may be a decimal mark
_LONGEST_LINE = 1 << 26
_SNIFF_CHARACTERS = 1 << 21


class Head(NamedTuple):
    names: list[str]
    sample: Rows  # the first rows under the header
    first_row: int
    top_bytes: int  # before that row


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

        best = max(SEPARATORS, key=rows_that_agree)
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

    def head(self) -> Head:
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
        return Head(names, rows[first:], first, top)

    def sheet_in_memory(self, head: Head) -> Sheet:
        frame = _padded(self.rows_from(head.first_row), len(head.names), self.source)
        named = frame.set_axis(head.names, axis=1)
        return FrameSheet(named, self.source, self.options, self.usual_decimal)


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
    return pd.DataFrame(even_rows, columns=range(width), dtype=object)


def sheet_from_rows(
    rows: Rows, source: str, options: ReadOptions, usual_decimal: str | None
) -> Sheet:
    names, first = find_header(rows[:SAMPLE_ROWS], source)
    frame = _padded(rows[first:], len(names), source).set_axis(names, axis=1)
    return FrameSheet(frame, source, options, usual_decimal)
