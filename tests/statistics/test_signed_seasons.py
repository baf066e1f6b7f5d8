"""Temperatures, whose winter lies far beyond a summer's survey."""

import numpy as np
import pandas as pd
import pytest
from helpers import frame_of, quick_fit
from scipy.signal import lfilter

import vipfast

SURVEY, SENSORS = 28 * 24, ["s0", "s1", "s2"]


@pytest.fixture(scope="module")
def year():
    """Weather reaches each station by another share, and the season all of them nearly alike."""
    rng, hours = np.random.default_rng(0), np.arange(150 * 24)
    weather = lfilter([0.25], [1, -0.97], rng.normal(size=len(hours)))
    season = -20 * np.clip((hours - SURVEY) / (60 * 24), 0, 1)
    shares = np.array([1, 1, 1, 0.3, 0.4, 0.5, 0.6, 1.5, 1.6])
    values = weather[:, None] * shares + season[:, None] * rng.normal(1, 0.03, 9)
    values += 15 + 3 * np.sin(hours / 24 * 2 * np.pi)[:, None] + rng.normal(0, 0.3, values.shape)
    return frame_of(values, freq="h")


@pytest.fixture(scope="module")
def model(year):
    data = vipfast.read(year[:SURVEY])
    return quick_fit(data, SENSORS, {"final_epochs": 12}, split=(0.8, 0.2, 0), bounds="none,none")


def test_a_winter_s_estimates_move_alike_and_lie_in_their_intervals(model, year):
    winter = year[-30 * 24 :]
    band, others = model.estimate(winter[SENSORS], level=90), winter.columns[3:]
    assert (band["estimate"] - winter)[others].mean().abs().max() < 1.5  # by the weather's, 12
    assert ((band["lower"] <= winter) & (winter <= band["upper"]))[others].mean(axis=None) > 0.9


def test_a_summer_s_estimates_still_follow_each_station_s_weather(model, year):
    summer, others = year[:SURVEY], year.columns[3:]
    alike = (summer[SENSORS] - summer[SENSORS].mean()).mean(axis=1).to_numpy()[:, None]
    ours = (model.estimate(summer[SENSORS]) - summer)[others].abs().mean(axis=None)
    assert ours < 0.8 * (summer - summer.mean() - alike)[others].abs().mean(axis=None)


@pytest.mark.seeds
def test_a_season_is_no_surprise_to_a_sensor_s_own_interval(model, year):
    bands = (model.predict(year[SENSORS][:end], level=90) for end in (SURVEY, len(year)))
    summer, winter = ((x["upper"] - x["lower"])[SENSORS].mean(axis=None) for x in bands)
    assert winter < 2 * summer


@pytest.mark.seeds
@pytest.mark.filterwarnings("ignore:kept the old model")
def test_a_winter_s_update_does_not_spoil_the_next_summer(model, year):
    known = year.copy()
    known.iloc[SURVEY:, 3:] = np.nan
    summer = vipfast.read(year[:SURVEY].shift(52 * 168, freq="h"))
    updated = model.update(vipfast.read(known), progress=False)
    assert updated.evaluate(summer)["mae"] < 1.1 * model.evaluate(summer)["mae"]


@pytest.mark.filterwarnings("ignore:kept the old model")
@pytest.mark.parametrize("months_later", [0, 6])
def test_a_winter_s_count_does_not_move_the_next_summer(months_later, model, year):
    summer = year[:SURVEY].shift(len(year), freq="h")
    known = pd.concat([year, *(summer.shift(k * SURVEY, freq="h") for k in range(months_later))])
    known.iloc[SURVEY:, 3:] = np.nan
    known.loc[year.index[-168:], "s4"] = year["s4"] - 5
    summer = year[:SURVEY].shift(52 * 168, freq="h")
    updated = model.update(vipfast.read(known), progress=False)
    moved = updated.estimate(summer[SENSORS])["s4"] - model.estimate(summer[SENSORS])["s4"]
    assert moved.abs().max() < 1
