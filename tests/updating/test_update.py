"""Learning from the record since the survey."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, SMALL_PAPER, forecaster, interrupt_after, quick_fit, same_arrays, seasons

import vipfast
from vipfast import VipfastError, VipfastWarning
from vipfast.baked.contract import breach
from vipfast.cli import main
from vipfast.errors import collecting_warnings
from vipfast.training import fitting
from vipfast.updating import retraining
from vipfast.updating.check import Check
from vipfast.updating.update import update_model

WEEK, SENSORS, OTHERS = 168, ["s0", "s1", "s2"], ["s3", "s4", "s5", "s6"]
SURVEY, NOW = 4 * WEEK, 12 * WEEK
SETTINGS = QUICK | {"final_epochs": 4}


@pytest.fixture(scope="module")
def city():
    return seasons(14, [900, 500, 700, 400, 800, 200, 600])


@pytest.fixture(scope="module")
def model(city):
    data = vipfast.read(city[:SURVEY], missing=-1)
    return quick_fit(data, SENSORS, SETTINGS, split=(0.8, 0.2, 0), history=10, horizon=6)


def known(city, rows=NOW):
    frame = city[:rows].copy()
    frame.loc[frame.index[SURVEY:], OTHERS] = np.nan
    return frame


def updated(model, frame):
    return model.update(vipfast.read(frame), progress=False)


@pytest.fixture(scope="module")
def learned(model, city):
    return updated(model, known(city).iloc[:, ::-1])


def levels(model):
    """Each location's mean over its usual week."""
    return pd.Series(model._model.profile(np.arange(WEEK), np.s_[:]).mean(0), model.locations)


@pytest.mark.seeds
def test_it_learns_the_season_and_keeps_every_option(model, learned, city):
    assert (levels(learned) / levels(model)).between(1.25, 1.6).all()
    old, new = (x.evaluate(vipfast.read(city[NOW:])) for x in (model, learned))
    assert new["unsensed"]["mae"] < 0.9 * old["unsensed"]["mae"]
    assert 85 < new["unsensed"]["coverage"] < 99
    assert breach(model._model, learned._model) is None  # so a running server takes it up
    for name in ("preset", "seed", "select", "settings"):
        assert getattr(learned._model.training, name) == getattr(model._model.training, name)
    assert learned._model.reading == model._model.reading
    past = learned.estimate(city[SENSORS])
    np.testing.assert_allclose(past[NOW:].sum(), city[NOW:].sum(), rtol=0.04)


def test_without_new_counts_its_estimates_and_their_intervals_stay(model, learned, city):
    pd.testing.assert_frame_equal(*(x.estimate(city[SENSORS], level=90) for x in (model, learned)))


def test_many_updates_end_where_one_does(model, learned, city, tmp_path):
    for weeks in (6, 9, 12):
        updated(model, known(city, weeks * WEEK)).save(tmp_path / "m.vip")
        model = vipfast.load(tmp_path / "m.vip")
    assert same_arrays(model, learned)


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


@pytest.mark.parametrize(("factor", "verdict"), [(0, "left out"), (2.5, "kept")])
def test_a_faulty_sensor_teaches_nothing_of_the_others(
    factor, verdict, model, learned, city, monkeypatch
):
    monkeypatch.setattr(Check, "share", 0.8)
    frame = known(city)
    frame.iloc[7 * WEEK :, 1] *= factor
    with pytest.warns(VipfastWarning, match=f"{verdict}.* 's1'"):
        result = updated(model, frame)
    ratios = result._model.arrays["profile_level"] / learned._model.arrays["profile_level"]
    np.testing.assert_allclose(np.delete(ratios, 1), 1, rtol=0.03)
    assert ratios[1] > 1.3 if factor else ratios[1] == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("fault", ["dead", "daily totals"])
def test_a_faulty_recount_teaches_as_much_as_none(fault, model, learned, city):
    frame, week = known(city), city["s4"][7 * WEEK : 8 * WEEK]
    frame["s4"] = frame["s4"].fillna(0 * week if fault == "dead" else week.resample("D").sum())
    with pytest.warns(VipfastWarning, match="left out as faulty: 's4'"):
        assert same_arrays(updated(model, frame), learned)


def test_a_count_shows_that_a_survey_s_zeros_were_a_dead_counter_s(city, monkeypatch):
    monkeypatch.setattr(Check, "share", 0.8)
    frame, week = known(city), city["s4"][7 * WEEK : 8 * WEEK]
    frame["s4"] = (0 * frame["s4"]).fillna(week)
    with collecting_warnings():
        model = quick_fit(vipfast.read(frame[:SURVEY]), SENSORS, SETTINGS, split=(0.8, 0.2, 0))
        past = updated(model, frame).estimate(city[SENSORS][NOW:])
    assert past["s4"].sum() == pytest.approx(city["s4"][NOW:].sum(), rel=0.1)


@pytest.mark.seeds
def test_new_counts_are_learned_also_where_the_survey_had_none(city):
    with pytest.warns(VipfastWarning, match="never measured 's6'"):
        model = quick_fit(
            vipfast.read(city[:SURVEY].assign(s6=np.nan)), SENSORS, SETTINGS, split=(0.8, 0.2, 0)
        )
    truth = city.assign(
        s4=city["s4"] * np.where(np.arange(len(city)) < SURVEY, 1, 1.5), s6=city["s6"] / 4
    )
    frame, count = known(truth).assign(s6=np.nan), truth.index[7 * WEEK : 8 * WEEK]
    frame.loc[count, ["s4", "s6"]] = truth.loc[count, ["s4", "s6"]]
    result = updated(model, frame)
    past = result.estimate(truth[SENSORS][NOW:])
    np.testing.assert_allclose(past.sum(), truth[NOW:].sum(), rtol=0.1)
    assert not result._model.training.survey.unmeasured


@pytest.mark.seeds
def test_it_keeps_the_old_model_when_the_check_shows_no_gain(model, city):
    # A busy spell that has ended by the days of the check.
    calm = seasons(10, [900, 500, 700, 400, 800, 200, 600], swing=0)
    calm[:SURVEY], calm[SURVEY : 7 * WEEK] = city[:SURVEY], 3 * calm[SURVEY : 7 * WEEK]
    with pytest.warns(VipfastWarning, match="kept the old model: on the last 21 days"):
        assert same_arrays(updated(model, known(calm)), model)


def test_it_keeps_the_old_model_without_new_rows(learned, city):
    with pytest.warns(VipfastWarning, match="kept the old model: the data has 5 rows"):
        assert same_arrays(updated(learned, known(city, NOW + 5)), learned)


def test_refusals(model, city, tmp_path):
    frame = known(city)
    for data, message in [
        (frame[SURVEY:], "lacks the survey, which ran until 2024-01-28"),
        (frame[3 * WEEK :], "lacks the survey"),
        (frame[SENSORS], "lacks the survey"),
        (frame.drop(columns="s4"), "lacks the survey's readings at 's4'"),
        (frame.drop(columns="s1"), "no column for the sensors 's1'"),
        (frame[::2], "a step of 2h"),
    ]:
        with pytest.raises(VipfastError, match=message):
            updated(model, data)
    with pytest.raises(VipfastError, match=r"result of vipfast\.read"):
        model.update(frame)
    with pytest.raises(VipfastError, match="a subset cannot be updated"):
        updated(model.subset(OTHERS), frame)
    model.export(tmp_path / "m.onnx")
    with pytest.raises(VipfastError, match="ONNX file cannot be updated"):
        updated(vipfast.load(tmp_path / "m.onnx"), frame)


def test_a_killed_command_loses_nothing(model, city, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("m.vip")
    city[:SURVEY].to_csv("survey.csv")
    frame = known(city)
    frame[8 * WEEK :] = city[8 * WEEK : NOW]  # a second survey, which is trained on
    frame[SURVEY:].to_csv("record.csv")
    before, command = (
        Path("m.vip").read_bytes(),
        ["update", "m.vip", "survey.csv", "record.csv", "--out=m.vip"],
    )
    with monkeypatch.context() as patched:
        interrupt_after(patched, stages=4)
        assert main(command) == 130
    assert Path("m.vip").read_bytes() == before
    assert main([*command, "--resume"]) == 0
    assert same_arrays(vipfast.load("m.vip"), updated(model, frame))
    assert not Path("m.vip.checkpoint").exists()
    said = capsys.readouterr().out
    for text in ("56 new days", "level moved by +", "at new counts", "new weights", "count next"):
        assert text in said


def test_the_paper_preset_keeps_its_graph(survey):
    first = replace(survey, values=survey.values[:600], times=survey.times[:600])
    model = quick_fit(first, 3, SMALL_PAPER, preset="paper", split=(0.8, 0.2, 0))
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(Check, "share", 0.8)
        result = model.update(replace(survey, graph=None, coords=None), progress=False)
    assert result._model.config.dense_rank
    for name in ("graph_edges", "coords", "sensors"):
        np.testing.assert_array_equal(result._model.arrays[name], model._model.arrays[name])


def test_fit_points_to_it(city):
    with pytest.warns(VipfastWarning, match="only the sensors were read after 2024-01-28.*update"):
        quick_fit(vipfast.read(known(city)), SENSORS, split=(0.8, 0.2, 0))
