"""Tables as CSV, with ids that a spreadsheet will not run as formulas."""

import numpy as np
import pandas as pd

from vipfast.data.tables.cells import escape_cell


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
    return frame.rename(columns=escape_cell).to_csv(index=times, index_label="time")
