"""A planned kernel launch, and the GPU that it was planned for."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import triton

STORAGE = {"fp32": torch.float32, "fp16": torch.float16}
OLDEST_CAPABILITY = 75
SMALLEST_BLOCK = 16  # tl.dot takes no side shorter than this
MOST_PROGRAMS = 2**31 - 1  # grids are one-dimensional, since the other axes stop at 65,535
_MOST_REGISTERS = 255  # unless told, ptxas spills a few bytes to reach a rounder count
_ENVIRONMENT_LOCK = threading.Lock()

# Bytes that one block may use, from the CUDA C++ Programming Guide's table of compute capabilities.
SHARED_MEMORY = {
    75: 64 * 1024,
    80: 163 * 1024,
    86: 99 * 1024,
    89: 99 * 1024,
    90: 227 * 1024,
    100: 227 * 1024,
    120: 99 * 1024,
}


@dataclass(frozen=True)
class Target:
    """The GPU architecture that launches are planned for."""

    capability: int  # 86 for sm_86

    @property
    def tensor_cores(self) -> bool:
        """Triton emits no tensor-core instructions below sm_80."""
        return self.capability >= 80

    @property
    def precision(self) -> str:
        """For fp32 operands: three tf32 products, which together keep about fp32's accuracy."""
        return "tf32x3" if self.tensor_cores else "ieee"

    @property
    def stages(self) -> int:
        """Tiles in flight. An architecture that is not listed gets the small-memory choice."""
        if not self.tensor_cores:
            return 1
        return 3 if SHARED_MEMORY.get(self.capability, 0) > 128 * 1024 else 2

    @property
    def depth(self) -> int:
        """Terms of a sum that one tl.dot takes. More than this spills."""
        return 32 if self.tensor_cores else SMALLEST_BLOCK


@dataclass(frozen=True)
class Launch:
    """A kernel with its grid and its arguments, ready to be called again and again."""

    kernel: Any
    programs: int
    arguments: tuple[Any, ...]
    constants: dict[str, Any]  # compile-time arguments, with num_warps and num_stages

    def __post_init__(self) -> None:
        if not 0 < self.programs <= MOST_PROGRAMS:
            raise ValueError(f"a grid of {self.programs} programs is out of range")

    def __call__(self) -> None:
        self.dispatch(compile_only=False)

    def dispatch(self, compile_only: bool) -> Any:
        with _synchronous_products():
            grid = (self.programs,)
            return self.kernel.run(
                *self.arguments,
                grid=grid,
                warmup=compile_only,
                maxnreg=_MOST_REGISTERS,
                **self.constants,
            )


@contextmanager
def _synchronous_products() -> Iterator[None]:
    """Compile for mma.sync on every architecture, and not for wgmma or tcgen05.

    Triton's tracker reports intermittent wrong results from chained products on those two, and a
    self-check could miss them. The switches are environment variables, so they are put back.
    """
    with _ENVIRONMENT_LOCK:
        unset = [name for name in ("DISABLE_MMA_V3", "DISABLE_MMA_V5") if name not in os.environ]
        os.environ.update(dict.fromkeys(unset, "1"))
        try:
            yield
        finally:
            for name in unset:
                del os.environ[name]


def interpreting() -> bool:
    """Whether TRITON_INTERPRET is set. It must be set before Triton is first imported."""
    return bool(triton.knobs.runtime.interpret)


def block_for(width: int) -> int:
    return max(SMALLEST_BLOCK, int(triton.next_power_of_2(width)))


def split_blocks(width: int) -> tuple[int, int]:
    """A main block and a tail block (or 0) that cover `width`: 152 is 128 + 32, and not 256."""
    whole = block_for(width)
    tail = block_for(width - whole // 2)
    return (whole // 2, tail) if tail < whole // 2 else (whole, 0)


def blocks(items: int, size: int) -> int:
    return -(-items // size)
