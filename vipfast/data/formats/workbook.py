"""Excel workbooks, as rows of text. Formulas give their stored values and are never run."""

import re
import warnings
import zipfile
from contextlib import closing
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any, BinaryIO

from openpyxl import load_workbook

from vipfast.data.limits import MOST_WORKBOOK_CELLS
from vipfast.data.notes import repaired, understood
from vipfast.data.tables.cells import cell_text, looks_like_number
from vipfast.data.tables.header import Rows, filled
from vipfast.errors import VipfastError, some

_SAMPLE_ROWS = 50
_MOST_ROWS = 1 << 20  # in a worksheet
_CHUNK = 1 << 22
_FORMULA_WITHOUT_RESULT = re.compile(
    rb"(</(\w+:)?f>|<(\w+:)?f [^>]{0,40}/>)\s*(<(\w+:)?v ?/>|<(\w+:)?v></|</(\w+:)?c>)"
)


def read_rows(path: Path, name: str | None) -> Rows:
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
    rows: Rows = []
    cells = 0
    for row in sheet.iter_rows(max_row=most):
        if (cells := cells + len(row) + 1) > MOST_WORKBOOK_CELLS:
            raise VipfastError(
                f"{path} has more than {MOST_WORKBOOK_CELLS:,} cells; save it as CSV"
            )
        if len(rows) == _MOST_ROWS:
            raise VipfastError(f"{path} has more rows than a worksheet can; save it as CSV")
        rows.append([_text(cell) for cell in row])
    width = max(map(len, rows), default=0)
    if width * len(rows) > MOST_WORKBOOK_CELLS:
        raise VipfastError(f"{path} spans more than {MOST_WORKBOOK_CELLS:,} cells; save it as CSV")
    return [row + [""] * (width - len(row)) for row in rows]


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
