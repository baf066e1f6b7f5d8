"""Learning from the record since the survey."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, SMALL_PAPER, interrupt_after, quick_fit, same_arrays, seasons

import vipfast
from vipfast import VipfastError, VipfastWarning
from vipfast.baked.contract import breach
from vipfast.cli import main
from vipfast.errors import collecting_warnings
from vipfast.forecast.estimation import Estimator
from vipfast.updating import account, record
from vipfast.updating.account import Check

WEEK, SENSORS, OTHERS = 168, ["s0", "s1", "s2"], ["s3", "s4", "s5", "s6"]
SURVEY, NOW = 4 * WEEK, 12 * WEEK
SETTINGS = QUICK | {"final_epochs": 4}


@pytest.fixture(scope="module", autouse=True)
def only_the_overall_error_decides():
    """After so brief a training, the error at three sensors moves by a tenth with the seed."""
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(account, "_TOLERATED", np.inf)
        yield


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


@pytest.mark.seeds
def test_estimates_are_not_taken_for_counts(model, learned):
    old, new = (x._model.arrays for x in (model, learned))
    days = new["statistics_counted_until"] - old["statistics_counted_until"]
    assert days.tolist() == [56] * 3 + [0] * 4
    # Against its own smooth estimates, a model would seem several times surer.
    assert (new["statistics_step_error"][3:] > 0.8 * old["statistics_step_error"][3:]).all()


@pytest.mark.parametrize(("factor", "verdict"), [(0, "left out"), (2.5, "kept")])
def test_a_faulty_sensor_teaches_nothing_of_the_others(
    factor, verdict, model, learned, city, monkeypatch
):
    monkeypatch.setattr(Check, "shows_gain", True)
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
    monkeypatch.setattr(Check, "shows_gain", True)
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


def test_a_long_record_is_cut_to_its_counts_and_latest_weeks(model, city, monkeypatch):
    monkeypatch.setattr(record, "_RECENT", 3 * 7 * 86_400)
    monkeypatch.setattr(record, "_FEWEST_RECENT_ROWS", 1)
    monkeypatch.setattr(Check, "shows_gain", True)  # of the 3 weeks, it would learn from only 1
    frame = known(city)
    frame.iloc[6 * WEEK : 6 * WEEK + 24, 3] = 100
    data = vipfast.read(frame)
    kept = record.Record(model._model, data)._worth_keeping(Estimator(model._model, data, []))
    assert kept.sum() == SURVEY + 24 + 3 * WEEK
    assert (levels(updated(model, known(city))) / levels(model)).between(1.25, 1.65).all()


@pytest.mark.seeds
def test_it_keeps_the_old_model_when_the_check_shows_no_gain(model, city):
    # A busy spell that has ended by the days of the check.
    calm = seasons(10, [900, 500, 700, 400, 800, 200, 600], swing=0)
    calm[:SURVEY], calm[SURVEY : 8 * WEEK] = city[:SURVEY], 3 * calm[SURVEY : 8 * WEEK]
    with pytest.warns(VipfastWarning, match="kept the old model: on the last 14 days"):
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


def test_a_killed_command_loses_nothing(model, learned, city, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("m.vip")
    city[:SURVEY].to_csv("survey.csv")
    city[SENSORS][SURVEY:NOW].to_csv("record.csv")
    before, command = (
        Path("m.vip").read_bytes(),
        ["update", "m.vip", "survey.csv", "record.csv", "--out=m.vip"],
    )
    with monkeypatch.context() as patched:
        interrupt_after(patched, stages=4)
        assert main(command) == 130
    assert Path("m.vip").read_bytes() == before
    assert main([*command, "--resume"]) == 0
    assert same_arrays(vipfast.load("m.vip"), learned)
    assert not Path("m.vip.checkpoint").exists()
    said = capsys.readouterr().out
    for text in (
        "56 new days",
        "the usual level moved by +",
        "the last 14 days",
        "count next  's4'",
    ):
        assert text in said


def test_the_paper_preset_keeps_its_graph(survey):
    first = replace(survey, values=survey.values[:600], times=survey.times[:600])
    model = quick_fit(first, 3, SMALL_PAPER, preset="paper", split=(0.8, 0.2, 0))
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(Check, "shows_gain", True)
        result = model.update(replace(survey, graph=None, coords=None), progress=False)
    assert result._model.config.dense_rank
    for name in ("graph_edges", "coords", "sensors"):
        np.testing.assert_array_equal(result._model.arrays[name], model._model.arrays[name])


def test_fit_points_to_it(city):
    with pytest.warns(VipfastWarning, match="only the sensors were read after 2024-01-28.*update"):
        quick_fit(vipfast.read(known(city)), SENSORS, split=(0.8, 0.2, 0))
