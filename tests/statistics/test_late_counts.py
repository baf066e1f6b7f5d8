"""Every location's counts are learned, wherever they lie in the survey."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, commuters, quick_fit

import vipfast
from vipfast import VipfastWarning
from vipfast.errors import collecting_warnings

LEVELS, SENSORS = [500, 600, 400, 300, 500, 3000], ["s0", "s1"]
CITY = commuters(pd.date_range("2024-04-01", periods=42 * 24, freq="h"), LEVELS)
SURVEY, LATER = CITY[: 35 * 24], CITY[35 * 24 :]


def fitted(survey, **keywords):
    with collecting_warnings():
        return quick_fit(vipfast.read(survey), SENSORS, QUICK | {"round_epochs": 0}, **keywords)


def week(model):
    with collecting_warnings():
        return model.estimate(LATER[SENSORS], 90, totals="week").iloc[0].xs("s5", level=1)


@pytest.mark.parametrize("split", [(0.6, 0.2, 0.2), (0.4, 0.2, 0.4)])
@pytest.mark.parametrize("before", [np.nan, 0])
def test_a_count_in_the_test_rows_is_learned_and_not_scored(split, before):
    survey = SURVEY.assign(s5=SURVEY["s5"].where(SURVEY.index >= "2024-04-30", before))
    model = fitted(survey, split=split)
    assert week(model)["estimate"] == pytest.approx(LATER["s5"].sum(), rel=0.05)
    forecast = model.predict(LATER[24:36])["s5"]
    assert forecast.sum() == pytest.approx(LATER["s5"][36:48].sum(), rel=0.15)
    with pytest.warns(VipfastWarning, match="not scored in the survey's test rows.*'s5'"):
        scores = model.evaluate(
            vipfast.read(survey.assign(s5=10 * survey["s5"].where(survey["s5"] > 0)))
        )
    assert scores["mae"] < 50


def test_a_counter_that_was_dead_all_through_may_be_as_busy_as_the_others():
    total = week(fitted(SURVEY.assign(s5=0.0)))
    assert total["lower"] <= 1 < LATER["s1"].sum() <= total["upper"]


@pytest.mark.parametrize("split", [(0.6, 0.2, 0.2), (0.8, 0.2, 0)])
@pytest.mark.parametrize("first", ["2024-04-24", "2024-04-30", "2024-05-03"])
@pytest.mark.parametrize("factor", [0.3, 1.7])
def test_after_a_late_change_of_level_the_interval_holds_both(factor, first, split):
    changed = SURVEY["s5"] * np.where(SURVEY.index >= first, factor, 1)
    total = week(fitted(SURVEY.assign(s5=changed.round()), split=split))
    low, high = sorted([LATER["s5"].sum(), factor * LATER["s5"].sum()])
    assert total["lower"] <= low < high <= total["upper"]


@pytest.mark.parametrize(("rows", "factor"), [(np.s_[-48:-24], 3), (np.s_[-96:], 0)])
def test_an_event_or_a_dead_counter_in_the_test_rows_changes_nothing(rows, factor):
    survey = SURVEY.copy()
    survey.iloc[rows, 5] *= factor
    assert week(fitted(survey)).equals(week(fitted(SURVEY)))
