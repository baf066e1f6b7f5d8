"""Forecasts and surveys as CSV, with ids that a spreadsheet will not run as formulas."""

from pathlib import Path

import pandas as pd
from scipy import sparse

from vipfast.data.readings import Readings
from vipfast.data.tables.cells import escape_cell
from vipfast.files import write_atomically


def to_csv(frame: pd.DataFrame) -> str:
    if "id" in frame and frame["id"].dtype.kind == "O":
        frame = frame.assign(id=frame["id"].map(escape_cell))
    return frame.rename(columns=escape_cell).to_csv(index_label="time")


def write_survey(survey: Readings, readings: Path, roads: Path, coords: Path) -> None:
    ids = pd.Index(survey.ids, name="id")
    edges = sparse.triu(survey.graph, format="coo")
    tables = {
        readings: to_csv(survey.to_frame().round(1)),
        roads: pd.DataFrame({"from": ids[edges.row], "to": ids[edges.col]}).to_csv(index=False),
        coords: pd.DataFrame(survey.coords, ids, ["latitude", "longitude"]).round(6).to_csv(),
    }
    for path, text in tables.items():
        write_atomically(path, text.encode())
