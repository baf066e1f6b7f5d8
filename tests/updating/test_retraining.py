"""Training again, once new counts are as many as the survey's."""

import numpy as np
import pandas as pd
import pytest
from city_in_service import NOW, OTHERS, SENSORS, SETTINGS, SURVEY, WEEK, known, updated
from helpers import forecaster, quick_fit, same_arrays

import vipfast
from vipfast.baked.contract import breach
from vipfast.errors import collecting_warnings
from vipfast.updating import retraining
from vipfast.updating.update import update_model


@pytest.mark.seeds
def test_it_trains_again_once_the_counts_have_doubled(model, city):
    frame = known(city)
    frame[7 * WEEK : 9 * WEEK] = city[7 * WEEK : 9 * WEEK]
    assert not update_model(model._model, vipfast.read(frame)).has_trained
    frame[9 * WEEK : 11 * WEEK] = city[9 * WEEK : 11 * WEEK]
    update = update_model(model._model, vipfast.read(frame))
    assert update.has_trained
    assert breach(model._model, update.model) is None
    result = forecaster(update.model)
    old, new = (x.evaluate(vipfast.read(city[NOW:]))["mae"] for x in (model, result))
    assert new < 0.9 * old
    np.testing.assert_allclose(result.estimate(city[SENSORS][NOW:]).sum(), city[NOW:].sum(), 0.04)
    frame = pd.concat([frame, city[SENSORS][NOW:]])
    assert not update_model(update.model, vipfast.read(frame)).has_trained


@pytest.mark.parametrize(("new_error", "stay"), [(0.5, False), (2.0, True)])
def test_new_weights_must_beat_the_old(new_error, stay, model, city, monkeypatch):
    def error(candidate, _):
        return 1.0 if candidate.arrays["output_weight"] is weights else new_error

    weights = model._model.arrays["output_weight"]
    monkeypatch.setattr(retraining, "_error", error)
    result = updated(model, city[: 9 * WEEK])._model
    assert np.array_equal(result.arrays["output_weight"], weights) == stay
    assert not update_model(result, vipfast.read(city[: 10 * WEEK])).has_trained


def test_counts_that_are_each_shorter_than_a_window_can_be_trained_on(city):
    data, frame = vipfast.read(city[: 2 * WEEK]), city.copy().astype(float)
    model = quick_fit(data, SENSORS, SETTINGS, split=(0.8, 0.2, 0), history=12, horizon=24)
    is_counted = (np.arange(len(city)) < 2 * WEEK) | (city.index.day_of_week == 1)
    frame.loc[~is_counted, OTHERS] = np.nan
    frame.iloc[-24:] = city[-24:]
    assert update_model(model._model, vipfast.read(frame)).has_trained


def test_new_weights_keep_the_survey_s_levels_and_what_a_dead_counter_has_taught(city, monkeypatch):
    monkeypatch.setattr(retraining, "_CLEAR_GAIN", -np.inf)
    frame = known(city).assign(s6=lambda x: 0 * x["s6"])
    frame[7 * WEEK :] = city[7 * WEEK : NOW].assign(s4=2 * city["s4"])
    with collecting_warnings():
        model = quick_fit(vipfast.read(frame[:SURVEY]), SENSORS, SETTINGS, split=(0.8, 0.2, 0))
        result = updated(model, frame)
        assert same_arrays(updated(result, frame), result)
    past = result.estimate(city[SENSORS])
    assert past["s4"][: 3 * WEEK].sum() == pytest.approx(city["s4"][: 3 * WEEK].sum(), rel=0.05)
    assert past["s4"][NOW:].sum() == pytest.approx(2 * city["s4"][NOW:].sum(), rel=0.05)
    assert past["s6"].sum() == pytest.approx(city["s6"].sum(), rel=0.05)
