"""Never rewrite the files in `kept/`: they stand for what users have stored."""

import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import forecaster, quick_fit, same_arrays

import vipfast
from vipfast.baked.config import FORMAT_VERSION
from vipfast.baked.tensorfile import read_tensor_file
from vipfast.training import fitting

KEPT = Path(__file__).parent / "kept"
pytestmark = pytest.mark.filterwarnings("ignore:the model was fitted without a time zone")


def assert_forecasts(model, name, tolerance=1e-3):
    forecast = model.predict(pd.read_csv(KEPT / "recent.csv"))
    expected = pd.read_csv(KEPT / name, index_col=0, parse_dates=True)
    assert list(forecast.index) == list(expected.index)
    assert list(forecast.columns) == list(expected.columns)
    np.testing.assert_allclose(forecast, expected, atol=tolerance)


def resume(checkpoint, settings, preset, folder):
    """The finished model, and the stages that the checkpoint had logged."""
    path = shutil.copy(KEPT / checkpoint, folder)
    stored = read_tensor_file(path, "checkpoint", FORMAT_VERSION)[0]["log"]
    data, settings = vipfast.read(KEPT / "survey.csv"), json.loads((KEPT / settings).read_text())
    return quick_fit(data, 2, settings, preset=preset, checkpoint=path, resume=True), stored


@pytest.mark.parametrize(
    "name", ["format-1-compact", "format-1-paper", "format-2-compact", "format-2-paper"]
)
@pytest.mark.parametrize("backend", ["native", "torch", "onnx"])
def test_a_model_still_gives_its_forecast(name, backend):
    assert_forecasts(vipfast.load(KEPT / f"{name}.vip", backend), f"{name}.csv")


@pytest.mark.parametrize("name", ["format-1-compact", "format-2-compact"])
def test_an_export_still_gives_its_forecast(name):
    assert_forecasts(vipfast.load(KEPT / f"{name}.onnx"), f"{name}.csv")


@pytest.mark.parametrize("version", [1, 2])
def test_a_model_keeps_its_intervals_also_when_saved_again(version, tmp_path):
    model = vipfast.load(KEPT / f"format-{version}-compact.vip")
    model.save(tmp_path / "again.vip")
    expected = pd.read_csv(KEPT / f"format-{version}-compact-upper.csv", index_col=0)
    for opened in (model, vipfast.load(tmp_path / "again.vip")):
        upper = opened.predict(pd.read_csv(KEPT / "recent.csv"), level=90)["upper"]
        np.testing.assert_allclose(upper, expected, atol=1e-3)
    assert model._model.stored_format == version


def test_a_format_1_paper_checkpoint_still_resumes(tmp_path):
    model, stored = resume("format-1.checkpoint", "settings.json", "paper", tmp_path)
    stages = model._model.training["stages"]
    assert (stages[:2], len(stages)) == (stored, 4)


def test_a_format_1_compact_checkpoint_resumes_to_the_weights_that_it_would_have_given(tmp_path):
    with mock.patch.object(fitting, "calibrate", wraps=fitting.calibrate) as calibrate:
        model, stored = resume(
            "format-1-compact.checkpoint", "settings-compact.json", "compact", tmp_path
        )
    stages = model._model.training["stages"]
    assert (stages[:3], len(stages)) == (stored, 4)
    # Format 1 ended there, and put a profile of all rows under those weights, with no refit.
    before_refit, training_set, _ = calibrate.call_args.args
    training_set._profiles.train_end = len(training_set.values)
    before_refit.arrays.update(training_set._profiles.fit_for_training()[0].arrays())
    # An epoch of training lies between, and other CPUs round it differently.
    assert_forecasts(forecaster(before_refit), "format-1-compact-resumed.csv", tolerance=0.02)
    # The checkpoint is now of format 2, and still goes on with the old defaults.
    settings = json.loads((KEPT / "settings-compact.json").read_text())
    path = tmp_path / "format-1-compact.checkpoint"
    again = quick_fit(vipfast.read(KEPT / "survey.csv"), 2, settings, checkpoint=path, resume=True)
    assert same_arrays(again, model)


def test_a_format_2_checkpoint_resumes_to_the_kept_model(tmp_path):
    model, _ = resume("format-2-compact.checkpoint", "settings-compact.json", "compact", tmp_path)
    assert_forecasts(model, "format-2-compact.csv", tolerance=0.05)
