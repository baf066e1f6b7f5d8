"""x @ weight + bias: the spatial layers' projections, and the summary ahead of the bridge.

cuBLAS is not used. In fp32 it either stays off the tensor cores or rounds to plain tf32, by a
switch that belongs to the whole process, and it would need further launches to change type.
"""

import triton
import triton.language as tl
from torch import Tensor

from vipfast.kernels.launch import Launch, Target, block_for, blocks
from vipfast.kernels.tiles import add_weighted, load_row, load_tile, store_tile

_WIDEST_BLOCK = 64


@triton.jit(do_not_specialize=["count"])
def linear(
    x,
    weight,
    bias,
    out,
    count,
    DEPTH: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    STEP: tl.constexpr,
    PRECISION: tl.constexpr,
):
    """out = x @ weight + bias: Eq. 9 to 11 in a spatial layer, or the first layer of Eq. 6.

    Shapes:
        x: (count, DEPTH)
        weight: (DEPTH, WIDTH)
        bias: (WIDTH,)
        out: (count, WIDTH), written

    A program takes a tile of ROWS by COLUMNS.
    """
    # Neighbouring programs share their rows of x, and so find them in L2.
    column_blocks: tl.constexpr = (WIDTH + COLUMNS - 1) // COLUMNS
    rows = (tl.program_id(0) // column_blocks).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    columns = tl.program_id(0) % column_blocks * COLUMNS + tl.arange(0, COLUMNS)
    total = tl.zeros((ROWS, COLUMNS), tl.float32)
    for start in range(0, DEPTH, STEP):
        depths = start + tl.arange(0, STEP)
        left = load_tile(x, DEPTH, rows, rows < count, depths, DEPTH)
        total = add_weighted(total, left, weight, WIDTH, depths, DEPTH, columns, WIDTH, PRECISION)
    store_tile(
        out, WIDTH, rows, rows < count, columns, WIDTH, total + load_row(bias, columns, WIDTH)
    )


def plan_linear(x: Tensor, weight: Tensor, bias: Tensor, out: Tensor, target: Target) -> Launch:
    depth, width = weight.shape
    count = x.numel() // depth
    rows, columns = 64 if target.tensor_cores else 32, min(block_for(width), _WIDEST_BLOCK)
    return Launch(
        linear,
        blocks(count, rows) * blocks(width, columns),
        (x, weight, bias, out, count),
        {
            "DEPTH": depth,
            "WIDTH": width,
            "ROWS": rows,
            "COLUMNS": columns,
            "STEP": target.depth,
            "PRECISION": target.precision,
            "num_warps": 4,
            "num_stages": target.stages,
        },
    )
