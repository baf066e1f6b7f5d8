"""CSV and its kin, in any encoding and perhaps in gzip."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np

from vipfast.baked.reading import ReadingRecord
from vipfast.data import limits
from vipfast.data.readings import repaired, understood
from vipfast.data.tables.cells import MISSING_WORDS, label_text, proven_mark
from vipfast.data.tables.header import find_header, is_plain_top
from vipfast.data.tables.sheet import (
    SAMPLE_CELLS,
    SAMPLE_ROWS,
    Labels,
    Loaded,
    Rows,
    RowSheet,
    is_note,
)
from vipfast.errors import VipfastError

FORMATS_READ = "vipfast reads CSV, gzipped CSV, JSON, xlsx, Parquet, npy, npz and pandas' HDF5"
_SEPARATORS = "\t;|,"  # the comma last, since it may be a decimal mark
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_CHUNK, _LARGE, _LONGEST_LINE = 1 << 22, 1 << 24, 1 << 26  # bytes
_FEW_ROWS = 1000  # Arrow takes as long to start
_OTHER_SCRIPT = re.compile(rb"([\x80-\xff][^\s,;]?){5}")  # a word that is all accents in cp1252
_NO_DECIMAL_MARK = "_"  # makes Arrow refuse fractions, when nothing has shown which mark is used


class Text:
    """A text table as UTF-8, with its separator. A file that is UTF-8 already stays on disk."""

    def __init__(self, content: Path | bytes, source: str, encoding: str | None) -> None:
        self.content, self.source = content, source
        with self.open() as file:
            if isinstance(content, Path) and file.read(2) == b"\x1f\x8b":
                self.content = _unpacked(content)
        if (quotes := self._quotes()) is None:
            with self.open() as file:
                self.content = _as_utf8(file.read(), source, encoding)
            quotes = self.content.count(b'"')
        with self.open() as file:
            self.size = file.seek(0, io.SEEK_END)
        with self.open_text() as file:  # the first lines, of which long ones need be only a few
            lines = islice(iter(partial(file.readline, _LONGEST_LINE), ""), SAMPLE_ROWS)
            self.head = [*islice(lines, 9)]
            self.head += islice(lines, 5 * SAMPLE_CELLS // max(map(len, self.head), default=1))
        self.separator = _separator(self.head)
        self.decimal = None if self.separator == ";" else "."
        if quotes % 2:  # one that opens a cell would swallow the rest of the file
            with self.open_text() as file:
                if "\n" in "".join(deque(self.reader(file), 1)[0][-1:]).strip():
                    raise VipfastError(f"{source} opens a quote that it never closes")
        understood(encoding="utf-8", separator=self.separator.replace("\t", "tab"))

    def open(self) -> BinaryIO:
        content = self.content
        return content.open("rb") if isinstance(content, Path) else io.BytesIO(content)

    def open_text(self) -> TextIO:
        return io.TextIOWrapper(self.open(), "utf-8-sig", newline="")

    def _quotes(self) -> int | None:
        """Count the quotes, unless the text is not UTF-8."""
        count, decoder = 0, codecs.getincrementaldecoder("utf-8")()
        with suppress(UnicodeDecodeError), self.open() as file:
            while (chunk := file.read(_CHUNK)) and b"\0" not in chunk[:64]:
                if decoder.getstate()[0] or not chunk.isascii():  # which is far quicker to check
                    decoder.decode(chunk)
                count += chunk.count(b'"') if b'"' in chunk else 0
            decoder.decode(b"", final=True)
            return None if chunk else count
        return None

    def reader(self, lines: Any) -> Any:
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=True)

    def rows(self) -> Rows:
        with self.open_text() as file:
            return [_tidied(row) for row in self.reader(file) if row]


def _unpacked(path: Path) -> bytes:
    packed, unpacked = path.stat().st_size, io.BytesIO()
    with path.open("rb") as raw, gzip.open(raw) as file:
        while unpacked.write(file.read(_CHUNK)):
            # Once a good part is read, it shows what the whole will come to.
            whole = 0.8 * packed / raw.tell() if unpacked.tell() > limits.SMALL_BYTES / 4 else 1
            limits.check_expansion(packed, unpacked.tell() * max(whole, 1), path)
    return unpacked.getvalue()


def _as_utf8(content: bytes, source: str, encoding: str | None) -> bytes:
    from charset_normalizer import from_bytes

    # Left to choose among all, it takes a few accents for UTF-16, or for no text at all.
    is_unicode = b"\0" in content[:4096]
    if encoding and not is_unicode:
        understood(encoding=encoding)
        return content.decode(encoding).encode()
    best = from_bytes(
        content, cp_isolation=_UNICODE if is_unicode else ["cp1252"], threshold=9
    ).best()
    if best is None or (not is_unicode and _OTHER_SCRIPT.search(content, 0, _CHUNK)):
        raise VipfastError(
            f"{source} is not a table in Unicode or Western text. If it is in another code page, "
            f"give --encoding, such as cp1251 or gb18030; {FORMATS_READ}"
        )
    understood(encoding=best.encoding.replace("_", "-"))
    if not is_unicode:
        repaired("read {} as cp1252, and not UTF-8; if ids look wrong, give --encoding", source)
    return str(best).encode()


def _separator(lines: list[str]) -> str:
    """Return the one that is declared, or else that gives the most rows of one width."""
    if declared := re.match(r'"?sep=(.)"?\s*$', "".join(lines[:1])):
        return declared[1]

    def rows_that_agree(mark: str) -> int:
        with suppress(csv.Error):
            widths = Counter(len(row) for row in csv.reader(lines, delimiter=mark) if row[1:])
            return max(widths.values(), default=0)
        return 0

    whole = "".join(lines)
    marks = [mark for mark in _SEPARATORS if mark in whole] or [","]
    return max(marks, key=rows_that_agree) if marks[1:] else marks[0]


def _tidied(row: list[str]) -> list[str]:
    is_blank = len(row) <= 2 and re.match(r"sep=|```", "".join(row))
    return [] if is_blank else list(map(label_text, row))


class TextSheet(RowSheet):
    """A text table. Arrow loads a long one several times as fast, if its rows and numbers are
    plain; a serving install has no Arrow."""

    tidy = staticmethod(label_text)

    def __init__(self, text: Text, options: ReadingRecord) -> None:
        lines, self.text, self.top_lines = text.head, text, 1
        names, *later = [*text.reader([*lines[:4], *lines[4:][-1:]])] or [[]]
        if not is_plain_top(names, later) or "\n" in "".join(names):
            reader = text.reader(lines)
            rows = [(_tidied(row), reader.line_num) for row in reader]
            names, first, self.stated_zone = find_header([row for row, _ in rows], text.source)
            self.top_lines = rows[first - 1][1]
        super().__init__(names, self._body, text.source, options)
        self.separator, self.decimal = text.separator, text.decimal
        self.rows = text.size * len(lines[self.top_lines :]) // max(sum(map(len, lines)), 1)
        # Excel writes tabs in any locale. A point is decimal, unless some numbers go without one.
        if text.separator == "\t" and any(cell.isdecimal() for row in self.head for cell in row):
            self.decimal = None

    def _body(self) -> Iterator[list[str]]:
        with self.text.open_text() as file:
            yield from self.text.reader(islice(file, self.top_lines, None))

    def _load(self, labels: Sequence[int], numbers: Sequence[int]) -> Loaded:
        if self.rows > _FEW_ROWS or self.text.size > _LARGE:
            with suppress(ImportError, ValueError):
                return self._load_with_arrow(labels, numbers)
        return super()._load(labels, numbers)

    def _load_with_arrow(self, labels: Sequence[int], numbers: Sequence[int]) -> Loaded:
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        cells = [cell for column in numbers[:2000] for cell in self._sample(column)]
        shown = proven_mark(cells) or self.remembered_decimal
        decimal = self.options.decimal or shown or self.decimal or _NO_DECIMAL_MARK
        words = {form(word) for word in MISSING_WORDS for form in (str, str.upper, str.title)}
        types = {str(column): pa.dictionary(pa.int32(), pa.string()) for column in labels}
        types |= {str(column): pa.float32() for column in numbers}
        names = list(map(str, range(len(self.all_names))))
        block_size = min(max(_CHUNK, 2048 * len(names)), 1 << 27)
        read = arrow_csv.ReadOptions(column_names=names, block_size=block_size)
        read.skip_rows = self.top_lines
        parse = arrow_csv.ParseOptions(delimiter=self.separator, invalid_row_handler=_skip_notes)
        convert = arrow_csv.ConvertOptions(column_types=types, include_columns=list(types))
        convert.null_values = [*words, "NaN", *self.options.missing_words]
        convert.decimal_point = decimal
        with self.text.open() as file:
            table = arrow_csv.read_csv(file, read, parse, convert)
        found = []
        for array in (table[str(column)].combine_chunks() for column in labels):
            texts = array.dictionary.to_pylist()
            if any(text.lstrip().startswith('"') for text in texts):
                raise ValueError("Arrow takes a quote after a space for text")
            found.append(Labels.of(array.indices.to_numpy(), texts))
        values = np.empty((end := table.num_rows, len(numbers)), np.float32)
        batches = table.select(list(map(str, numbers))).to_batches() if numbers else []
        del table
        # From the end, releasing each batch, so that the table and the array are never both whole.
        while batches:
            if rows := (batch := batches.pop()).num_rows:
                tensor = batch.to_tensor(null_to_nan=True, row_major=False)
                values[end - rows : end] = tensor.to_numpy()
            end -= rows
            pa.default_memory_pool().release_unused()
        return Loaded(found, values, decimal=shown)


def _skip_notes(row: Any) -> str:
    is_lone = row.actual_columns == 1 and '"' not in row.text
    return "skip" if is_lone and is_note(row.text, row.expected_columns) else "error"
