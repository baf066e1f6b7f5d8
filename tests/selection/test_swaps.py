"""The judge of a set of sensors, and the swaps that it decides."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, commuters, frame_of, quick_fit, selector_of

import vipfast
from vipfast.data.synthetic import road_network
from vipfast.selection import selector
from vipfast.selection.swaps import improved_by_swaps

UNTRAINED = QUICK | {"round_epochs": 0, "final_epochs": 0}


@pytest.fixture(scope="module")
def town():
    """Every level wanders a little. s0 is the busiest by far, and s1 is small but restless."""
    times = pd.date_range("2024-01-01", periods=42 * 24, freq="h")
    frame = commuters(times, [4000, 600, 500, 500, 400, 400, 300, 300])
    rng = np.random.default_rng(1)
    spread = np.array([0.04, 0.5, *[0.12] * 6])
    return vipfast.read((frame * rng.lognormal(0, spread, (42, 8)).repeat(24, 0)).round())


def test_a_sensor_goes_where_a_drift_would_cost_most(town):
    chosen = selector_of(town, 1)
    assert chosen.greedy().choose(chosen.budget)[0].tolist() == [1]
    assert quick_fit(town, 1, UNTRAINED).sensors == ["s0"]
    chosen.judge.drift = 0 * chosen.judge.drift
    assert chosen.greedy_order[0] == 1


@pytest.mark.parametrize(
    "keywords",
    [
        {"exclude": ["s0"]},
        {"keep": ["s1"]},
        {"regions": {"a": {"ids": ["s0"], "most": 0}}},
        {"regions": {"a": {"ids": ["s1", "s2"], "least": 1}}},
    ],
)
def test_no_swap_breaks_a_rule(keywords, town):
    assert quick_fit(town, 1, UNTRAINED, **keywords).sensors != ["s0"]


def test_no_swap_overspends(town):
    costs = dict.fromkeys(town.ids, 1) | {"s0": 1.5}
    rows = vipfast.plan(town, [1, 1.5], costs=costs, progress=False)["budgets"]
    assert [(row["cost"], row["sensors"] == ["s0"]) for row in rows[1:3]] == [
        (1, False),
        (1.5, True),
    ]


def test_a_plan_names_the_sensors_that_a_fit_takes(town):
    planned = vipfast.plan(town, [3], progress=False)["budgets"][1]["sensors"]
    assert sorted(planned) == quick_fit(town, 3, UNTRAINED).sensors


@pytest.mark.parametrize("seed", range(4))
def test_sensors_that_tell_nothing_look_no_worse_than_none(seed):
    noise = np.random.default_rng(seed).poisson(5 + 20 * seed, (400, 14))
    data = vipfast.read(frame_of(noise, freq="h"))
    none, *rows = vipfast.plan(data, [1, 3, 10], progress=False)["budgets"]
    for row in rows:
        assert 0.9 * none["mae"] < row["mae"] <= none["mae"]
        assert (row["random_mae"] or 0) <= none["mae"]


@pytest.mark.parametrize(
    ("errors", "picks"), [([9, 9, 9, 9], [1]), ([4, 10, 10, 10], [0]), ([9.99] * 4, [0])]
)
def test_the_held_out_weeks_must_agree_on_a_gain(errors, picks):
    judge = mock.Mock(by_fold=lambda sensors: np.array(errors if sensors[0] else [10] * 4))
    result = improved_by_swaps(judge, np.array([0]), 0, np.arange(2), lambda _: True, tries=9)
    assert result.tolist() == picks


def test_the_work_on_swaps_is_bounded(monkeypatch):
    judge = mock.Mock()
    judge.by_fold.side_effect = lambda sensors: np.full(4, 1e4 - 100.0 * sensors.sum())
    improved_by_swaps(judge, np.arange(20), 0, np.arange(500), lambda _: True, tries=60)
    assert judge.by_fold.call_count == 61
    monkeypatch.setattr(selector, "Judge", None)
    assert len(selector_of(road_network(1500, 10, minutes=15), 150).greedy_order) == 1500
