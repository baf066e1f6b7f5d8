"""Tables as CSV, with ids that a spreadsheet will not run as formulas."""

import pandas as pd

from vipfast.data.tables.cells import escape_cell


def flat_table(forecast: pd.DataFrame) -> pd.DataFrame:
    """What `predict` gave, for a file. With intervals, it has a row for each time and id."""
    if not isinstance(forecast.columns, pd.MultiIndex):
        return forecast
    return forecast.stack().rename_axis(["time", "id"]).reset_index("id")


def to_csv(frame: pd.DataFrame, times: bool = True) -> str:
    if "id" in frame and frame["id"].dtype.kind == "O":
        frame = frame.assign(id=frame["id"].map(escape_cell))
    return frame.rename(columns=escape_cell).to_csv(index=times, index_label="time")
