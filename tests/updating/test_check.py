"""What the check on real readings lets an update learn."""

import re

import numpy as np
import pytest
from helpers import QUICK, quick_fit, seasons

import vipfast
from vipfast import VipfastWarning
from vipfast.updating.check import SHARES, Check, Errors
from vipfast.updating.update import update_model

WEEK, LEVELS = 168, [900, 500, 700, 400, 800, 200, 600, 300, 500, 700, 400, 800]
SURVEY, NOW = 4 * WEEK, 10 * WEEK
SETTINGS = QUICK | {"final_epochs": 4}


def verdict(hidden, own, sensed=0.1):
    """Each is the errors after the three shares, where they were 10 before."""
    hidden, own = (Errors(bool(x), 10, 10, np.array([10, *(x or [10] * 3)])) for x in (hidden, own))
    return Check(sensed, 3, hidden=hidden, own=own).share


def test_it_takes_the_largest_share_that_is_a_gain():
    assert verdict([9.5, 9, 9.8], [10, 10, 10]) == SHARES[3]
    assert verdict([9.8, 9.9, 11], [10, 10, 10]) == SHARES[2]
    assert verdict([10, 10, 10], [10, 10, 10]) == 0


def test_the_sensors_own_gain_counts_only_for_their_part_of_the_network():
    assert verdict([10.5, 11, 12], [9, 8, 6], sensed=0.1) == 0
    assert verdict([10.5, 11, 12], [9, 8, 6], sensed=0.6) == SHARES[3]
    assert verdict(None, [9, 8, 6]) == 0
    assert verdict(None, [9, 8, 6], sensed=1) == SHARES[3]


def fitted(city, sensors):
    return quick_fit(vipfast.read(city[:SURVEY]), sensors, SETTINGS, split=(0.8, 0.2, 0))


def record(city, sensors, counted=()):
    """Each of `counted` is a location, and the week in which it was counted."""
    frame = city[:NOW].copy()
    frame.loc[frame.index[SURVEY:], frame.columns.difference(sensors)] = np.nan
    for name, week in counted:
        frame.loc[frame.index[week * WEEK :][:WEEK], name] = city[name]
    return vipfast.read(frame)


def changed(city, names, factor):
    city = city.astype(float)
    city.loc[city.index[SURVEY:], names] *= np.array(factor)
    return city.round()


def error(model, city):
    return model.evaluate(vipfast.read(city[NOW:]))["mae"]


@pytest.mark.seeds
@pytest.mark.filterwarnings("ignore:kept")
@pytest.mark.parametrize("factors", [(1.35, 1), (1.3, 0.75), (0.7, 1, 1)])
def test_changes_at_the_sensors_alone_do_no_harm(factors):
    sensors = [f"s{i}" for i in range(len(factors))]
    city = changed(seasons(12, LEVELS, swing=0), sensors, factors)
    model = fitted(city, sensors)
    result = model.update(record(city, sensors), progress=False)
    assert error(result, city) < 1.02 * error(model, city)


@pytest.mark.seeds
def test_new_counts_show_that_only_the_sensors_have_changed():
    sensors = ["s0", "s1"]
    city = changed(seasons(12, LEVELS, swing=0), sensors, 1.4)
    model, counted = fitted(city, sensors), [(f"s{i}", 9) for i in range(2, 12)]
    result = model.update(record(city, sensors, counted), progress=False)
    assert error(result, city) < 0.5 * error(model, city)


@pytest.mark.seeds
def test_a_lone_sensor_teaches_a_season_only_with_a_count_elsewhere():
    city = seasons(10, LEVELS, swing=1.5)
    model = fitted(city, ["s0"])._model
    with pytest.warns(VipfastWarning, match="a lone sensor cannot be hidden"):
        assert update_model(model, record(city, ["s0"])).model is model
    account = update_model(model, record(city, ["s0"], [("s4", 9)])).account
    assert account["learned"].startswith("from 42 new days")


@pytest.mark.seeds
def test_the_account_s_error_is_that_of_real_forecasts_with_a_sensor_blank():
    city, sensors = seasons(10, LEVELS), ["s0", "s1"]
    model = fitted(city, sensors)
    said = update_model(model._model, record(city, sensors)).account["checked"]
    errors = []
    for hidden, name in enumerate(sensors):
        for week in (7, 8, 9):
            ends = np.arange(week * WEEK - 1, NOW - 12)
            values = city[sensors].to_numpy(float)[ends[:, None] + np.arange(-11, 1)]
            values[..., hidden] = np.nan
            truth = city[name].to_numpy()[ends[:, None] + np.arange(1, 13)]
            errors.append(np.abs(model.run(values, city.index[ends])[..., hidden] - truth))
    before, after = map(float, re.search(r"from (\S+) to (\S+) at hidden", said).groups())
    assert before == pytest.approx(np.concatenate(errors).mean(), rel=0.05)
    assert after < before


@pytest.mark.seeds
@pytest.mark.filterwarnings("ignore:kept")
def test_a_long_closure_is_forgotten_within_days_of_its_end():
    city, sensors = seasons(12, LEVELS, swing=0).astype(float), ["s0", "s1", "s2"]
    city[6 * WEEK : NOW - 48] = (0.2 * city[6 * WEEK : NOW - 48]).round()
    model = fitted(city, sensors)
    result = model.update(record(city, sensors), progress=False)
    assert error(result, city) < 1.05 * error(model, city)
