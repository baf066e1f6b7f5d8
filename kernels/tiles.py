"""Masked tiles of row-major matrices, their products, and GELU."""

import triton
import triton.language as tl


@triton.jit
def load_tile(matrix, stride, rows, live_rows, columns, width):
    """matrix[rows, columns], with zeros for dead rows and for columns past `width`."""
    mask = live_rows[:, None] & (columns < width)[None, :]
    return tl.load(matrix + rows[:, None] * stride + columns[None, :], mask=mask, other=0.0)


@triton.jit
def store_tile(matrix, stride, rows, live_rows, columns, width, tile):
    """matrix[rows, columns] = tile, but for dead rows and columns past `width`."""
    mask = live_rows[:, None] & (columns < width)[None, :]
    pointers = matrix + rows[:, None] * stride + columns[None, :]
    tl.store(pointers, tile.to(matrix.dtype.element_ty), mask=mask)


@triton.jit
def load_row(vector, columns, width):
    """vector[columns] as one row, with zeros past `width`."""
    return tl.load(vector + columns, mask=columns < width, other=0.0)[None, :]


@triton.jit
def load_column(vector, rows, live_rows):
    """vector[rows] as one column, with zeros for dead rows."""
    return tl.load(vector + rows, mask=live_rows, other=0.0)[:, None]


@triton.jit
def add_product(total, left, right, PRECISION: tl.constexpr):
    """total + left @ right, multiplied in the type of `right` and summed in fp32."""
    if right.dtype == tl.float16:
        total = tl.dot(left.to(tl.float16), right, total)
    else:
        total = tl.dot(left.to(tl.float32), right, total, input_precision=PRECISION)
    return total


@triton.jit
def add_weighted(
    total, left, weight, stride, depths, depth, columns, width, PRECISION: tl.constexpr
):
    """total + left @ weight[depths, columns]."""
    right = load_tile(weight, stride, depths, depths < depth, columns, width)
    return add_product(total, left, right, PRECISION)


@triton.jit
def gelu(x):
    """x Φ(x), exactly and not by tanh."""
    return 0.5 * x * (1.0 + tl.erf(x * 0.7071067811865476))
