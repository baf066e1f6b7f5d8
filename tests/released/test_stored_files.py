"""Never rewrite the files in `kept/`: they stand for what users have stored.

Format 2 gained entries before its release. `format-2-release` has them all, and the others do not.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, forecaster, interrupt_after, quick_fit, same_arrays

import vipfast
from vipfast.baked.calendar import Calendar, wall_seconds
from vipfast.baked.config import FORMAT_VERSION
from vipfast.baked.contract import breach
from vipfast.baked.tensorfile import read_tensor_file, write_tensor_file
from vipfast.baked.typed_json import to_json
from vipfast.errors import collecting_warnings
from vipfast.statistics.profile import ProfileFitter
from vipfast.statistics.weekly import Smoothing
from vipfast.training import fitting, trainer
from vipfast.training import settings as presets
from vipfast.updating.check import Check

KEPT = Path(__file__).parent / "kept"
WITHOUT_STATISTICS = ["format-1-compact", "format-2-compact", "format-2-release"]
COMPACT = [*WITHOUT_STATISTICS, "format-3-compact"]
pytestmark = pytest.mark.filterwarnings("ignore:the model was fitted without a time zone")


def opened(name, backend="auto"):
    """Format 2 was kept with the -1 in `recent.csv` taken for a reading."""
    return vipfast.load(KEPT / name, backend, check_health="format-2" not in name)


def assert_forecasts(model, name, tolerance=1e-3):
    if name.startswith("format-2") or "resumed" in name:
        model = (
            forecaster(replace(model._model, checks_health=False))
            if model._model.checks_health
            else model
        )
    forecast = model.predict(pd.read_csv(KEPT / "recent.csv"))
    expected = pd.read_csv(KEPT / name, index_col=0, parse_dates=True)
    assert list(forecast.index) == list(expected.index)
    assert list(forecast.columns) == list(expected.columns)
    np.testing.assert_allclose(forecast, expected, atol=tolerance)


def resume(checkpoint, settings, preset, folder):
    """The finished model, and the stages that the checkpoint had logged."""
    path = shutil.copy(KEPT / checkpoint, folder)
    stored = read_tensor_file(path, "checkpoint", FORMAT_VERSION)[0]["log"]
    data = vipfast.read(KEPT / "survey.csv", missing=-1 if "format-3" in str(checkpoint) else ())
    settings = json.loads((KEPT / settings).read_text())
    return quick_fit(data, 2, settings, preset=preset, seed=0, checkpoint=path, resume=True), stored


@pytest.mark.parametrize("name", [*COMPACT, "format-1-paper", "format-2-paper"])
@pytest.mark.parametrize("backend", ["native", "torch", "onnx"])
def test_a_model_still_gives_its_forecast(name, backend):
    assert_forecasts(opened(f"{name}.vip", backend), f"{name}.csv")


@pytest.mark.parametrize("name", COMPACT)
def test_an_export_still_gives_its_forecast(name):
    assert_forecasts(opened(f"{name}.onnx"), f"{name}.csv")


@pytest.mark.parametrize("name", COMPACT)
def test_a_model_keeps_its_intervals_also_when_saved_again(name, tmp_path):
    model = opened(f"{name}.vip")
    model.save(tmp_path / "again.vip")
    expected = pd.read_csv(KEPT / f"{name}-upper.csv", index_col=0)
    for each in (model, vipfast.load(tmp_path / "again.vip", check_health="2" not in name)):
        upper = each.predict(pd.read_csv(KEPT / "recent.csv"), level=90)["upper"]
        np.testing.assert_allclose(upper, expected, atol=1e-3)
    assert model._model.stored_format == int(name.split("-")[1])


@pytest.mark.parametrize("name", [*COMPACT, "format-1-paper", "format-2-paper"])
def test_an_older_model_drops_faulty_readings_and_no_others(name):
    model, as_it_was = (vipfast.load(KEPT / f"{name}.vip", check_health=x) for x in (True, False))
    feed = pd.read_csv(KEPT / "recent.csv", index_col=0)[model.sensors]
    sound, last = feed.to_numpy()[None, :12], np.array(["2024-01-12T23"], "M8[s]")
    np.testing.assert_array_equal(model.run(sound, last), as_it_was.run(sound, last))
    for value in (-1, 65535, 0)[: 2 + model._model.config.seasonal]:
        faulty, blank = sound.copy(), sound.copy()
        faulty[..., 0], blank[..., 0] = value, np.nan
        np.testing.assert_array_equal(model.run(faulty, last), as_it_was.run(blank, last))


def test_a_format_3_model_keeps_its_estimates_and_its_fingerprint():
    model = vipfast.load(KEPT / "format-3-compact.vip")
    expected = pd.read_csv(KEPT / "format-3-compact-estimate.csv", index_col=0)
    np.testing.assert_allclose(model.estimate(pd.read_csv(KEPT / "recent.csv")), expected, 1e-4)
    assert model.fingerprint == vipfast.load(KEPT / "format-3-compact.onnx").fingerprint


def assert_goes_on_from(model, stored):
    stages = [to_json(stage) for stage in model._model.training.stages]
    assert len(stages) == 4
    assert stages[: len(stored)] == [pytest.approx(entry, abs=1e-3) for entry in stored]


@pytest.mark.seeds
def test_a_format_1_paper_checkpoint_still_resumes(tmp_path):
    model, stored = resume("format-1.checkpoint", "settings.json", "paper", tmp_path)
    assert_goes_on_from(model, stored)
    assert model._model.training.validation_mae < stored[-1]["validation_mae"]


@pytest.mark.seeds
def test_a_format_1_compact_checkpoint_ends_no_worse_than_it_would_have(tmp_path):
    with mock.patch.object(fitting, "calibrate", wraps=fitting.calibrate) as calibrate:
        model, stored = resume(
            "format-1-compact.checkpoint", "settings-compact.json", "compact", tmp_path
        )
    assert_goes_on_from(model, stored)
    # Format 1 ended there, and put a profile of all rows under those weights, with no refit.
    before_refit, survey, _ = calibrate.call_args.args
    survey._profiles.smoothing = survey._profiles.with_all_rows().smoothing
    survey._profiles.train_end = len(survey.readings)
    before_refit.arrays.update(survey._profiles.fit_for_training()[0].arrays())
    # An epoch of training lies between, and other CPUs round it differently.
    assert_forecasts(forecaster(before_refit), "format-1-compact-resumed.csv", tolerance=0.02)
    data = vipfast.read(KEPT / "survey.csv")
    assert model.evaluate(data)["mae"] < forecaster(before_refit).evaluate(data)["mae"]
    # The checkpoint is now of today's format, and still goes on with the old defaults.
    again, _ = resume(
        shutil.move(tmp_path / "format-1-compact.checkpoint", tmp_path / "new"),
        "settings-compact.json",
        "compact",
        tmp_path / "again",
    )
    assert same_arrays(again, model)


@pytest.mark.parametrize("name", COMPACT[1:])
@pytest.mark.seeds
def test_a_checkpoint_resumes_to_the_kept_model(name, tmp_path):
    model, _ = resume(f"{name}.checkpoint", "settings-compact.json", "compact", tmp_path)
    assert_forecasts(model, f"{name}.csv", tolerance=0.05)


@pytest.mark.seeds
def test_old_epochs_that_were_scored_on_easier_windows_do_not_win_by_it(tmp_path):
    header, arrays, _ = read_tensor_file(KEPT / "format-2-release.checkpoint", "checkpoint", 2)
    for entry in header["log"][1:]:
        entry |= {name: entry[name] / 2 for name in ("validation_mae", "shifted_mae")}
    write_tensor_file(tmp_path / "easy", "checkpoint", 2, header, arrays)
    model, _ = resume(tmp_path / "easy", "settings-compact.json", "compact", tmp_path / "copy")
    plain, _ = resume("format-2-release.checkpoint", "settings-compact.json", "compact", tmp_path)
    assert model._model.training.stages_of("final")[0].validation_mae == pytest.approx(
        plain._model.training.stages_of("final")[0].validation_mae
    )
    assert model._model.training.best_epoch == 3
    assert_forecasts(model, "format-2-release.csv", tolerance=0.05)


@pytest.mark.parametrize("stages", [3, 6])
def test_a_checkpoint_outlives_a_change_of_the_statistics(stages, survey, tmp_path, monkeypatch):
    settings = QUICK | {"final_epochs": 3}
    whole = quick_fit(survey, settings=settings)
    interrupt_after(monkeypatch, stages)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(survey, settings=settings, checkpoint=tmp_path / "c")
    stored = read_tensor_file(tmp_path / "c", "checkpoint", FORMAT_VERSION)[1]
    monkeypatch.setattr(ProfileFitter, "first_smoothing", lambda _: Smoothing(outlier=3.0))
    monkeypatch.setattr(trainer, "final_links", mock.Mock(wraps=trainer.final_links))
    resumed = quick_fit(survey, settings=settings, checkpoint=tmp_path / "c", resume=True)
    later = read_tensor_file(tmp_path / "c", "checkpoint", FORMAT_VERSION)[1]
    held = [name for name in stored if name.split("/")[0].endswith(("profile", "links"))]
    assert len(held) == (8 if stages == 3 else 16)
    assert all(np.array_equal(stored[name], later[name]) for name in held)
    assert trainer.final_links.call_count == (stages == 3)  # for the refit, if that had not begun
    profiles = (model._model.arrays["profile_weights"] for model in (whole, resumed))
    assert np.array_equal(*profiles) == (stages == 6)


def test_a_checkpoint_outlives_a_change_of_the_defaults(survey, compact, tmp_path, monkeypatch):
    interrupt_after(monkeypatch, stages=1)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(survey, checkpoint=tmp_path / "c")
    leaner = replace(presets.PRESETS["compact"], head_width=8, learning_rate=0.1)
    monkeypatch.setitem(presets.PRESETS, "compact", leaner)
    assert same_arrays(quick_fit(survey, checkpoint=tmp_path / "c", resume=True), compact)


@pytest.mark.parametrize("name", [*WITHOUT_STATISTICS, "format-1-paper", "format-2-paper"])
@pytest.mark.parametrize("gain", [False, True])
def test_an_update_lets_an_older_model_estimate(name, gain, monkeypatch):
    model, survey = vipfast.load(KEPT / f"{name}.vip"), vipfast.read(KEPT / "survey.csv")
    frame = survey.to_frame()
    if name.startswith("format-1"):  # their survey was not kept; this one lacks their time zone
        times = pd.date_range(end="2024-01-12 04:00", periods=269, freq="h")
        usual = model._model.profile(Calendar(3600).slots(wall_seconds(times)), np.s_[:])
        noisy = usual * np.random.default_rng(0).normal(1, 0.02, usual.shape)
        frame = pd.DataFrame(noisy, times, model.locations)
    with pytest.raises(vipfast.VipfastError, match="`vipfast update`"):
        model.estimate(frame)
    since = frame[model.sensors].shift(len(frame), freq=model.step)
    monkeypatch.setattr(Check, "share", 0.8 * gain)
    with collecting_warnings() as said:
        result = model.update(vipfast.read(pd.concat([frame, since])), progress=False)
        past = result.estimate(frame[model.sensors])
    assert any("kept the old model" in text for text in said) != gain
    assert breach(model._model, result._model) is None
    np.testing.assert_allclose(past.mean(), frame.mean(), rtol=0.05)
    if not gain:
        assert_forecasts(result, f"{name}.csv")
