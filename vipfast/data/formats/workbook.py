"""Excel workbooks, as rows of text. Formulas give their stored values and are never run."""

import warnings
from contextlib import closing
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from openpyxl import load_workbook

from vipfast.data.limits import MOST_WORKBOOK_CELLS
from vipfast.data.notes import understood
from vipfast.data.tables.cells import cell_text, looks_like_number
from vipfast.data.tables.header import Rows, filled
from vipfast.errors import VipfastError, some

_SAMPLE_ROWS = 50


def read_rows(path: Path, name: str | None) -> Rows:
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
        with closing(load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if name not in sheets:
                name = _only_table(sheets, path, name)
            understood(sheet=str(name))
            return _rows(sheets[name], path)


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
    rows, cells = [], 0
    for row in sheet.iter_rows(max_row=most):
        if (cells := cells + len(row) + 1) > MOST_WORKBOOK_CELLS:
            raise VipfastError(
                f"{path} has more than {MOST_WORKBOOK_CELLS:,} cells; save it as CSV"
            )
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
