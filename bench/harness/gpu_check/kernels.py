"""The tasks on single kernels: checking each, and setting its time against the GPU's limits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from harness.gpu_check.tasks import Row
from harness.kernel_race import compare
from vipfast.backends import PRECISIONS
from vipfast.backends.base import Options
from vipfast.backends.gpu import TritonBackend, kernel_device
from vipfast.backends.random_model import random_model
from vipfast.backends.self_check import KERNEL_TOLERANCE, TOLERANCE, largest_error
from vipfast.kernels.checks import kernel_errors
from vipfast.kernels.launch import target_of


def check(
    preset: str,
    size: tuple[int, int],
    precision: str,
    products: str,
    tiles: str,
    wgmma: bool = False,
    repeats: int = 1,
) -> Iterator[Row]:
    """Yield each kernel's worst error against the reference in float64, and a whole forecast's."""
    torch.set_num_threads(1)  # each core has a task
    model = random_model(preset, *size)
    full, small = replace(target_of(kernel_device(None)), products=products).with_each_tile()
    target = replace(full if tiles == "full" else small, wgmma=wgmma)
    backend = TritonBackend(model, Options(1, precision=precision), target)
    runs = [kernel_errors(backend.runner, model) for _ in range(repeats)]
    for name in runs[0]:
        yield _verdict(name, [run[name] for run in runs], KERNEL_TOLERANCE[precision])
    # The second forecast replays the graph that the first captured.
    errors = [largest_error(backend, model, seed=seed) for seed in range(2)]
    yield _verdict("whole forecast", errors, TOLERANCE[precision])


def _verdict(kernel: str, errors: list[float], tolerance: float) -> Row:
    error = float(np.max(errors))  # which keeps a NaN
    failures = [] if error <= tolerance else [f"{kernel} is wrong by {error:.0e}"]
    return {"kernel": kernel, "error": error, "failures": failures}


def time(preset: str, size: int, wgmma: bool) -> Iterator[Row]:
    """Yield each kernel's time at batch 1, beside PyTorch's and the GPU's limits."""
    for with_wgmma in (False, True)[: 1 + wgmma]:
        for precision in PRECISIONS:
            yield from compare(preset, size, 1, precision, with_wgmma)
