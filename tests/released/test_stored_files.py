"""Never rewrite the files in `kept/`: they stand for what users have stored."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit

import vipfast
from vipfast.baked.tensorfile import read_tensor_file

KEPT = Path(__file__).parent / "kept"


def assert_forecasts(model, name, tolerance=1e-3):
    forecast = model.predict(pd.read_csv(KEPT / "recent.csv"))
    expected = pd.read_csv(KEPT / name, index_col=0, parse_dates=True)
    assert list(forecast.index) == list(expected.index)
    assert list(forecast.columns) == list(expected.columns)
    np.testing.assert_allclose(forecast, expected, atol=tolerance)


def resume(checkpoint, settings, preset, folder):
    """The finished model, and the stages that the checkpoint had logged."""
    path = shutil.copy(KEPT / checkpoint, folder)
    stored = read_tensor_file(path, "checkpoint", 1)[0]["log"]
    data, settings = vipfast.read(KEPT / "survey.csv"), json.loads((KEPT / settings).read_text())
    return quick_fit(data, 2, settings, preset=preset, checkpoint=path, resume=True), stored


@pytest.mark.parametrize("preset", ["compact", "paper"])
@pytest.mark.parametrize("backend", ["native", "torch", "onnx"])
def test_format_1_still_gives_its_forecast(preset, backend):
    assert_forecasts(
        vipfast.load(KEPT / f"format-1-{preset}.vip", backend), f"format-1-{preset}.csv"
    )


def test_a_format_1_export_still_gives_its_forecast():
    assert_forecasts(vipfast.load(KEPT / "format-1-compact.onnx"), "format-1-compact.csv")


def test_a_format_1_paper_checkpoint_still_resumes(tmp_path):
    model, stored = resume("format-1.checkpoint", "settings.json", "paper", tmp_path)
    stages = model._model.training["stages"]
    assert (stages[:2], len(stages)) == (stored, 4)


@pytest.mark.filterwarnings("ignore:the model was fitted without a time zone")
def test_a_format_1_compact_checkpoint_resumes_to_the_model_that_it_would_have_given(tmp_path):
    model, stored = resume(
        "format-1-compact.checkpoint", "settings-compact.json", "compact", tmp_path
    )
    stages = model._model.training["stages"]
    assert (stages[:3], len(stages)) == (stored, 4)
    # An epoch of training lies between, and other CPUs round it differently.
    assert_forecasts(model, "format-1-compact-resumed.csv", tolerance=0.02)
