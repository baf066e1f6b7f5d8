"""The weighted sum of all sensors' summaries, for the network term. This is not in the paper."""

import triton
import triton.language as tl
from torch import Tensor

from vipfast.kernels.launch import Launch, Target, block_for
from vipfast.kernels.tiles import load_tile

# Programs for each window. The head adds their sums up, which needs no atomics and so repeats.
NETWORK_PARTS = 16
_ROWS = 32


@triton.jit(do_not_specialize=["sensors"])
def network_summary(
    summary,
    weights,
    parts,
    sensors,
    WIDTH: tl.constexpr,
    SUMMARY_WIDTH: tl.constexpr,
    PARTS: tl.constexpr,
    BLOCK: tl.constexpr,
    ROWS: tl.constexpr,
):
    """The sum over sensors of weight * summary[:WIDTH], left in PARTS parts.

    Shapes:
        summary: (batch, sensors, SUMMARY_WIDTH)
        weights: (sensors,)
        parts: (batch, PARTS, WIDTH), written

    A program takes every PARTS-th tile of ROWS sensors of one window.
    """
    program = tl.program_id(0).to(tl.int64)
    summary += program // PARTS * sensors * SUMMARY_WIDTH
    columns = tl.arange(0, BLOCK)
    total = tl.zeros((ROWS, BLOCK), tl.float32)
    for start in range(0, sensors, PARTS * ROWS):
        rows = start + program % PARTS * ROWS + tl.arange(0, ROWS)
        weight = tl.load(weights + rows, mask=rows < sensors, other=0.0)
        tile = load_tile(summary, SUMMARY_WIDTH, rows, rows < sensors, columns, WIDTH)
        total += weight[:, None] * tile
    tl.store(parts + program * WIDTH + columns, tl.sum(total, 0), mask=columns < WIDTH)


def plan_network_summary(summary: Tensor, weights: Tensor, parts: Tensor, target: Target) -> Launch:
    batch, sensors, summary_width = summary.shape
    width = parts.shape[-1]
    constants = {
        "WIDTH": width,
        "SUMMARY_WIDTH": summary_width,
        "PARTS": NETWORK_PARTS,
        "BLOCK": block_for(width),
        "ROWS": _ROWS,
        **target.options(warps=4, stages=1),
    }
    arguments = summary, weights, parts, sensors
    return Launch(network_summary, batch * NETWORK_PARTS, arguments, constants)
