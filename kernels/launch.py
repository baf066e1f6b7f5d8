"""A planned kernel launch, and the GPU that it was planned for."""

from dataclasses import dataclass
from typing import Any

import torch
import triton

STORAGE = {"fp32": torch.float32, "fp16": torch.float16}
OLDEST_CAPABILITY = 75
SMALLEST_BLOCK = 16  # tl.dot takes no side shorter than this
WARP_ROWS = 16  # of a tensor-core product, so a tile with fewer for each warp leaves some idle
MOST_PROGRAMS = 2**31 - 1  # grids are one-dimensional, since the other axes stop at 65,535
_MOST_REGISTERS = 255  # unless told, ptxas spills a few bytes to reach a rounder count

# Bytes that one block may use, from the CUDA C++ Programming Guide's table of compute capabilities.
_SHARED_KIB = {75: 64, 80: 163, 86: 99, 89: 99, 90: 227, 100: 227, 120: 99}
SHARED_MEMORY = {capability: 1024 * kib for capability, kib in _SHARED_KIB.items()}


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

    def options(self, warps: int, stages: int) -> dict[str, Any]:
        """For Triton's compiler.

        On sm_90 and sm_100 it would multiply by wgmma or tcgen05. Its tracker reports intermittent
        wrong results from chained products on those, and a self-check could miss them. `arch` makes
        it choose the instructions of sm_80, which ptxas still assembles for the real GPU.
        """
        return {
            "num_warps": warps,
            "num_stages": min(stages, self.stages),
            "maxnreg": _MOST_REGISTERS,
            "enable_fp_fusion": True,  # Triton 3.9 warns that this will stop being the default
            "arch": f"sm{80 if 90 <= self.capability < 120 else self.capability}",
        }


@dataclass(frozen=True)
class Launch:
    """A kernel with its grid and its arguments, ready to be called again and again."""

    kernel: Any
    programs: int
    arguments: tuple[Any, ...]
    constants: dict[str, Any]  # compile-time arguments, and `Target.options`

    def __post_init__(self) -> None:
        if not 0 < self.programs <= MOST_PROGRAMS:
            raise ValueError(f"a grid of {self.programs} programs is out of range")

    def __call__(self) -> None:
        self.dispatch(compile_only=False)

    def dispatch(self, compile_only: bool) -> Any:
        grid = (self.programs,)
        return self.kernel.run(*self.arguments, grid=grid, warmup=compile_only, **self.constants)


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
