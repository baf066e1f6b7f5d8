"""What of the GPU benchmarks runs without a GPU or its stand-in."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import TOLERANCE, error_of

pytest.importorskip("triton")

import compile_table
import vipfast
from harness.gpu_peers import TENSORRT, BoundOnnx
from harness.roofline import Roof, Work, work_of
from harness.torch_peers import HalfPrecision
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.baked.reference import exact_forecast
from vipfast.kernels.pipeline import Pipeline

MODEL = random_model("compact", 60)


def test_bound_onnx_follows_its_inputs():
    peer = vipfast.Forecaster(MODEL, BoundOnnx(MODEL, 2, "CPUExecutionProvider", device="cpu"))
    assert all(
        error_of(peer, MODEL, *random_inputs(MODEL.config, 2, s)) < TOLERANCE for s in (0, 1)
    )


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_peer_that_cannot_run_says_why():
    with pytest.raises(vipfast.VipfastError, match=f"has no {TENSORRT}"):
        BoundOnnx(MODEL, 1, TENSORRT)


@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_the_steps_operations_add_up_to_the_models(preset):
    model = compile_table.planned(preset, 170, 80, "fp32")
    names = ["input stage", *(step.name for step in Pipeline(model, 1).steps)]
    work = work_of(model.config, 4)
    assert 2 * sum(work[name].multiply_adds for name in names) == model.config.operations()


def test_tables_are_read_once_for_a_batch():
    shares = Roof(1000, {"ieee": 400}).shares(Work(10, 50, 100), 4, "ieee", seconds=2)
    np.testing.assert_allclose(shares, (0.15, 0.1))


@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_the_fp16_peer_rounds_within_fp16s_tolerance(preset):
    model = random_model(preset, 400)
    values, last = random_inputs(model.config, 1)
    inputs = values, last.view("i8")
    forecast = HalfPrecision(model, "cpu").forward(*map(torch.tensor, inputs)).numpy()
    error = np.abs(forecast - exact_forecast(model, *inputs)).max() / model.deviation
    assert TOLERANCE < error < 1e-2


@pytest.mark.parametrize("wgmma", [False, True])
def test_only_the_switch_brings_hoppers_own_instructions(wgmma):
    model = compile_table.planned("paper", 10_000, 90, "fp16")
    model.target = replace(model.target, wgmma=wgmma)
    launch = next(s.launch for s in Pipeline(model, 1).steps if s.name == "spatial attention")
    ptx = compile_table.compile_launch(launch, 90).asm["ptx"]
    assert ("wgmma.mma_async" in ptx, "mma.sync" in ptx) == (wgmma, not wgmma)
