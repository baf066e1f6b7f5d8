"""Tables as CSV, with ids that a spreadsheet will not run as formulas."""

import re

import numpy as np
import pandas as pd

from vipfast.data.tables.cells import escape_cell

_CRLF = "\r\n"
_QUOTED = re.compile('[,"\r\n]')


def flat_table(forecast: pd.DataFrame) -> pd.DataFrame:
    """What `predict` gave, for a file. With intervals, it has a row for each time and id."""
    if not isinstance(forecast.columns, pd.MultiIndex):
        return forecast
    ids = forecast.columns.unique(1)
    columns = {"id": ids[np.tile(np.arange(len(ids)), len(forecast))], **interval_parts(forecast)}
    return pd.DataFrame(columns, forecast.index.repeat(len(ids)).rename("time"))


def interval_parts(table: pd.DataFrame) -> dict[str, np.ndarray]:
    return {name: table[name].to_numpy().ravel() for name in table.columns.unique(0)}


def to_csv(frame: pd.DataFrame, times: bool = True) -> str:
    if "id" in frame and frame["id"].dtype.kind == "O":
        frame = frame.assign(id=frame["id"].map(escape_cell))
    named = frame.rename(columns=escape_cell)
    return _with_plain_line_ends(
        named.to_csv(index=times, index_label="time", lineterminator=_CRLF)
    )


def csv_cells(texts: list[str]) -> list[str]:
    """As `to_csv` writes them."""
    cells = map(escape_cell, texts)
    return ['"' + cell.replace('"', '""') + '"' if _QUOTED.search(cell) else cell for cell in cells]


def _with_plain_line_ends(text: str) -> str:
    """Python quotes a carriage return in a cell only if its lines are to end in one."""
    pieces = text.split('"')
    pieces[::2] = [unquoted.replace(_CRLF, "\n") for unquoted in pieces[::2]]
    return '"'.join(pieces)
