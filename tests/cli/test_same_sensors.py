"""`fit --sensors-of` inherits every option."""

from pathlib import Path

import pandas as pd
import pytest
from helpers import QUICK, commuters, same_arrays

import vipfast
from vipfast.cli import main

OPTIONS = [
    *("--history=6", "--horizon=3", "--seed=4", "--split=0.7,0.3,0", "--bounds=0,5000"),
    *("--missing=-7", "--timezone=Asia/Tokyo", "--holidays=2024-01-08,2024-02-12"),
    *("--coords=sites.csv", "--graph=roads.csv", "--set=dropout=0", "--keep=s1,s2"),
    *(f"--set={key}={value}" for key, value in QUICK.items()),
]


def fit(*options):
    assert not main(["fit", "survey.csv", "--out=new.vip", *options])
    return vipfast.load("new.vip")


@pytest.fixture
def old(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey = commuters(pd.date_range("2024-01-01", periods=500, freq="h"), [900] * 4)
    survey.mask(survey > 1100, -7).to_csv("survey.csv")
    sites = pd.DataFrame({"id": survey.columns, "latitude": range(4), "longitude": range(4)})
    sites.to_csv("sites.csv", index=False)
    Path("roads.csv").write_text("from,to\ns0,s1\ns2,s3\n")
    model = fit("--sensors=2", *OPTIONS)
    model.save("old.vip")
    return model


def test_it_is_the_fit_with_every_option_typed_again(old):
    inherited, typed = fit("--sensors-of=old.vip"), fit("--sensors-of=old.vip", *OPTIONS)
    assert same_arrays(inherited, typed)
    assert inherited._model.reading == old._model.reading
    assert inherited._model.config == old._model.config
    for name in ("seed", "split", "settings", "bounds_given", "holiday_years"):
        assert getattr(inherited._model.training, name) == getattr(old._model.training, name)


def test_a_typed_option_wins_also_where_it_is_the_default(old):
    new = fit("--sensors-of=old.vip", "--history=12", "--holidays=none", "--set=dropout=0.1")._model
    assert (new.config.history, new.config.horizon, new.config.holidays) == (12, 3, ())
    assert new.training.settings == old._model.training.settings | {
        "dropout": 0.1,
        "token_steps": 6,
    }


@pytest.mark.parametrize("budget", ["2", "10%"])
def test_a_budget_beside_the_old_sensors_is_refused(old, budget, capsys):
    assert main(["fit", "survey.csv", "--out=new.vip", "--sensors-of=old.vip", "--sensors", budget])
    assert "not both" in capsys.readouterr().err
