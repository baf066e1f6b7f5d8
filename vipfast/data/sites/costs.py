"""What a sensor costs at each location."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.formats import small_table
from vipfast.data.options import ReadOptions
from vipfast.data.tables.cells import cell_text, first_named, looks_like_number
from vipfast.data.tables.numbers import parse_table
from vipfast.errors import VipfastError, some


def read_costs(source: Any, ids: list[str], needed: NDArray[np.int64]) -> NDArray[np.float64]:
    """From a mapping, or a table of ids and costs. Only the `needed` locations must have one."""
    if isinstance(source, Mapping | pd.Series):
        source = pd.DataFrame(list(source.items()), columns=["id", "cost"])
    rows, usual_decimal = small_table(source, ReadOptions())
    column = first_named(rows[0], ("cost", "price"))
    if column is None and len(rows[0]) != 2:
        raise VipfastError(
            f"the costs need a column of ids and one named 'cost', not {some(rows[0])}"
        )
    if column is not None or not looks_like_number(rows[0][1]):
        rows = rows[1:]
    column, known = 1 if column is None else column, set(ids)
    others = [c for c in range(len(rows[0]) if rows else 0) if c != column]
    id_column = max(others, key=lambda c: sum(row[c] in known for row in rows), default=0)
    cells = {cell_text(row[id_column]): row[column] for row in rows}
    if unknown := [name for name in cells if name not in known]:
        raise VipfastError(f"the costs name {some(unknown)}, which match no column of the data")
    costs = parse_table([[cells.get(name, "")] for name in ids], None, usual_decimal)[0][:, 0]
    if bad := [ids[i] for i in needed if not 0 <= costs[i] < math.inf]:
        raise VipfastError(
            f"no cost of 0 or more is given for {some(bad)}; give one, or exclude them"
        )
    return np.nan_to_num(costs, posinf=0)
