"""New counts at locations without a sensor."""

import numpy as np
import pandas as pd
import pytest
from city_in_service import NOW, SENSORS, SETTINGS, SURVEY, WEEK, known, levels, updated
from helpers import quick_fit, same_arrays, seasons

import vipfast
from vipfast import VipfastWarning
from vipfast.errors import collecting_warnings
from vipfast.training import fitting
from vipfast.updating.update import update_model


def test_an_updated_model_runs_as_a_subset_and_as_onnx(model, city, tmp_path):
    result, recent = updated(model, with_a_count(city)[0]), city[SENSORS][:NOW]
    part = result.subset(["s4", "s1"])
    result.export(tmp_path / "m.onnx")
    forecast = result.predict(recent)
    np.testing.assert_allclose(part.predict(recent), forecast[part.locations], rtol=1e-4)
    np.testing.assert_allclose(
        vipfast.load(tmp_path / "m.onnx").predict(recent), forecast, atol=0.1
    )
    np.testing.assert_allclose(part.estimate(recent), result.estimate(recent)[part.locations], 1e-4)


def with_a_count(city, rows=NOW, days=7):
    """Since the survey, s4 has twice its mornings and half its afternoons."""
    factor = np.where(np.arange(len(city)) < SURVEY, 1, np.where(city.index.hour < 12, 2, 0.5))
    truth = city.assign(s4=(city["s4"] * factor).round())
    frame = known(truth, rows)
    frame.loc[frame.index[-24 * days :], "s4"] = truth["s4"]
    return frame, truth


@pytest.mark.seeds
def test_a_count_corrects_level_and_shape_without_training(model, learned, city, monkeypatch):
    monkeypatch.setattr(fitting, "Trainer", None)
    frame, truth = with_a_count(city)
    result, later = updated(model, frame), truth[NOW:]

    def errors(each):
        past = each.estimate(later[SENSORS])["s4"] - later["s4"]
        ends = range(NOW + 10, NOW + WEEK, 7)
        ahead = [(each.predict(truth[:end])["s4"] - truth["s4"]).abs().mean() for end in ends]
        return np.array([past.abs().mean(), np.mean(ahead)])

    assert (errors(result) < 0.5 * errors(learned)).all()
    widths = [x.estimate(later[SENSORS], 90, totals="all").iloc[0] for x in (learned, result)]
    before, after = (x["upper"]["s4"] / x["lower"]["s4"] for x in widths)
    assert after < before


def test_one_day_s_count_takes_effect_that_night(model, city):
    frame = known(city, SURVEY + 24)
    frame.loc[frame.index[-24:], "s4"] = 2 * city["s4"]
    ratios = levels(updated(model, frame)) / levels(model)
    assert 1.3 < ratios["s4"] < 2.1
    np.testing.assert_allclose(ratios.drop("s4"), 1, atol=1e-3)


def test_the_latest_count_overrules_an_earlier_one(model, learned, city):
    frame = known(city)
    frame.loc[frame.index[5 * WEEK : 7 * WEEK], "s4"] = city["s4"]
    frame.loc[frame.index[-WEEK:], "s4"] = city["s4"] // 2
    ratio = levels(updated(model, frame)) / levels(learned)
    assert ratio["s4"] == pytest.approx(0.5, abs=0.05)


def test_a_count_that_is_handed_in_late_is_learned(model, learned, city):
    frame = known(with_a_count(city)[1])
    frame.loc[frame.index[6 * WEEK : 7 * WEEK], "s4"] = with_a_count(city)[1]["s4"]
    assert same_arrays(updated(learned, frame), updated(model, frame))


def test_counts_are_learned_while_every_sensor_is_down(model, city):
    frame = known(city, SURVEY + WEEK)
    frame.iloc[SURVEY:] = np.nan
    frame.loc[frame.index[SURVEY:], "s4"] = 2 * city["s4"]
    assert (levels(updated(model, frame)) / levels(model))["s4"] > 1.7


def test_an_event_during_a_count_does_not_last(model, city):
    plain, _ = with_a_count(city)
    event = plain.copy()
    event.loc[event.index[-96:-72], "s4"] *= 3
    ratio = levels(updated(model, event))["s4"] / levels(updated(model, plain))["s4"]
    assert ratio < 1.06  # the week's mean rose by a third


@pytest.mark.parametrize("mean", [0.3, 2])
def test_sparse_counts_keep_their_totals(mean):
    city = seasons(8, [900, 500, 700] + [mean] * 12, swing=0)
    model = quick_fit(vipfast.read(city[:SURVEY]), SENSORS, split=(0.8, 0.2, 0))
    later = city[6 * WEEK :]
    past = updated(model, city[: 6 * WEEK]).estimate(later[SENSORS])
    assert past.iloc[:, 3:].sum().sum() == pytest.approx(later.iloc[:, 3:].sum().sum(), rel=0.15)


def test_a_survey_s_test_rows_are_no_new_counts(city):
    model = quick_fit(vipfast.read(city[:SURVEY]), SENSORS, SETTINGS)
    account = update_model(model._model, vipfast.read(known(city))).account
    assert account["learned"] == "from 56 new days, and new counts at 0 other locations"


def test_a_survey_s_test_rows_change_no_estimate(city):
    model = quick_fit(vipfast.read(city[:SURVEY]), SENSORS, SETTINGS)
    estimates = (x.estimate(city[SENSORS]) for x in (model, updated(model, known(city))))
    pd.testing.assert_frame_equal(*estimates)


def counted(city, name, week, factor=1.0, rows=NOW):
    frame = known(city, rows)
    frame.loc[frame.index[week * WEEK :][:WEEK], name] = (factor * city[name]).round()
    return frame


def test_a_count_that_is_corrected_or_withdrawn_leaves_no_trace(model, learned, city):
    wrong, right = updated(model, counted(city, "s4", 9, 3)), counted(city, "s4", 9)
    assert same_arrays(updated(wrong, right), updated(model, right))
    assert same_arrays(updated(wrong, known(city)), learned)


def test_a_count_is_new_only_once(model, city):
    def account(model, rows):
        update = update_model(model, vipfast.read(counted(city, "s4", 5, 2, rows)))
        return update.model, update.account["learned"]

    first, said = account(model._model, 6 * WEEK)
    assert "new counts at 1 other" in said
    assert "new counts at 0 other" in account(first, NOW)[1]


@pytest.mark.parametrize("factor", [0.1, 0.4, 4])
def test_a_large_change_is_learned_in_full(factor, model, learned, city):
    result, record = updated(model, counted(city, "s4", 11, factor)), city[SENSORS][NOW:]
    assert (levels(result) / levels(learned))["s4"] == pytest.approx(factor, rel=0.05)
    assert result.estimate(record)["s4"].sum() == pytest.approx(
        factor * city["s4"][NOW:].sum(), 0.05
    )


def test_a_count_does_not_rewrite_the_past(model, city):
    result = updated(model, counted(city, "s4", 11, 2))
    band = result.estimate(city[SENSORS], level=90, totals="week").xs("s4", axis=1, level=1)
    weeks = city["s4"].groupby(np.arange(len(city)) // WEEK).sum().to_numpy()
    np.testing.assert_allclose(band["estimate"][:3], weeks[:3], rtol=0.03)
    np.testing.assert_allclose(band["estimate"][11:], 2 * weeks[11:], rtol=0.05)
    # Between the two, it may have changed at any time.
    assert band["lower"].iloc[7] < weeks[7]
    assert band["upper"].iloc[7] > 2 * weeks[7]


def test_a_nearly_dead_counter_s_quiet_hours_teach_nothing(model, learned, city):
    with pytest.warns(VipfastWarning, match="left out as faulty: 's5'"):
        assert same_arrays(updated(model, counted(city, "s5", 9, 0.01)), learned)


def test_a_count_during_a_closure_says_little_of_other_times(model, city):
    closed = city.astype(float)
    closed.iloc[7 * WEEK : 8 * WEEK] *= np.array([0.15] * 4 + [0.08] * 3)
    with collecting_warnings():
        results = [updated(model, x) for x in (counted(closed, "s4", 7), known(closed.round()))]
    assert (levels(results[0]) / levels(results[1]))["s4"] > 0.9


@pytest.mark.parametrize("size", [0.05, 20])
def test_a_location_that_was_never_measured_is_learned_from_all_its_counts(size, city):
    truth = city.assign(s6=(size * city["s6"]).round())
    with collecting_warnings():
        survey = vipfast.read(truth[:SURVEY].assign(s6=np.nan))
        model = quick_fit(survey, SENSORS, SETTINGS, split=(0.8, 0.2, 0))
    frame = counted(truth, "s6", 9)
    frame.loc[frame.index[:SURVEY], "s6"] = np.nan
    frame.loc[frame.index[6 * WEEK :][:2], "s6"] = [0, 1]
    twice = updated(updated(model, frame[: 7 * WEEK]), frame)
    assert same_arrays(twice, updated(model, frame))
    past = twice.estimate(truth[SENSORS])
    assert past["s6"].sum() == pytest.approx(truth["s6"].sum(), rel=0.1)
