"""pytest-benchmark cases for the native kernels: `pytest bench/test_native_kernels.py`.

The kernels are fused into one call, so each case is a model in which one of them does most of the
work. Every result is checked against the reference.
"""

from typing import Any

import numpy as np
import pytest

from vipfast._native import Engine, instruction_sets
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.backends.self_check import TOLERANCE
from vipfast.baked.reference import exact_forecast

NO_LAYERS = {"temporal_layers": 0, "spatial_layers": 0}
ONE_TEMPORAL = {"temporal_layers": 1, "spatial_layers": 0}
CASES: dict[str, tuple[str, int, int, dict[str, Any]]] = {
    "input stage": ("compact", 2000, 2000, NO_LAYERS | {"head_width": 1, "horizon": 1}),
    "temporal attention": (
        "compact",
        64,
        64,
        {"history": 192, "token_steps": 1, "feed_forward": 1, "head_width": 1},
    ),
    "spatial attention": (
        "paper",
        3000,
        3000,
        NO_LAYERS | {"spatial_layers": 1, "history": 1, "dense_rank": 0},
    ),
    "projections and feed-forward": ("paper", 256, 256, ONE_TEMPORAL),
    "summary": ("paper", 1000, 1000, NO_LAYERS | {"dense_rank": 0}),
    "sparse bridge and head": ("compact", 20_000, 16, NO_LAYERS),
    "dense bridge": ("paper", 5000, 1000, NO_LAYERS | {"history": 1}),
}


@pytest.mark.parametrize("isa", instruction_sets())
@pytest.mark.parametrize("kernel", CASES)
def test_kernel(benchmark: Any, kernel: str, isa: str) -> None:
    preset, locations, sensors, changes = CASES[kernel]
    model = random_model(preset, locations, sensors, **changes)
    values, last = random_inputs(model.config, 1)
    benchmark.group, benchmark.extra_info["operations"] = kernel, model.config.operations()
    forecast = benchmark(
        Engine(model.config, model.arrays, isa, 1).run, values, last.view(np.int64)
    )
    error = np.abs(forecast - exact_forecast(model, values, last.view(np.int64))).max()
    assert error < TOLERANCE["fp32"] * model.deviation
