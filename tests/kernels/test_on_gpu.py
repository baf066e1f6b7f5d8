"""`pytest -m gpu`: what only a real GPU can show."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import (
    AWKWARD_MODELS,
    QUICK,
    SMALL_PAPER,
    TOLERANCE,
    awkward_inputs,
    error_of,
    forecaster,
    interrupt_after,
    model_name,
    quick_fit,
)

import vipfast
from vipfast.backends import self_check
from vipfast.backends.random_model import TYPICAL_DEVIATION, random_inputs, random_model
from vipfast.cli import main

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU"),
]


def on_gpu(model, backend="triton", **options):
    return forecaster(model, backend, device="cuda", **options)


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
@pytest.mark.parametrize("case", AWKWARD_MODELS, ids=model_name)
def test_plain_runs_and_graph_replays_match_the_reference(case, precision):
    model = random_model(*case[:3], **case[3])
    ours = on_gpu(model, precision=precision)
    for seed, batch in enumerate((1, 1, 5, 1, 5)):
        error = error_of(ours, model, *awkward_inputs(model.config, batch, seed))
        assert error < self_check.TOLERANCE[precision]


@pytest.mark.parametrize(
    ("preset", "n", "batch"),
    [("compact", 100_000, 9), ("paper", 20_000, 2), ("compact", 10, 70_000)],
)
def test_large_sizes_match_native(preset, n, batch):
    model = random_model(preset, n)
    inputs = random_inputs(model.config, batch)
    difference = on_gpu(model).run(*inputs) - forecaster(model).run(*inputs)
    assert np.abs(difference).max() < TOLERANCE * TYPICAL_DEVIATION


@pytest.mark.parametrize("backend", ["triton", "torch"])
def test_device_tensors_on_side_streams_and_threads(backend):
    model = random_model("compact", 500)
    ours, native = on_gpu(model, backend), forecaster(model)

    def error(seed):
        values, last = random_inputs(model.config, 1 + seed % 11, seed)
        with torch.cuda.stream(torch.cuda.Stream()):
            forecast = ours.run(torch.tensor(values, device="cuda") * 1, last)
            assert forecast.is_cuda
            return np.abs(forecast.cpu().numpy() - native.run(values, last)).max()

    with ThreadPoolExecutor(4) as pool:
        assert all(e < TOLERANCE * TYPICAL_DEVIATION for e in pool.map(error, range(60)))


def test_auto_takes_triton_and_doctor_passes(compact_file):
    assert vipfast.load(compact_file).backend == "triton"
    assert main(["doctor"]) == 0


@pytest.mark.parametrize(("preset", "settings"), [("compact", QUICK), ("paper", SMALL_PAPER)])
def test_training_and_resuming_on_the_gpu(preset, settings, survey, tmp_path, monkeypatch):
    keywords = {"preset": preset, "settings": settings, "device": "cuda"}
    interrupt_after(monkeypatch, stages=1)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(survey, checkpoint=tmp_path / "c", **keywords)
    resumed = quick_fit(survey, checkpoint=tmp_path / "c", resume=True, **keywords)
    unbroken = quick_fit(survey, **keywords)
    # Not bit for bit: gradients are summed with atomics.
    assert resumed.evaluate(survey)["mae"] == pytest.approx(
        unbroken.evaluate(survey)["mae"], rel=0.1
    )
