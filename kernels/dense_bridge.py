"""The paper's dense bridge, rebuilt in tiles from its factors. No m x n array is written."""

import triton
import triton.language as tl
from torch import Tensor

from vipfast.kernels.launch import SMALLEST_BLOCK, Launch, Target, block_for, blocks
from vipfast.kernels.tiles import add_product, gelu, load_tile, store_tile


@triton.jit(do_not_specialize=["batch", "locations", "sensors"])
def dense_bridge(
    summary,
    factors,
    sensor_factors,
    bridged,
    batch,
    locations,
    sensors,
    WIDTH: tl.constexpr,
    SUMMARY_WIDTH: tl.constexpr,
    FACTORS: tl.constexpr,
    BLOCK: tl.constexpr,
    FACTOR_BLOCK: tl.constexpr,
    WINDOWS: tl.constexpr,
    ROWS: tl.constexpr,
    STEP: tl.constexpr,
    PRECISION: tl.constexpr,
):
    """Eq. 15 for the B̂ of Eq. 13. For each window:

        bridged = GELU(factors @ sensor_factorsᵀ) @ summary[:, :WIDTH]

    Shapes:
        summary: (batch, sensors, SUMMARY_WIDTH)
        factors: (locations, FACTORS), the U of Eq. 13. Both products are taken in its type
        sensor_factors: (sensors, FACTORS), U[b]
        bridged: (batch, locations, WIDTH), written

    A program takes ROWS locations of up to WINDOWS windows, which share each tile of B̂.
    """
    row_blocks = (locations + ROWS - 1) // ROWS
    first_window = (tl.program_id(0) // row_blocks).to(tl.int64) * WINDOWS
    first_row = (tl.program_id(0) % row_blocks).to(tl.int64) * ROWS
    rows, columns, depths = tl.arange(0, ROWS), tl.arange(0, BLOCK), tl.arange(0, FACTOR_BLOCK)
    live = first_row + rows < locations
    ours = load_tile(factors + first_row * FACTORS, FACTORS, rows, live, depths, FACTORS)
    totals = (tl.zeros((ROWS, BLOCK), tl.float32),) * WINDOWS
    for start in range(0, sensors, STEP):
        others = start + tl.arange(0, STEP)
        theirs = load_tile(sensor_factors, FACTORS, others, others < sensors, depths, FACTORS)
        scores = add_product(tl.zeros((ROWS, STEP), tl.float32), ours, tl.trans(theirs), PRECISION)
        weights = gelu(scores).to(ours.dtype)
        updated = totals[:0]
        for i in tl.static_range(WINDOWS):
            total = totals[i]
            if first_window + i < batch:
                table = summary + (first_window + i) * sensors * SUMMARY_WIDTH
                tile = load_tile(table, SUMMARY_WIDTH, others, others < sensors, columns, WIDTH)
                total = add_product(total, weights, tile.to(ours.dtype), PRECISION)
            updated += (total,)
        totals = updated
    for i in tl.static_range(WINDOWS):
        if first_window + i < batch:
            out = bridged + ((first_window + i) * locations + first_row) * WIDTH
            store_tile(out, WIDTH, rows, live, columns, WIDTH, totals[i])


def plan_dense_bridge(
    summary: Tensor, factors: Tensor, sensor_factors: Tensor, bridged: Tensor, target: Target
) -> Launch:
    batch, locations, width = bridged.shape
    half = factors.element_size() == 2 and target.tensor_cores
    # Each window's sums stay in registers, and fp32 needs more of those for its products.
    windows, rows = 4 if half else 2, 64 if target.tensor_cores else 16
    constants = {
        "WIDTH": width,
        "SUMMARY_WIDTH": summary.shape[-1],
        "FACTORS": factors.shape[1],
        "BLOCK": block_for(width),
        "FACTOR_BLOCK": block_for(factors.shape[1]),
        "WINDOWS": windows,
        "ROWS": rows,
        "STEP": target.depth if half else SMALLEST_BLOCK,
        "PRECISION": target.precision,
        **target.options(warps=4, stages=2),
    }
    arguments = summary, factors, sensor_factors, bridged, batch, locations, len(sensor_factors)
    programs = blocks(batch, windows) * blocks(locations, rows)
    return Launch(dense_bridge, programs, arguments, constants)
