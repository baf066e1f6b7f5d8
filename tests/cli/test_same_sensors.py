"""`fit --sensors-of` names the options that the old model had and the new fit lacks."""

import pandas as pd
import pytest
from helpers import QUICK, commuters

from vipfast.cli import main

FIRST_FIT = {
    "--history": ("6", "--history was 6, and is now 12"),
    "--horizon": ("3", "--horizon was 3, and is now 12"),
    "--missing": ("-1,0", "--missing was -1,0, and is now not given"),
    "--timezone": ("Asia/Tokyo", "--timezone was Asia/Tokyo, and is now not given"),
    "--set": ("dropout=0", "--set dropout was 0.0, and is now 0.1"),
    "--coords": ("sites.csv", "--coords was given, and now is not"),
}


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    survey = commuters(pd.date_range("2024-01-01", periods=500, freq="h"), [900] * 4)
    survey.to_csv("survey.csv")
    sites = pd.DataFrame({"id": survey.columns, "latitude": range(4), "longitude": range(4)})
    sites.to_csv("sites.csv", index=False)
    (tmp_path / "roads.csv").write_text("from,to\ns0,s1\ns2,s3\n")
    quickly = [f"--set={key}={value}" for key, value in QUICK.items()]

    def run(*options):
        assert not main(["fit", "survey.csv", "--out", "model.vip", *quickly, *options])
        lines = capsys.readouterr().err.splitlines()
        return [line for line in lines if "--sensors-of" in line]

    return run


def test_only_forgotten_options_are_named(fit):
    options = [f"{option}={value}" for option, (value, _) in FIRST_FIT.items()]
    fit(*options)
    assert fit("--sensors-of", "model.vip", *options) == []
    (warning,) = fit("--sensors-of", "model.vip")
    assert warning.split(": ")[-1].split("; ") == [change for _, change in FIRST_FIT.values()]


def test_a_forgotten_graph_is_named(fit):
    fit("--graph", "roads.csv")
    (warning,) = fit("--sensors-of", "model.vip")
    assert warning.endswith(": --graph was given, and now is not")
