"""x @ weight + bias: a wide layer's projections, and the summary ahead of the bridge.

cuBLAS is not used. In fp32 it either stays off the tensor cores or rounds to plain tf32, by a
switch that belongs to the whole process, and it would need further launches to change type.
"""

import triton
import triton.language as tl
from torch import Tensor

from vipfast.kernels.launch import SMALLEST_BLOCK, Launch, Target, block_for, blocks
from vipfast.kernels.tiles import add_weighted, load_row, load_tile, store_tile

_ROWS, _WIDEST_BLOCK = 64, 64
# Up to here, the summary's usual tile would be its only one. The self-check keeps more sensors than
# this, so it runs the same kernel as the whole model.
_FEW_SENSORS = 64


@triton.jit(do_not_specialize=["count"])
def linear(
    x,
    weight,
    bias,
    out,
    count,
    DEPTH: tl.constexpr,
    WIDTH: tl.constexpr,
    RELU: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    STEP: tl.constexpr,
    PRECISION: tl.constexpr,
):
    """out = x @ weight + bias, and then ReLU if asked.

    This is Eq. 9 to 11, the first half of a feed-forward block, or the first layer of Eq. 6.

    Shapes:
        x: (count, DEPTH)
        weight: (DEPTH, WIDTH)
        bias: (WIDTH,)
        out: (count, WIDTH), written

    A program takes a tile of ROWS by COLUMNS.
    """
    # Neighbouring programs share their rows of x, and so find them in L2.
    column_blocks: tl.constexpr = (WIDTH + COLUMNS - 1) // COLUMNS
    first_row = (tl.program_id(0) // column_blocks).to(tl.int64) * ROWS
    x += first_row * DEPTH
    out += first_row * WIDTH
    rows = tl.arange(0, ROWS)
    live = first_row + rows < count
    columns = tl.program_id(0) % column_blocks * COLUMNS + tl.arange(0, COLUMNS)
    total = tl.zeros((ROWS, COLUMNS), tl.float32)
    for start in range(0, DEPTH, STEP):
        depths = start + tl.arange(0, STEP)
        left = load_tile(x, DEPTH, rows, live, depths, DEPTH)
        total = add_weighted(total, left, weight, WIDTH, depths, DEPTH, columns, WIDTH, PRECISION)
    total += load_row(bias, columns, WIDTH)
    if RELU:
        total = tl.maximum(total, 0.0)
    store_tile(out, WIDTH, rows, live, columns, WIDTH, total)


def plan_linear(
    x: Tensor, weight: Tensor, bias: Tensor, out: Tensor, target: Target, relu: bool = False
) -> Launch:
    rows = _ROWS if target.tensor_cores else _ROWS // 2
    columns = min(block_for(weight.shape[1]), _WIDEST_BLOCK)
    return _plan((x, weight, bias, out), target, relu, rows, columns, warps=4)


def plan_summary(x: Tensor, weight: Tensor, bias: Tensor, out: Tensor, target: Target) -> Launch:
    """x is (batch, m, tokens, q). With few sensors, small tiles spread it over the GPU."""
    if x.shape[1] > _FEW_SENSORS:
        return plan_linear(x, weight, bias, out, target)
    return _plan((x, weight, bias, out), target, False, SMALLEST_BLOCK, SMALLEST_BLOCK, warps=1)


def _plan(
    tensors: tuple[Tensor, ...], target: Target, relu: bool, rows: int, columns: int, warps: int
) -> Launch:
    depth, width = tensors[1].shape
    count = tensors[0].numel() // depth
    return Launch(
        linear,
        blocks(count, rows) * blocks(width, columns),
        (*tensors, count),
        {
            "DEPTH": depth,
            "WIDTH": width,
            "RELU": relu,
            "ROWS": rows,
            "COLUMNS": columns,
            "STEP": target.depth,
            "PRECISION": target.precision,
            # A third tile in flight makes fp16 spill.
            **target.options(warps, stages=2 if tensors[1].element_size() == 2 else 3),
        },
    )
