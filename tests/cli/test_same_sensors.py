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

    def run(*options, status=0):
        assert main(["fit", "survey.csv", "--out", "model.vip", *quickly, *options]) == status
        lines = capsys.readouterr().err.splitlines()
        pointers = [line for line in lines if "use `vipfast update`" in line]
        assert status or len(pointers) == ("--sensors-of" in options)
        return [line for line in lines if "--sensors-of" in line and line not in pointers]

    return run


def test_only_forgotten_options_are_named(fit):
    options = [f"{option}={value}" for option, (value, _) in FIRST_FIT.items()]
    fit(*options)
    assert fit("--sensors-of", "model.vip", *options) == []
    (warning,) = fit("--sensors-of", "model.vip")
    assert warning.split(": ")[-1].split("; ") == [change for _, change in FIRST_FIT.values()]


@pytest.mark.parametrize("coords", [[], ["--coords", "sites.csv"]])
def test_a_forgotten_graph_is_named(fit, coords):
    fit("--graph", "roads.csv", *coords)
    assert fit("--sensors-of", "model.vip", "--graph", "roads.csv", *coords) == []
    (warning,) = fit("--sensors-of", "model.vip", *coords)
    assert warning.endswith(": --graph was given, and now is not")


@pytest.mark.parametrize("budget", ["2", "10%"])
def test_a_budget_beside_the_old_sensors_is_refused(fit, budget):
    fit()
    (error,) = fit("--sensors-of", "model.vip", "--sensors", budget, status=1)
    assert "not both" in error
