"""A planned kernel launch, and the GPU that it was planned for."""

import os
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
import triton

from vipfast.errors import VipfastError

STORAGE = {"fp32": torch.float32, "fp16": torch.float16}
OLDEST_CAPABILITY = 75
SMALLEST_BLOCK = 16  # tl.dot takes no side shorter than this
WARP_ROWS = 16  # of a tensor-core product, so a tile with fewer for each warp leaves some idle
MOST_PROGRAMS = 2**31 - 1  # grids are one-dimensional, since the other axes stop at 65,535
_MOST_REGISTERS = 255  # unless told, ptxas spills a few bytes to reach a rounder count

# Bytes that one block may use, from the CUDA C++ Programming Guide's table of compute capabilities.
_SHARED_KIB = {75: 64, 80: 163, 86: 99, 89: 99, 90: 227, 100: 227, 120: 99}
SHARED_MEMORY = {capability: 1024 * kib for capability, kib in _SHARED_KIB.items()}

# fp32 operands go through the tensor cores as three tf32 products, which together keep about fp32's
# accuracy, or through plain multiply-adds.
PRODUCTS = ("tf32x3", "ieee")
# Their published tf32 rate is under three times that of plain fp32. docs/gpu.md has the figures.
_SLOW_AT_TF32 = (86, 89, 120)
_INTERPRETED_CAPABILITY = 80


class Tile(NamedTuple):
    """The rows that one program takes, and the warps that share them."""

    rows: int
    warps: int


@dataclass(frozen=True)
class Target:
    """The GPU that launches are planned for."""

    capability: int  # 86 for sm_86
    multiprocessors: int = 108  # an A100's
    products: str | None = None  # one of PRODUCTS, or None to go by published rates
    wgmma: bool = False  # a trial of Hopper's own matrix instructions; see `options`

    @property
    def has_tensor_cores(self) -> bool:
        """Triton emits no tensor-core instructions below sm_80."""
        return self.capability >= 80

    @property
    def precision(self) -> str:
        """How fp32 operands are multiplied."""
        if not self.has_tensor_cores:
            return "ieee"
        return self.products or ("ieee" if self.capability in _SLOW_AT_TF32 else "tf32x3")

    def candidates(self) -> list["Target"]:
        ways = PRODUCTS if self.has_tensor_cores else ("ieee",)
        return [replace(self, products=way) for way in ways]

    def uses_tensor_cores(self, operands: torch.dtype) -> bool:
        return self.has_tensor_cores and (operands == torch.float16 or self.precision == "tf32x3")

    def depth(self, operands: torch.dtype) -> int:
        """Terms of a sum that one tl.dot takes. More than this spills."""
        return 32 if self.uses_tensor_cores(operands) else SMALLEST_BLOCK

    @property
    def stages(self) -> int:
        """Tiles in flight. An architecture that is not listed gets the small-memory choice."""
        if not self.has_tensor_cores:
            return 1
        return 3 if SHARED_MEMORY.get(self.capability, 0) > 128 * 1024 else 2

    def tile(self, full: Tile, rows: int, repeats: int = 1, fewest_warps: int = 1) -> Tile:
        """For so many `rows`, `repeats` times over: `full` if that gives every multiprocessor a
        program, and else the smallest. There is none between, so that a load can check both."""
        if repeats * blocks(rows, full.rows) >= self.multiprocessors:
            return full
        return Tile(SMALLEST_BLOCK, max(full.warps * SMALLEST_BLOCK // full.rows, fewest_warps))

    def with_each_tile(self) -> tuple["Target", "Target"]:
        """One on which any work takes the full tiles, and one on which it takes the smallest."""
        return replace(self, multiprocessors=1), replace(self, multiprocessors=MOST_PROGRAMS)

    def parts(self, programs: int, steps: int) -> int:
        """Into how many to split a sum of so many `steps`, if `programs` leave the GPU idle."""
        return blocks(steps, max(steps // blocks(self.multiprocessors, programs), 1))

    def options(self, warps: int, stages: int) -> dict[str, Any]:
        """For Triton's compiler.

        On sm_90 and sm_100 it would multiply by wgmma or tcgen05. Its tracker reports intermittent
        wrong results from chained products on those, and a self-check could miss them. `arch` makes
        it choose the instructions of sm_80, which ptxas still assembles for the real GPU.
        `make gpu-check WGMMA=1` lifts that, to try them against the reference.
        """
        avoids_own_products = 90 <= self.capability < 120 and not self.wgmma
        return {
            "num_warps": warps,
            "num_stages": min(stages, self.stages),
            "maxnreg": _MOST_REGISTERS,
            "enable_fp_fusion": True,  # Triton 3.9 warns that this will stop being the default
            "arch": f"sm{80 if avoids_own_products else self.capability}",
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


def named_products() -> str | None:
    """What VIPFAST_PRODUCTS asks for, in place of a choice by timing."""
    named = os.environ.get("VIPFAST_PRODUCTS") or None
    if named not in (None, *PRODUCTS):
        raise VipfastError(f"VIPFAST_PRODUCTS is {named!r}; choose {' or '.join(PRODUCTS)}")
    return named


def target_of(device: torch.device) -> Target:
    if device.type != "cuda":  # the interpreter runs one program at a time
        return Target(_INTERPRETED_CAPABILITY, 1, named_products())
    gpu = torch.cuda.get_device_properties(device)
    return Target(10 * gpu.major + gpu.minor, gpu.multi_processor_count, named_products())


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
