from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    AWKWARD_MODELS,
    TOLERANCE,
    awkward_inputs,
    error_of,
    forecaster,
    model_name,
    run_python,
    small_models,
)
from hypothesis import given
from hypothesis import strategies as st

import vipfast
from vipfast._native import Engine, instruction_sets
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.baked.reference import exact_forecast

every_isa = pytest.mark.parametrize("isa", instruction_sets())


@pytest.mark.parametrize("case", AWKWARD_MODELS, ids=model_name)
def test_every_backend_matches_the_reference(case):
    model = random_model(*case[:3], **case[3])
    runners = [forecaster(model, isa=isa) for isa in instruction_sets()]
    for runner in [*runners, forecaster(model, "torch")]:
        for batch in (1, 5, 2):
            assert error_of(runner, model, *awkward_inputs(model.config, batch)) < TOLERANCE


@every_isa
@given(model=small_models(), batch=st.integers(1, 4), threads=st.integers(1, 5))
def test_any_shape(isa, model, batch, threads):
    runner = forecaster(model, isa=isa, threads=threads)
    assert error_of(runner, model, *awkward_inputs(model.config, batch)) < TOLERANCE


@every_isa
def test_every_tail_length(isa):
    for m in range(1, 50):
        model = random_model("compact", m + 1, m, history=2, spatial_layers=1, dense_rank=3)
        runner = forecaster(model, isa=isa)
        assert error_of(runner, model, *random_inputs(model.config, 1)) < TOLERANCE


@every_isa
def test_online_softmax_survives_scores_that_overflow_exp(isa):
    model = random_model("compact", 450, 450, history=2, temporal_layers=0, spatial_layers=1)
    model.arrays["layers.0.qkv_weight"][:, : model.config.key_width] *= 60
    assert error_of(forecaster(model, isa=isa), model, *random_inputs(model.config, 1)) < TOLERANCE


@every_isa
def test_a_network_large_enough_to_read_ahead(isa):
    model = random_model("compact", 17_003, 17_000)
    assert error_of(forecaster(model, isa=isa), model, *random_inputs(model.config, 1)) < TOLERANCE


@every_isa
def test_gelu_from_zero_to_far_out(isa):
    """The head is set up to give GELU(GELU(x) - 8), for each location's embedding x."""
    x = np.geomspace(1e-4, 1e12, 3000, dtype=np.float32)
    x = np.concatenate([x, -x, np.linspace(-8, 16, 4000, dtype=np.float32)])
    sizes = {"head_width": 1, "horizon": 1, "level_gain": False, "own_path": False}
    model = random_model("compact", len(x), 1, lowest=None, **sizes)
    for array in (model.arrays[name] for name in model.arrays if model.arrays[name].dtype == "f4"):
        array[:] = 0
    for name in ("scale", "hidden_weight", "output_weight"):
        model.arrays[name][:] = 1
    model.arrays["location_embedding"][:, 0], model.arrays["context_weight"][0] = x, 1
    model.arrays["hidden_bias"][:] = -8
    values, last = random_inputs(model.config, 1)
    exact = exact_forecast(model, values, last.view(np.int64))
    found = forecaster(model, isa=isa).run(values, last)
    np.testing.assert_allclose(found, exact, rtol=1e-6, atol=5e-6)


def test_a_batch_larger_than_one_pass():
    model = random_model("compact", 100, 90)
    assert error_of(forecaster(model), model, *random_inputs(model.config, 70)) < TOLERANCE


def test_a_wild_reading_leaves_the_forecast_finite():
    model = replace(random_model("paper", 30), checks_health=False).as_run()  # or it is dropped
    values, last = random_inputs(model.config, 1)
    values[0, 3, 1] = 3e38
    assert error_of(forecaster(model), model, values, last) < TOLERANCE


def test_times_before_1970():
    model = random_model("compact", 30)
    values, _ = random_inputs(model.config, 2)
    last = np.array(["1969-12-31T23:58", "1901-03-04T00:01"], "datetime64[s]")
    assert error_of(forecaster(model), model, values, last) < TOLERANCE


@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_python_threads_share_one_model(preset):
    model = random_model(preset, 90, temporal_layers=1)
    runner = forecaster(model)
    inputs = [random_inputs(model.config, 1 + seed % 3, seed) for seed in range(40)]
    expected = [runner.run(*pair) for pair in inputs]
    with ThreadPoolExecutor(20) as pool:
        for got, want in zip(
            pool.map(lambda pair: runner.run(*pair), inputs), expected, strict=True
        ):
            np.testing.assert_array_equal(got, want)


def test_runs_without_torch_and_after_fork(compact_file):
    script = """
import os, signal, sys, threading
import numpy as np, vipfast
model = vipfast.load(sys.argv[1], threads=2)
inputs = np.full((256, 12, 3), 50, np.float32), np.zeros(256, "datetime64[s]")
expected = model.run(*inputs)
stop = threading.Event()
def keep_busy():
    while not stop.is_set():
        model.run(*inputs)
threading.Thread(target=keep_busy).start()
for _ in range(10):
    if not (child := os.fork()):
        signal.alarm(60)
        same = np.array_equal(model.run(*inputs), expected)
        os._exit(0 if same else 1)
    print(os.waitpid(child, 0)[1], end=" ")
stop.set()
print(model.backend, "torch" in sys.modules)
"""
    assert run_python(script, compact_file).stdout == "0 " * 10 + "native False\n"


def test_the_gil_is_released():
    script = """
import sys, threading
from vipfast._native import Engine, instruction_sets
from vipfast.backends.random_model import random_inputs, random_model
model = random_model("paper", 1000)
engine = Engine(model.config, model.arrays, instruction_sets()[0], 1)
values, last = random_inputs(model.config, 4)
engine.run(values, last.view("i8"))
sys.setswitchinterval(1000)  # from here, a thread runs only when another lets go
events = []
def forecast():
    for _ in range(5):
        engine.run(values, last.view("i8"))
    events.append("forecast")
thread = threading.Thread(target=forecast)
thread.start()
events.append("main")
thread.join()
print(events)
"""
    assert run_python(script).stdout == "['main', 'forecast']\n"


def test_an_instruction_set_can_be_forced(compact_file, monkeypatch):
    monkeypatch.setenv("VIPFAST_ISA", "baseline")
    assert "baseline" in repr(vipfast.load(compact_file))
    monkeypatch.setenv("VIPFAST_ISA", "avx1024")
    with pytest.raises(vipfast.VipfastError, match="avx1024"):
        vipfast.load(compact_file)


@pytest.mark.parametrize(
    ("name", "spoil"),
    [("link_sensors", lambda a: a + 99), ("scale", lambda a: a[1:]), ("sensors", lambda a: a - 99)],
)
def test_the_engine_checks_its_arrays_too(name, spoil):
    model = random_model("compact", 30)
    with pytest.raises(ValueError, match=name):
        Engine(model.config, model.arrays | {name: spoil(model.arrays[name])}, "baseline", 1)


def test_a_large_forecast_is_written_again_only_once_it_has_been_let_go():
    model = random_model("compact", 22_000, 40)
    runner = forecaster(model)
    first, second = (random_inputs(model.config, 1, seed) for seed in (0, 1))
    part = runner.run(*first)[0, 3]  # only a view keeps this forecast
    expected, address = part.copy(), runner.run(*second).ctypes.data
    later = [runner.run(*second) for _ in range(3)]
    assert later[0].ctypes.data == address
    assert len({forecast.ctypes.data for forecast in later}) == 3
    del runner
    np.testing.assert_array_equal(part, expected)
    np.testing.assert_array_equal(later[0], later[2])
