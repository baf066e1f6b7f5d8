from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUICK, QUICK_FLAGS, frame_of, quick_fit, selector_of

import vipfast
from vipfast import VipfastError, VipfastWarning
from vipfast.cli import main
from vipfast.errors import collecting_warnings
from vipfast.statistics.bounds import find_bounds
from vipfast.training.guide import Guide

HOURS = np.arange(21 * 24)
DAILY = -np.cos(2 * np.pi * HOURS / 24)[:, None]
UNTRAINED = QUICK | {"final_epochs": 0}


def car_parks():
    """The share that is full."""
    noise = np.random.default_rng(0).normal(0, 0.04, (len(HOURS), 6))
    return frame_of((0.55 + 0.45 * DAILY + noise).clip(0.1, 0.9), freq="h")


def summer():
    rng = np.random.default_rng(0)
    weather = rng.normal(0, 0.7, 21).repeat(24)[:, None]
    return frame_of(21 + 4 * DAILY + weather + rng.normal(0, 0.3, (len(HOURS), 6)), freq="h")


@pytest.mark.seeds
def test_nothing_passes_the_bounds(tmp_path):
    frame = car_parks()
    with collecting_warnings() as said:
        model = quick_fit(vipfast.read(frame), 2, bounds=(0.1, 0.9))
    assert said == []
    model.save(tmp_path / "m.vip")
    # Readings past the bounds push hardest, and only so are they used.
    load = partial(vipfast.load, check_health=False)
    (model := load(tmp_path / "m.vip")).export(tmp_path / "m.onnx")
    opened = [load(tmp_path / "m.vip", name) for name in ("native", "torch", "onnx")]
    opened += [load(tmp_path / "m.onnx"), model.subset(["s5", "s0"])]
    feeds, unsensed = (frame[-72:] + 0.4, frame[-84:-12] - 0.4), frame.columns.drop(model.sensors)
    with collecting_warnings():
        results = [[each.predict(feed[:-16]) for feed in feeds] for each in opened]
        results.append([model.predict(feed[:-16], level=99) for feed in feeds])
        past = (model.estimate(feed[model.sensors], level=99) for feed in feeds)
        results.append([table.loc[:, (slice(None), unsensed)] for table in past])
        full = 0 * feeds[0][model.sensors] + 0.9 + 0.01 * frame[-72:][model.sensors]
        totals = model.estimate(full, level=99, totals="day")["upper"][unsensed]
    for tables in results:
        values = pd.concat(tables).to_numpy(float)
        assert 0.1 <= values.min() < 0.1001
        assert 0.8999 < values.max() <= 0.9
    assert totals.max(axis=None) <= 24 * 0.9


def changed(frame, rows, value):
    frame = frame.copy()
    frame.iloc[rows, 0] = value
    return frame


def hourly(values):
    return frame_of(values, freq="h")


RNG = np.random.default_rng(1)
NOISE = RNG.normal(size=(len(HOURS), 6))
SURVEYS = {
    "shares that fill up": (car_parks(), (0, 0.9)),
    "humidity": (hourly((85 + 14 * DAILY + 4 * NOISE).round().clip(max=100)), (None, 100)),
    "nearly full": (
        hourly((60 + 70 * DAILY).clip(9, 100).round() - RNG.poisson(1, NOISE.shape)),
        (0, 100),
    ),
    "a summer": (summer(), (None, None)),
    "a summer in whole degrees F": ((summer() * 1.8 + 32).round(), (None, None)),
    "air pressure": (hourly(1013 + 3 * DAILY + NOISE), (None, None)),
    "busy counts": (hourly(RNG.poisson(900 + 300 * DAILY + 0 * NOISE)), (0, None)),
    "rare counts": (hourly(RNG.poisson(0.3 + 0 * NOISE)), (0, None)),
    "flows of unlike sizes": (hourly((9 + 2 * DAILY + 0.1 * NOISE) * 2 ** np.arange(6)), (0, None)),
    "one stall at the highest": (changed(summer(), np.s_[100:130], 29), (None, None)),
}


@pytest.mark.parametrize("name", SURVEYS)
def test_bounds_are_found(name):
    frame, expected = SURVEYS[name]
    assert find_bounds(frame.to_numpy()) == pytest.approx(expected)


def test_found_bounds_hold_and_need_no_word():
    with collecting_warnings() as said:
        parks, air = (quick_fit(vipfast.read(x), 2, UNTRAINED) for x in (car_parks(), summer()))
    assert said == []
    assert parks.predict(car_parks()[:-16], level=99).max(axis=None) == pytest.approx(0.9)
    with collecting_warnings():
        assert air.estimate(summer()[air.sensors] - 30).max(axis=None) < 0


def test_sensors_that_disprove_a_found_bound_are_refused():
    parks = quick_fit(vipfast.read(car_parks()), 2, UNTRAINED)
    for shift, cause in [(0.4, "a ceiling of 0.9"), (-1.3, "a floor of 0")]:
        for method in (parks.predict, parks.estimate):
            with collecting_warnings(), pytest.raises(VipfastError, match=cause):
                method(car_parks()[parks.sensors][:-8] + shift)


@pytest.mark.seeds
def test_without_a_floor_a_summer_s_model_follows_a_frost():
    model = quick_fit(vipfast.read(summer()), 2, {}, split=(0.8, 0.2, 0), bounds=(None, None))
    winter = summer()[-24:] - 26
    with collecting_warnings():
        assert np.abs(model.predict(winter[:12]) - winter[12:]).max(axis=None) < 3


@pytest.mark.parametrize("lacking", [0, 1])
def test_the_statistics_pass_on_the_whole_of_a_frost(lacking):
    data, winter = vipfast.read(summer()), summer().shift(21, "D") - 26
    model = quick_fit(data, 2, UNTRAINED, split=(0.8, 0.2, 0), bounds=(None, None))
    record = winter[model.sensors]
    record.iloc[100:, :lacking] = np.nan
    with collecting_warnings():
        assert (model.estimate(record, progress=False) - winter).mean().abs().max() < 0.5

    survey, sensors = selector_of(data, 2).survey, torch.tensor([0, 1])
    forecast = Guide(survey, sensors, torch.device("cpu")).forecast
    rows = survey.rows_of(survey.validation_windows)
    values = torch.from_numpy(survey.read(rows[:, :12], np.s_[:2]))
    values[..., :lacking] = torch.nan
    usual = torch.from_numpy(survey.usual(rows, np.s_[:]))
    assert (forecast(values - 26, usual) - forecast(values, usual) + 26).mean().abs() < 0.1


def test_readings_outside_the_bounds():
    data = vipfast.read(car_parks())
    with pytest.warns(
        VipfastWarning, match=r"left out as faulty: .* an impossible value, such as 0\.8"
    ):
        quick_fit(data, 2, UNTRAINED, bounds=(None, 0.8))
    with pytest.raises(VipfastError, match="most readings lie outside"):
        quick_fit(data, bounds=(10, 100))


@pytest.mark.parametrize("bounds", [(1, 1), (5, 0), 100, (0,), (0, 1, 2), ("a", 1), (np.nan, 1)])
def test_bad_bounds(bounds, survey):
    with pytest.raises(VipfastError, match="bound"):
        quick_fit(survey, bounds=bounds)


def test_the_command_takes_a_negative_bound(tmp_path):
    summer().to_csv(survey := tmp_path / "survey.csv")
    out = str(tmp_path / "m.vip")
    assert not main(["fit", str(survey), "--bounds", "-40,none", "--out", out, *QUICK_FLAGS])
    assert vipfast.load(out)._model.config.bounds == (-40, np.inf)
