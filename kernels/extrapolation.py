"""From m sensors to n forecasts in original units, through the sparse or the dense bridge.

With FACTORS > 0 the kernel also rebuilds GELU(U U^T) in tiles; the m x n matrix is never written.
"""

import triton
import triton.language as tl
from torch import Tensor

from vipfast.baked.config import Config
from vipfast.kernels.head import add_links, decode, gelu, head_arguments, head_constants
from vipfast.kernels.launch import Launch, Target, block_for, blocks
from vipfast.kernels.tiles import add_product, load_tile


@triton.jit(do_not_specialize=["locations", "sensors"])
def extrapolation(
    summary,
    factors,
    sensor_factors,
    links,
    head,
    slots,
    forecast,
    locations,
    sensors,
    FACTORS: tl.constexpr,
    FACTOR_BLOCK: tl.constexpr,
    WIDTH: tl.constexpr,
    HISTORY: tl.constexpr,
    HORIZON: tl.constexpr,
    RANK: tl.constexpr,
    EMBEDDING: tl.constexpr,
    BLOCK: tl.constexpr,
    STEP_BLOCK: tl.constexpr,
    ROWS: tl.constexpr,
    STEP: tl.constexpr,
    PRECISION: tl.constexpr,
):
    """Eq. 13 to 15, and then the rest of Eq. 6. For each window:

        bridged = (the links + GELU(factors @ sensor_factorsᵀ)) @ summary
        forecast = decode(bridged)

    Shapes:
        summary: (batch, sensors, WIDTH)
        factors: (locations, FACTORS), the U of Eq. 13. FACTORS is 0 for the sparse bridge
        sensor_factors: (sensors, FACTORS), U[b]
        links, head: tuples, as `add_links` and `decode` take them
        slots: (batch, HISTORY + HORIZON)
        forecast: (batch, HORIZON, locations), written

    A program takes ROWS locations of one window.
    """
    row_blocks = (locations + ROWS - 1) // ROWS
    window = (tl.program_id(0) // row_blocks).to(tl.int64)
    rows = (tl.program_id(0) % row_blocks).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    live = rows < locations
    columns = tl.arange(0, BLOCK)
    summary += window * sensors * WIDTH

    bridged = add_links(
        tl.zeros((ROWS, BLOCK), tl.float32), summary, links, rows, live, columns, WIDTH
    )
    if FACTORS > 0:
        depths = tl.arange(0, FACTOR_BLOCK)
        own = load_tile(factors, FACTORS, rows, live, depths, FACTORS)
        for start in range(0, sensors, STEP):
            others = (start + tl.arange(0, STEP)).to(tl.int64)
            theirs = load_tile(sensor_factors, FACTORS, others, others < sensors, depths, FACTORS)
            weights = gelu(
                add_product(tl.zeros((ROWS, STEP), tl.float32), own, tl.trans(theirs), PRECISION)
            )
            summaries = load_tile(summary, WIDTH, others, others < sensors, columns, WIDTH)
            bridged = add_product(bridged, weights, summaries, PRECISION)

    slots += window * (HISTORY + HORIZON) + HISTORY - 1
    forecast += window * HORIZON * locations
    decode(
        bridged,
        head,
        slots,
        forecast,
        rows,
        locations,
        WIDTH,
        HORIZON,
        RANK,
        EMBEDDING,
        STEP_BLOCK,
        STEP,
        PRECISION,
    )


def plan_extrapolation(
    summary: Tensor,
    slots: Tensor,
    forecast: Tensor,
    weights: dict[str, Tensor],
    config: Config,
    target: Target,
) -> Launch:
    constants = head_constants(config, target)
    constants |= {"FACTORS": config.dense_rank, "FACTOR_BLOCK": block_for(config.dense_rank)}
    factors = weights["bridge_factors"], weights["sensor_bridge_factors"]
    return Launch(
        extrapolation,
        len(forecast) * blocks(config.locations, constants["ROWS"]),
        (
            summary,
            *factors,
            *head_arguments(weights),
            slots,
            forecast,
            config.locations,
            config.sensors,
        ),
        constants,
    )
