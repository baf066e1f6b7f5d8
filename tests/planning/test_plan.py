import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import QUICK, SEED, frame_of, quick_fit

import vipfast
from vipfast import VipfastError
from vipfast.cli import main


@pytest.fixture(scope="module")
def groups():
    """Three groups of five that move together, the first group the most."""
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(60, 3)).repeat(25, axis=0) * [9, 4, 2]
    return vipfast.read(
        frame_of(100 + signals.repeat(5, axis=1) + 0.3 * rng.normal(size=(1500, 15)))
    )


def rows_of(data, budgets, **keywords):
    return {
        row["budget"]: row
        for row in vipfast.plan(data, budgets, progress=False, **keywords)["budgets"]
    }


def group_of(name):
    return int(name[1:]) // 5


def test_from_none_to_all_with_the_most_useful_first(groups):
    rows = rows_of(groups, ["20%", 1])
    assert [(name, row["count"]) for name, row in rows.items()] == [
        ("none", 0),
        ("1", 1),
        ("20%", 3),
        ("all", 15),
    ]
    assert list(map(group_of, rows["20%"]["sensors"])) == [0, 1, 2]
    assert rows["none"]["mae"] > rows["1"]["mae"] > rows["20%"]["mae"]
    assert rows["20%"]["mae"] < rows["20%"]["random_mae"]


def test_beside_trained_models_no_sensors_is_the_profiles_validation_error(survey):
    model = quick_fit(survey, settings=QUICK | {"refresh_profile": False, "round_epochs": 0})
    expected = model.evaluate(survey, "validation")["profile"]["mae"]
    rows = rows_of(survey, [1], train=True, settings=QUICK | {"round_epochs": 0})
    assert rows["none"]["mae"] == pytest.approx(expected, rel=1e-4)


def test_test_rows_cannot_affect_a_plan(groups):
    values = groups.values.copy()
    values[1200:] *= -3
    assert rows_of(replace(groups, values=values), [2]) == rows_of(groups, [2])


def test_keep_and_exclude(groups):
    rows = rows_of(groups, [2], keep=["s14"], exclude=[f"s{i}" for i in range(5)])
    assert (rows["2"]["sensors"][0], group_of(rows["2"]["sensors"][1]), rows["all"]["count"]) == (
        "s14",
        1,
        10,
    )


def test_money_buys_the_cheap_twin_and_is_never_overspent(groups, tmp_path):
    costs = dict.fromkeys(groups.ids, 1000.0) | {"s3": 100.5, "s7": 150}
    (tmp_path / "costs.csv").write_text(
        "site;cost\n" + "".join(f"{k};{v:.1f}\n".replace(".", ",") for k, v in costs.items())
    )
    for source in (costs, tmp_path / "costs.csv"):
        rows = rows_of(groups, [50, 999], costs=source)
        assert (rows["999"]["sensors"], rows["999"]["cost"]) == (["s3", "s7"], 250.5)
        assert (rows["50"]["sensors"], rows["50"]["mae"]) == ([], rows["none"]["mae"])


@pytest.mark.parametrize(
    ("budgets", "keywords", "message"),
    [
        (["lots"], {}, "count"),
        ([1], {"keep": ["s1", "s2"]}, "does not cover"),
        ([5], {"costs": {"s1": 1}}, "no cost .* 's0'"),
        ([5], {"costs": {"x": 1}}, "'x'"),
    ],
)
def test_faults_name_their_cause(groups, budgets, keywords, message):
    with pytest.raises(VipfastError, match=message):
        rows_of(groups, budgets, **keywords)


def test_training_for_each_budget_gives_the_real_models_error(survey):
    settings = QUICK | {"round_epochs": 0, "final_epochs": 0.2}
    result = vipfast.plan(survey, [2], train=True, seed=SEED, settings=settings, progress=False)
    row = result["budgets"][1]
    assert "trained" in result["method"]
    assert row["mae"] == quick_fit(survey, row["sensors"], settings)._model.training.validation_mae


def test_a_saved_plan_feeds_fit(survey, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey.to_frame().to_csv("s.csv")
    assert main(["plan", "s.csv", "--budgets", "2,25%"]) == 0
    assert "linear estimate" in capsys.readouterr().out
    assert main(["plan", "s.csv", "--budgets", "2,25%", "--json"]) == 0
    (tmp_path / "plan.json").write_text(text := capsys.readouterr().out)
    command = [
        "fit",
        "s.csv",
        "--out",
        "m.vip",
        "--plan",
        "plan.json",
        *(f"--set={k}={v}" for k, v in QUICK.items()),
    ]
    assert main(command) == 1
    assert main([*command, "--sensors", "25%"]) == 0
    assert vipfast.load("m.vip").sensors == sorted(json.loads(text)["budgets"][2]["sensors"])


def test_a_budget_is_filled_though_every_location_has_many_gaps(groups):
    gaps = np.random.default_rng(0).random(groups.values.shape) < 0.6
    rows = rows_of(replace(groups, values=np.where(gaps, np.nan, groups.values)), [2, 4])
    assert (rows["2"]["count"], rows["4"]["count"], rows["all"]["count"]) == (2, 4, 4)
