"""Every backend drops the same faulty readings by itself, and `predict` names just those."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import TOLERANCE, error_of, forecaster
from hypothesis import given
from hypothesis import strategies as st
from towns import SENSORS, planted, town

import vipfast
from vipfast._native import instruction_sets
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.baked.reference import exact_forecast
from vipfast.health.faults import leave_out
from vipfast.health.window import WindowHealth

WINDOW = town("2025-03-05", 1, seed=2)[SENSORS][6:18]


def run(model, window):
    return model.run(window.to_numpy()[None], window.index[-1:])


@pytest.mark.parametrize("backend", ["native", "torch", "onnx"])
def test_a_faulty_sensor_is_a_silent_one_and_sound_windows_are_untouched(backend, model_file):
    model, as_it_is = (vipfast.load(model_file, backend, check_health=x) for x in (True, False))
    silent = run(as_it_is, WINDOW.assign(quay=np.nan))
    for kind in ("dead", "stuck", "a code", "running total"):
        np.testing.assert_allclose(run(model, planted(kind, WINDOW, 0)), silent, atol=1e-3)
    np.testing.assert_allclose(run(model, 0 * WINDOW + 41), run(model, np.nan * WINDOW), atol=1e-3)
    for factor in (0, 0.1, 1, 5):
        sound = (factor * WINDOW).round()
        np.testing.assert_allclose(run(model, sound), run(as_it_is, sound), atol=1e-3)


@given(
    sensors=st.sampled_from([1, 2, 3, 9, 50, 131]),
    history=st.sampled_from([5, 6, 8, 12, 17]),
    flat_share=st.sampled_from([0.3, 0.8, 1]),
    seed=st.integers(0, 999),
)
def test_the_backends_agree_on_faulty_windows(sensors, history, flat_share, seed):
    rng = np.random.default_rng(seed)
    changes = {"history": history, "highest": 260.0, "missing_codes": (7.0,)[: seed % 2]}
    model = random_model("compact", sensors + 3, sensors, seed, **changes)
    model.arrays["offset"] = model.arrays["profile_level"]  # as in a fitted model
    values, last = random_inputs(model.config, 4, seed)
    for window, sensor in np.argwhere(rng.random((4, sensors)) < flat_share):
        flat = rng.choice([0, 0, 0, 0, 180, 260, 400, np.nan][: 4 * (1 + window % 2)])
        values[window, rng.choice([0, 0, rng.integers(history)]) :, sensor] = flat
    odd = rng.random(values.shape) < 0.06
    values[odd] = rng.choice([np.nan, -np.inf, -1, -999, 7, 65535], odd.sum())
    runners = [forecaster(model, isa=isa) for isa in instruction_sets()]
    for runner in (*runners, forecaster(model, "torch"), forecaster(model, "onnx")):
        assert error_of(runner, model, values, last) < TOLERANCE, runner

    health, seconds = WindowHealth(model, runners[0]._backend), last.view(np.int64)
    sound = np.where(model.config.missing(values) | health.impossible(values), np.nan, values)
    for window, end in zip(sound, seconds, strict=True):
        leave_out(window, health._flat(window, end + 300 * np.arange(1 - history, 1)))
    as_it_is = replace(model, checks_health=False).as_run()
    np.testing.assert_array_equal(
        exact_forecast(as_it_is, sound, seconds), exact_forecast(model, values, seconds)
    )
