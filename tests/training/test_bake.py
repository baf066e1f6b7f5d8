"""The fourth backend, triton, gets the same check in `kernels/interpreted_cases.py`."""

import pytest
from baking import BRIDGES, bake_and_check
from helpers import forecaster

from vipfast._native import instruction_sets


def cpu_backends(model):
    yield from (forecaster(model, isa=isa) for isa in instruction_sets())
    yield from (forecaster(model, name) for name in ("torch", "onnx"))


@pytest.mark.parametrize(("preset", "overrides"), BRIDGES)
@pytest.mark.parametrize(
    ("n", "m", "empty_head"), [(23, 1, False), (11, 11, True), (41, 35, False)]
)
def test_the_masked_network_agrees_with_native_torch_and_onnx(preset, overrides, n, m, empty_head):
    bake_and_check(preset, overrides, n, m, empty_head, cpu_backends)
