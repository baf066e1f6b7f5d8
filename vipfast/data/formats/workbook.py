"""Excel workbooks, as rows of text. Formulas give their stored values and are never run."""

import re
import zipfile
from datetime import date, time, timedelta
from functools import reduce
from pathlib import Path
from typing import Any

from python_calamine import CalamineSheet, CalamineWorkbook

from vipfast.data.limits import MOST_WORKBOOK_CELLS
from vipfast.data.readings import repaired, understood
from vipfast.data.tables.cells import cell_text, looks_like_number
from vipfast.data.tables.header import filled
from vipfast.data.tables.sheet import Rows
from vipfast.errors import VipfastError, some

_SAMPLE_ROWS = 50
_CELL = re.compile(rb'c r="([A-Z]+)(\d+)"[^>/]*>')
# What calamine passes over in silence.
_UNSEEN = {
    rb"</(\w+:)?f>\s*(<(\w+:)?v ?/>|<(\w+:)?v></|</(\w+:)?c>)": "{} stores no values for some "
    "formulas, so they count as missing; open it in a spreadsheet and save it again",
    rb'formatCode="00+"': "{} shows some numbers with leading zeros that it does not store; if "
    "they are ids, store them as text",
}


def read_rows(path: Path, name: str | None) -> Rows:
    _look_over(path)
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        names = book.sheet_names
        asked = [name] if name in names else names
        sheets = [book.get_sheet_by_name(str(each), load_merged_cells=False) for each in asked]
    _check_span(max(sheet.height * sheet.width for sheet in sheets), path)
    sheets = list(filter(_is_table, sheets)) or sheets
    if len(sheets) != 1 or name not in (None, sheets[0].name):
        raise VipfastError(f"{path} has the sheets {some(names)}; choose one with --sheet")
    understood(sheet=sheets[0].name)
    return _rows(sheets[0])


def _look_over(path: Path) -> None:
    """Judge each part by its start: calamine takes seconds and gigabytes over a far cell."""
    with zipfile.ZipFile(path) as archive:
        for part in archive.infolist():
            if cells := _CELL.findall(start := archive.open(part).read(1 << 22)):
                widest = max((letters for letters, _ in cells), key=lambda x: (len(x), x))
                rows = max(int(cells[-1][1]), start.count(b"<row"))
                span = rows * reduce(lambda n, x: 26 * n + x - 64, widest, 0)
                _check_span(max(span, len(cells) * part.file_size / len(start)), path)
            for message in (x for pattern, x in _UNSEEN.items() if re.search(pattern, start)):
                repaired(message, str(path))


def _check_span(cells: float, path: Path) -> None:
    if cells > MOST_WORKBOOK_CELLS:
        raise VipfastError(f"{path} spans more than {MOST_WORKBOOK_CELLS:,} cells; save it as CSV")


def _is_table(sheet: CalamineSheet) -> bool:
    rows = _rows(sheet, _SAMPLE_ROWS)
    return sum(filled(row) > 1 and any(map(looks_like_number, row)) for row in rows) > 1


def _rows(sheet: CalamineSheet, most: int | None = None) -> Rows:
    return [
        ["" if cell == "" else _text(cell) for cell in row] for row in sheet.to_python(nrows=most)
    ]


def _text(cell: Any) -> str:
    if isinstance(cell, date) and cell.year < 1905:  # how a time of 24:00 comes back
        return f"{24 + getattr(cell, 'hour', 0)}:{getattr(cell, 'minute', 0):02}"
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return cell.isoformat() if isinstance(cell, date | time) else cell_text(cell)
