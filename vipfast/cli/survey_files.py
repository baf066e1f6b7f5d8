"""The demo's survey, as the CSV files that a user would have."""

from pathlib import Path

import pandas as pd
from scipy import sparse

from vipfast.data.readings import Readings
from vipfast.files import write_atomically


def write_survey(survey: Readings, readings: Path, roads: Path, coords: Path) -> None:
    ids = pd.Index(survey.ids, name="id")
    edges = sparse.triu(survey.graph, format="coo")
    tables = {
        readings: survey.to_frame().round(1).to_csv(index_label="time"),
        roads: pd.DataFrame({"from": ids[edges.row], "to": ids[edges.col]}).to_csv(index=False),
        coords: pd.DataFrame(survey.coords, ids, ["latitude", "longitude"]).round(6).to_csv(),
    }
    for path, text in tables.items():
        write_atomically(path, text.encode())
