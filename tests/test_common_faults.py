"""Faults that similar tools have, each with its right value."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, forecaster, frame_of, quick_fit
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import vipfast
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.baked import tensorfile
from vipfast.baked.config import FORMAT_VERSION
from vipfast.baked.typed_json import to_json
from vipfast.cli import main


def test_ids_that_sort_differently_as_text_and_as_numbers(survey):
    frame = frame_of(survey.values[:, :3], ["10", "2", "1"])
    model = quick_fit(vipfast.read(frame), "100%")
    expected = model.predict(frame)
    assert list(expected.columns) == ["10", "2", "1"]
    for reordered in (frame[["1", "10", "2"]], frame[["1", "2", "10"]].rename(columns=int)):
        pd.testing.assert_frame_equal(model.predict(reordered), expected)
    with pytest.raises(vipfast.VipfastError, match="'2'"):
        model.predict(frame.drop(columns="2"))


def constant_model(n, forecast, **changes):
    """Forecasts its offset, whatever it reads."""
    model = random_model("compact", n, 1, history=1, horizon=1, seasonal=False, **changes)
    model.arrays["output_weight"][:] = model.arrays["output_bias"][:] = 0
    model.arrays["skip_weight"][:] = model.arrays["hold_share"][:] = 0
    model.arrays["offset"][:] = forecast
    return model


def test_a_zero_label_is_skipped_when_zero_means_missing():
    model = forecaster(constant_model(3, [5, 11, 22], missing_codes=(0.0,)))
    scores = model.evaluate(vipfast.read(frame_of([[0, 10, 20]] * 2, model.locations)))
    assert (scores["mae"], scores["mape"]) == pytest.approx((1.5, 10))


@pytest.mark.parametrize("backend", ["native", "torch", "onnx"])
def test_one_minute_data_lands_in_the_right_slot(backend):
    model = random_model("compact", 1, history=1, horizon=2, step_seconds=60, profile_rank=1)
    arrays = model.arrays
    arrays["output_weight"][:] = arrays["output_bias"][:] = arrays["offset"][:] = 0
    arrays["skip_weight"][:] = arrays["hold_share"][:] = 0
    arrays["profile_spread"][:] = arrays["profile_weights"][:] = 1
    arrays["profile_basis"][:, 0] = np.arange(7 * 1440)  # so that the forecast is the week's minute
    last = np.array(
        ["2024-01-01T00:00", "2024-01-03T13:37:59", "2024-01-07T23:58"], "datetime64[s]"
    )
    forecast = forecaster(model, backend).run(np.zeros((3, 1, 1)), last)
    assert forecast[..., 0].tolist() == [[1, 2], [3698, 3699], [10079, 0]]


def test_a_long_survey_is_read_the_same_way_again(survey, tmp_path, capsys):
    rows = (
        survey.to_frame()
        .rename_axis("when")
        .melt(var_name="arc", value_name="speed", ignore_index=False)
    )
    pd.concat([rows.assign(kind="car"), rows.assign(kind="bus", speed=1)]).to_csv(
        tmp_path / "s.csv"
    )
    data = vipfast.read(tmp_path / "s.csv", id="arc", value="speed", where={"kind": "car"})
    np.testing.assert_array_equal(data.values, survey.values)
    model = quick_fit(data)
    model.save(tmp_path / "m.vip")
    assert main(["evaluate", str(tmp_path / "m.vip"), str(tmp_path / "s.csv"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["mae"] == model.evaluate(data)["mae"]
    assert model.predict(survey.to_frame()).equals(model.predict(data))


def test_resuming_after_kill_9_gives_the_unbroken_model(survey, tmp_path):
    survey.to_frame().to_csv(tmp_path / "s.csv")
    flags = [f"--set={key}={value}" for key, value in (QUICK | {"final_epochs": 2}).items()]
    command = [sys.executable, "-m", "vipfast", "fit", "s.csv", *flags, "--out"]
    with subprocess.Popen([*command, "killed.vip"], cwd=tmp_path, stderr=subprocess.DEVNULL) as fit:
        while not (tmp_path / "killed.vip.checkpoint").exists() and fit.poll() is None:
            time.sleep(0.01)
        os.kill(fit.pid, signal.SIGKILL)
    assert not (tmp_path / "killed.vip").exists()
    for rest in (["killed.vip", "--resume"], ["whole.vip"]):
        subprocess.run([*command, *rest], cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "killed.vip").read_bytes() == (tmp_path / "whole.vip").read_bytes()


JSON = st.sampled_from(
    [None, True, -1, 0, 1, 2, 2**31, 10**30, 0.5, 1e300, "", "x", [], [1], [[]], {}, {"a": 1}]
)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
def test_a_forged_header_raises_only_our_error(compact_file, tmp_path, data):
    header, arrays, _ = tensorfile.read_tensor_file(compact_file, "model", FORMAT_VERSION)
    header["reading"] = to_json(vipfast.read(frame_of([[1], [2]])).options)
    table = data.draw(
        st.sampled_from([header, header["config"], header["reading"], header["training"], arrays])
    )
    key = data.draw(st.sampled_from(sorted(table)))
    if data.draw(st.booleans()):
        del table[key]
    else:
        table[key] = (
            np.zeros(data.draw(st.sampled_from([(), (0,), (3, 2)])), "i4")
            if table is arrays
            else data.draw(JSON)
        )
    tensorfile.write_tensor_file(tmp_path / "forged.vip", "model", FORMAT_VERSION, header, arrays)
    try:
        model = vipfast.load(tmp_path / "forged.vip", "native")
    except vipfast.VipfastError:
        return
    assert np.isfinite(model.run(*random_inputs(model._model.config, 1))).all()
    assert main(["inspect", str(tmp_path / "forged.vip")]) == 0


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(place=st.integers(0, 12_000), byte=st.integers(0, 255), truncate=st.booleans())
def test_a_changed_byte_is_refused_or_harmless(
    compact, compact_file, tmp_path, place, byte, truncate
):
    content = compact_file.read_bytes()
    (tmp_path / "m.vip").write_bytes(
        content[:place] + bytes([byte]) + (b"" if truncate else content[place + 1 :])
    )
    try:
        model = vipfast.load(tmp_path / "m.vip", "native")
    except vipfast.VipfastError:
        return
    inputs = random_inputs(compact._model.config, 1)
    np.testing.assert_array_equal(model.run(*inputs), compact.run(*inputs))
