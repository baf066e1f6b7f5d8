"""The rest of a layer, in place: output projection, residual, norm, feed-forward, residual, norm.

A row is held as a main block and a tail block, because blocks must be powers of two.
"""

import triton
import triton.language as tl
from torch import Tensor

from vipfast.baked.config import NORM_EPSILON
from vipfast.kernels.launch import SMALLEST_BLOCK, Launch, Target, blocks, split_blocks
from vipfast.kernels.tiles import add_weighted, load_row, load_tile, store_tile

_WEIGHTS = (
    *("out_weight", "out_bias", "attention_norm_gain", "attention_norm_bias"),
    *("expand_weight", "expand_bias", "contract_weight", "contract_bias"),
    *("feed_forward_norm_gain", "feed_forward_norm_bias"),
)


@triton.jit
def _normalise(
    main,
    tail,
    columns,
    extra,
    gain,
    bias,
    WIDTH: tl.constexpr,
    TAIL: tl.constexpr,
    EPSILON: tl.constexpr,
):
    """Columns past WIDTH come in as zeros and leave as zeros."""
    total = tl.sum(main, 1)
    if TAIL > 0:
        total += tl.sum(tail, 1)
    mean = total[:, None] / WIDTH
    main = tl.where((columns < WIDTH)[None, :], main - mean, 0.0)
    squares = tl.sum(main * main, 1)
    if TAIL > 0:
        tail = tl.where((extra < WIDTH)[None, :], tail - mean, 0.0)
        squares += tl.sum(tail * tail, 1)
    scale = tl.rsqrt(squares / WIDTH + EPSILON)[:, None]
    main = main * scale * load_row(gain, columns, WIDTH) + load_row(bias, columns, WIDTH)
    if TAIL > 0:
        tail = tail * scale * load_row(gain, extra, WIDTH) + load_row(bias, extra, WIDTH)
    return main, tail


@triton.jit(do_not_specialize=["count"])
def feed_forward(
    x,
    mixed,
    out_weight,
    out_bias,
    first_gain,
    first_bias,
    expand_weight,
    expand_bias,
    contract_weight,
    contract_bias,
    second_gain,
    second_bias,
    count,
    WIDTH: tl.constexpr,
    MIXED: tl.constexpr,
    HIDDEN: tl.constexpr,
    BLOCK: tl.constexpr,
    TAIL: tl.constexpr,
    ROWS: tl.constexpr,
    STEP: tl.constexpr,
    EPSILON: tl.constexpr,
    PRECISION: tl.constexpr,
):
    """What follows attention in each ATT of Eq. 3. Every product has its bias.

        x = LayerNorm(x + mixed @ out_weight)
        x = LayerNorm(x + ReLU(x @ expand_weight) @ contract_weight)

    Shapes:
        x: (count, WIDTH), updated in place, where count = batch * m * tokens
        mixed: (count, MIXED), the padded heads side by side
        out_weight: (MIXED, WIDTH)
        expand_weight: (WIDTH, HIDDEN)
        contract_weight: (HIDDEN, WIDTH)

    A program takes ROWS tokens.
    """
    # The 64-bit part of each offset goes into the pointers once, which saves many registers.
    first_row = tl.program_id(0).to(tl.int64) * ROWS
    x += first_row * WIDTH
    mixed += first_row * MIXED
    rows = tl.arange(0, ROWS)
    live = first_row + rows < count
    columns = tl.arange(0, BLOCK)
    main = load_tile(x, WIDTH, rows, live, columns, WIDTH) + load_row(out_bias, columns, WIDTH)
    extra, tail = columns, main  # unused without a tail
    if TAIL > 0:
        extra = BLOCK + tl.arange(0, TAIL)
        tail = load_tile(x, WIDTH, rows, live, extra, WIDTH) + load_row(out_bias, extra, WIDTH)
    for start in range(0, MIXED, STEP):
        depths = start + tl.arange(0, STEP)
        left = load_tile(mixed, MIXED, rows, live, depths, MIXED)
        main = add_weighted(main, left, out_weight, WIDTH, depths, MIXED, columns, WIDTH, PRECISION)
        if TAIL > 0:
            tail = add_weighted(
                tail, left, out_weight, WIDTH, depths, MIXED, extra, WIDTH, PRECISION
            )
    main, tail = _normalise(
        main, tail, columns, extra, first_gain, first_bias, WIDTH, TAIL, EPSILON
    )

    # Registers cannot be sliced, so a row too wide for one product is read back from the cache.
    normalised = main
    if BLOCK + TAIL > STEP:
        tl.debug_barrier()
        store_tile(x, WIDTH, rows, live, columns, WIDTH, main)
        if TAIL > 0:
            store_tile(x, WIDTH, rows, live, extra, WIDTH, tail)
        tl.debug_barrier()
    for first_unit in range(0, HIDDEN, STEP):
        units = first_unit + tl.arange(0, STEP)
        hidden = tl.zeros((ROWS, STEP), tl.float32)
        if BLOCK + TAIL > STEP:
            for first_column in range(0, WIDTH, STEP):
                inputs = first_column + tl.arange(0, STEP)
                tile = load_tile(x, WIDTH, rows, live, inputs, WIDTH)
                hidden = add_weighted(
                    hidden, tile, expand_weight, HIDDEN, inputs, WIDTH, units, HIDDEN, PRECISION
                )
        else:
            hidden = add_weighted(
                hidden, normalised, expand_weight, HIDDEN, columns, WIDTH, units, HIDDEN, PRECISION
            )
        hidden = tl.maximum(hidden + load_row(expand_bias, units, HIDDEN), 0.0)
        main = add_weighted(
            main, hidden, contract_weight, WIDTH, units, HIDDEN, columns, WIDTH, PRECISION
        )
        if TAIL > 0:
            tail = add_weighted(
                tail, hidden, contract_weight, WIDTH, units, HIDDEN, extra, WIDTH, PRECISION
            )
    main += load_row(contract_bias, columns, WIDTH)
    if TAIL > 0:
        tail += load_row(contract_bias, extra, WIDTH)
    main, tail = _normalise(
        main, tail, columns, extra, second_gain, second_bias, WIDTH, TAIL, EPSILON
    )

    tl.debug_barrier()  # other warps may still be reading these rows
    store_tile(x, WIDTH, rows, live, columns, WIDTH, main)
    if TAIL > 0:
        store_tile(x, WIDTH, rows, live, extra, WIDTH, tail)


def plan_feed_forward(x: Tensor, mixed: Tensor, layer: dict[str, Tensor], target: Target) -> Launch:
    width, hidden = layer["expand_weight"].shape
    count = x.numel() // width
    block, tail = split_blocks(width)
    # A wide row in fp32 needs two operands and a spare sum for each product, and 64 would spill.
    wide, half = block > 64, mixed.element_size() == 2
    rows = 64 if target.tensor_cores and (half or not wide) else 16
    return Launch(
        feed_forward,
        blocks(count, rows),
        (x, mixed, *(layer[name] for name in _WEIGHTS), count),
        {
            "WIDTH": width,
            "MIXED": len(layer["out_weight"]),
            "HIDDEN": hidden,
            "BLOCK": block,
            "TAIL": tail,
            "ROWS": rows,
            "STEP": SMALLEST_BLOCK if wide and rows == 64 else target.depth,
            "EPSILON": NORM_EPSILON,
            "PRECISION": target.precision,
            "num_warps": 8 if wide and rows == 64 else 4,
            "num_stages": min(target.stages, 2),
        },
    )
