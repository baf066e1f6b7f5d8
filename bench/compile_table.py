"""Compile every Triton kernel for each GPU architecture, with no GPU, and report its resources.

The launches are the backend's own, and go through Triton's own argument specialisation. Nothing is
run. The exit status is 1 if a kernel spills, overflows shared memory, misses the tensor cores or
reaches them by the instructions that `Target.options` avoids.
"""

import argparse
import json
import multiprocessing
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import torch
import triton
from triton.backends.compiler import GPUTarget

from vipfast.backends.random_model import ARCHITECTURES, random_model
from vipfast.host.cores import thread_count
from vipfast.kernels.launch import SHARED_MEMORY, STORAGE, Launch, Target
from vipfast.kernels.pipeline import DeviceModel, Pipeline

SIZES = (170, 100_000)
_WITHOUT_PRODUCTS = ("network summary",)  # a weighted sum, with no matrix product in it
_model = cache(random_model)


@dataclass(frozen=True)
class Row:
    capability: int
    preset: str
    precision: str
    kernel: str
    registers: int
    spilled_bytes: int
    shared_bytes: int
    tensor_cores: bool
    asynchronous_products: bool

    def faults(self) -> list[str]:
        checks = {
            "spills": self.spilled_bytes > 0,
            "overflows shared memory": self.shared_bytes > SHARED_MEMORY[self.capability],
            "misses the tensor cores": Target(self.capability).tensor_cores
            and self.kernel not in _WITHOUT_PRODUCTS
            and not self.tensor_cores,
            "uses wgmma or tcgen05": self.asynchronous_products,
        }
        return [fault for fault, found in checks.items() if found]


class _AbsentGpu:
    """As much of a driver as compiling needs. Triton keeps one kernel cache for each "device"."""

    def __init__(self, capability: int) -> None:
        self.capability = capability

    def get_current_device(self) -> int:
        return self.capability

    def get_current_stream(self, device: int) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return GPUTarget("cuda", self.capability, 32)


def compile_launch(launch: Launch, capability: int) -> Any:
    triton.runtime.driver.set_active(_AbsentGpu(capability))
    return launch.dispatch(compile_only=True)


@cache
def resources(cubin: bytes) -> tuple[int, int]:
    """Registers a thread, and bytes of stack and local memory."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(cubin)
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    usage = {name: int(count) for name, count in re.findall(r"(\w+):(\d+)", report)}
    return usage["REG"], usage["STACK"] + usage["LOCAL"]


def without_memory(shape: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
    return torch.empty(shape, dtype=dtype, device="meta")


def rows_for(capability: int, presets: list[str], precisions: list[str]) -> list[Row]:
    rows = []
    for preset, precision, size in product(presets, precisions, SIZES):
        model = DeviceModel(
            _model(preset, size), Target(capability), STORAGE[precision], without_memory
        )
        for step in Pipeline(model, 1).steps:
            compiled = compile_launch(step.launch, capability)
            if compiled.metadata.global_scratch_size:
                raise RuntimeError(f"{step.name} would allocate memory during a graph capture")
            registers, spilled = resources(compiled.asm["cubin"])
            ptx = compiled.asm["ptx"]
            products = "mma.sync" in ptx, bool(re.search(r"wgmma\.|tcgen05\.", ptx))
            usage = registers, spilled, compiled.metadata.shared, *products
            rows.append(Row(capability, preset, precision, step.name, *usage))
    return list(dict.fromkeys(rows))


def print_table(rows: list[Row]) -> None:
    capabilities = sorted({row.capability for row in rows})
    print(f"Triton {triton.__version__}")
    print("Registers a thread / KiB of shared memory, the largest over precisions and sizes\n")
    print(f"| Preset | Kernel | {' | '.join(f'sm_{c}' for c in capabilities)} |")
    print("|---" * (len(capabilities) + 2) + "|")
    for key in dict.fromkeys((row.preset, row.kernel) for row in rows):
        cells = []
        for capability in capabilities:
            found = [r for r in rows if (r.preset, r.kernel, r.capability) == (*key, capability)]
            shared = -(-max(row.shared_bytes for row in found) // 1024)
            cells.append(f"{max(row.registers for row in found)} / {shared}")
        print(f"| {' | '.join([*key, *cells])} |")
    print(
        f"| | limit | {' | '.join(f'255 / {SHARED_MEMORY[c] // 1024}' for c in capabilities)} |\n"
    )
    for preset, precision in product(ARCHITECTURES, STORAGE):
        model = DeviceModel(
            _model(preset, SIZES[-1]), Target(80), STORAGE[precision], without_memory
        )
        launches = len(Pipeline(model, 1).steps) + 1  # and the input stage
        print(
            f"{preset}, {precision}, n = {SIZES[-1]:,}: {launches} launches, "
            f"{model.weight_bytes() / 1e6:.0f} MB of weights, "
            f"{model.buffer_bytes(1) / 1e6:.0f} MB of buffers a window"
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sm", type=int, nargs="+", choices=SHARED_MEMORY, default=list(SHARED_MEMORY)
    )
    parser.add_argument("--presets", nargs="+", choices=ARCHITECTURES, default=list(ARCHITECTURES))
    parser.add_argument("--precisions", nargs="+", choices=STORAGE, default=list(STORAGE))
    parser.add_argument("--json", type=Path, help="also write every row to this file")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(thread_count(None), multiprocessing.get_context("fork")) as pool:
        jobs = [
            pool.submit(rows_for, sm, arguments.presets, arguments.precisions)
            for sm in arguments.sm
        ]
        rows = [row for job in jobs for row in job.result()]
    print_table(rows)
    if arguments.json:
        arguments.json.write_text(json.dumps([asdict(row) for row in rows], indent=1))
    faulty = [row for row in rows if row.faults()]
    for row in faulty:
        print(f"{', '.join(row.faults())}: {row}", file=sys.stderr)
    return int(bool(faulty))


if __name__ == "__main__":
    sys.exit(main())
