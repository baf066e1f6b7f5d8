"""Dates that a user lists, in Python or in a file."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from vipfast.baked.calendar import DAY
from vipfast.data.formats import text_rows
from vipfast.data.options import ReadOptions
from vipfast.data.time.grammar import looks_like_date
from vipfast.data.time.stamps import parse_stamps
from vipfast.errors import VipfastError
from vipfast.files import PathLike


def dates_in(path: PathLike) -> list[str]:
    """One row of them, or a column. Only the first row may be a header."""
    rows = [row for row in text_rows(path, ReadOptions())[0] if any(row)]
    dated = [[cell for cell in row if _is_date(cell)] for row in rows]
    if len(rows) > 1 and any(len(set(cells)) > 1 for cells in dated):
        raise VipfastError(f"{path} has several dates in a row; give each day a row of its own")
    kept = zip(dated, rows, [False] + [True] * len(rows), strict=False)
    return [cell for cells, row, is_data in kept for cell in cells or [" ".join(row)] * is_data]


def _is_date(cell: str) -> bool:
    return looks_like_date(cell) or (cell.isdecimal() and len(cell) > 4)


def as_days(dates: Iterable[Any], dayfirst: bool | None) -> list[int]:
    """Counted from 1970-01-01."""
    written = pd.Index([str(date) for date in dates], dtype="str")
    wall = parse_stamps(written, ReadOptions(dayfirst=dayfirst).date_order, None).wall
    if np.isnan(wall).any():
        raise VipfastError(f"the holiday {written[np.isnan(wall)][0]!r} is no date like 2024-12-25")
    return np.unique(wall // DAY).astype(int).tolist()
