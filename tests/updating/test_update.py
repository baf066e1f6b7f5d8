"""Learning from the record since the survey."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from city_in_service import NOW, OTHERS, SENSORS, SETTINGS, SURVEY, WEEK, known, levels, updated
from helpers import SMALL_PAPER, interrupt_after, quick_fit, same_arrays, seasons

import vipfast
from vipfast import VipfastError, VipfastWarning
from vipfast.baked.contract import breach
from vipfast.cli import main
from vipfast.errors import collecting_warnings
from vipfast.updating.check import Check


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
    calm[:SURVEY], calm[SURVEY : 8 * WEEK] = city[:SURVEY], 3 * calm[SURVEY : 8 * WEEK]
    with pytest.warns(VipfastWarning, match="kept the old model: on the last 21 days"):
        assert same_arrays(updated(model, known(calm)), model)


def test_it_keeps_the_old_model_without_new_rows(model, learned, city):
    with pytest.warns(VipfastWarning, match="kept the old model: the data has nothing new"):
        assert same_arrays(updated(learned, known(city)), learned)
    with pytest.warns(VipfastWarning, match="kept the old model: .* too short"):
        assert same_arrays(updated(model, known(city, SURVEY + 5)), model)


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
