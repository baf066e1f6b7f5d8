"""Excel workbooks, as rows of text. Formulas give their stored values and are never run."""

import re
import warnings
import zipfile
from contextlib import closing
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any, BinaryIO

from openpyxl import load_workbook
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.utils import column_index_from_string

from vipfast.data.limits import MOST_WORKBOOK_CELLS
from vipfast.data.notes import repaired, understood
from vipfast.data.tables.cells import cell_text, looks_like_number
from vipfast.data.tables.header import Rows, filled
from vipfast.errors import VipfastError, some

_SAMPLE_ROWS, _WIDE = 50, 40
_MOST_ROWS, _MOST_COLUMNS = 1 << 20, 1 << 14  # in a worksheet
_CHUNK, _QUICKLY_PARSED = 1 << 22, 1 << 15  # bytes of XML
_ROW_START, _REFERENCE = re.compile(rb"<(?:\w+:)?row\b"), re.compile(rb' r="([A-Z]{1,3})\d')
_ROW_NUMBER = re.compile(rb'[^>]* r="(\d{1,9})"')
_FORMULA_WITHOUT_RESULT = re.compile(
    rb"(</(\w+:)?f>|<(\w+:)?f [^>]{0,40}/>)\s*(<(\w+:)?v ?/>|<(\w+:)?v></|</(\w+:)?c>)"
)


def read_rows(path: Path, name: str | None) -> Rows:
    _refuse_oversized(path)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
        with closing(load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if name not in sheets:
                name = _only_table(sheets, path, name)
            understood(sheet=str(name))
            rows = _rows(sheets[name], path)
        if _may_lack_results(path):
            _warn_of_missing_results(file, str(name), path)
        return rows


def _refuse_oversized(path: Path) -> None:
    """Measure each large sheet in its raw XML, since parsing that would take many seconds."""
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            if "worksheets/" not in entry.filename or entry.file_size < _QUICKLY_PARSED:
                continue
            rows, width, unfinished = 0, 0, b""
            with archive.open(entry) as part:
                while chunk := part.read(_CHUNK):
                    *whole, unfinished = _ROW_START.split(unfinished + chunk)
                    numbered = _ROW_NUMBER.match(unfinished)
                    rows = max(rows + len(whole), int(numbered[1]) if numbered else 0)
                    width = max(width, *map(_width, {*whole, unfinished}))
                    _check_span(rows, width, path)


def _width(row: bytes) -> int:
    """Return the column of a row's last cell, by its reference or else by counting."""
    if last := _REFERENCE.match(row, max(row.rfind(b' r="'), 0)):
        return int(column_index_from_string(last[1].decode()))
    return sum(map(row.count, (b"<c>", b"<c ", b"<c/")))


def _check_span(rows: int, width: int, path: Path) -> None:
    if rows > _MOST_ROWS or width > _MOST_COLUMNS:
        raise VipfastError(f"{path} has more rows or columns than a worksheet can; save it as CSV")
    if rows * width > MOST_WORKBOOK_CELLS:
        raise VipfastError(f"{path} spans more than {MOST_WORKBOOK_CELLS:,} cells; save it as CSV")


def _may_lack_results(path: Path) -> bool:
    """Much quicker than opening the workbook again to see."""
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            with archive.open(name) as part:
                tail = b""
                while chunk := part.read(_CHUNK):
                    if _FORMULA_WITHOUT_RESULT.search(tail + chunk):
                        return True
                    tail = chunk[-64:]
    return False


def _warn_of_missing_results(file: BinaryIO, name: str, path: Path) -> None:
    """A program that writes formulas may not work them out, which only a spreadsheet does."""
    with (
        closing(load_workbook(file, read_only=True, keep_links=False)) as formulas,
        closing(load_workbook(file, read_only=True, data_only=True, keep_links=False)) as results,
    ):
        for sheet in (formulas[name], results[name]):
            sheet.reset_dimensions()
        blank = [
            formula.coordinate
            for rows in zip(formulas[name].iter_rows(), results[name].iter_rows(), strict=True)
            for formula, result in zip(*rows, strict=True)
            if formula.data_type == "f" and result.value is None and result.data_type == "n"
        ]
    if blank:
        repaired(
            f"{path} stores no values for the formulas in {some(blank, 3)}, so they count as "
            "missing; open it in a spreadsheet and save it again"
        )


def _only_table(sheets: dict[str, Any], path: Path, asked: str | None) -> str:
    def is_table(sheet: Any) -> bool:
        rows = _rows(sheet, path, _SAMPLE_ROWS)
        return sum(filled(row) > 1 and any(map(looks_like_number, row)) for row in rows) > 1

    tables = [name for name, sheet in sheets.items() if is_table(sheet)] or list(sheets)
    if len(tables) != 1 or asked is not None:
        raise VipfastError(f"{path} has the sheets {some(list(sheets))}; choose one with --sheet")
    return tables[0]


def _rows(sheet: Any, path: Path, most: int | None = None) -> Rows:
    sheet.reset_dimensions()  # a file's own account of its size is often wrong
    rows: list[Any] = []
    width = 0
    for row in sheet.iter_rows(max_row=most):
        _check_span(len(rows) + 1, width := max(width, len(row)), path)
        # A row that only reaches far is quick to read and slow to convert, so that waits.
        rows.append(row if len(row) > _WIDE and row[-2] is EMPTY_CELL else list(map(_text, row)))
    texts = (row if isinstance(row, list) else list(map(_text, row)) for row in rows)
    return [row + [""] * (width - len(row)) for row in texts]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime) and value.year < 1905:  # how a time of 24:00 comes back
        return f"{24 + value.hour}:{value.minute:02}"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int) and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))  # an id shown with its leading zeros
    return cell_text(value)
