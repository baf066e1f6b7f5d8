"""How large an input may be. Each limit is checked before the memory is asked for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from vipfast.errors import VipfastError

MOST_CELLS = 1 << 31  # times by locations: 8 GiB, or 100,000 locations for 10 weeks at 5 minutes
MOST_ROWS = 20_000_000  # 38 years of minutes
MOST_LOCATIONS = 2_000_000
MOST_WORKBOOK_CELLS = 50_000_000
# Past these sizes, a clock may have this many cells for each one given, and a compressed file may
# expand this many times.
SMALL_CELLS, MOST_STRETCH = 1 << 27, 100
SMALL_BYTES, MOST_EXPANSION, MOST_EXPANDED_BYTES = 1 << 28, 200, 1 << 34


_cells_allowed = ContextVar("cells_allowed", default=MOST_CELLS)
_CELLS_PER_ROW = 16  # a row of the clock takes about as much memory


@contextmanager
def at_most_cells(cells: int) -> Iterator[None]:
    """Tighter limits for this thread, as a server needs."""
    token = _cells_allowed.set(cells)
    try:
        yield
    finally:
        _cells_allowed.reset(token)


def most_rows() -> int:
    return min(MOST_ROWS, _cells_allowed.get() // _CELLS_PER_ROW)


def check_shape(rows: int, columns: int, subject: object) -> None:
    most_cells = _cells_allowed.get()
    if rows * columns > most_cells or columns > MOST_LOCATIONS:
        raise VipfastError(
            f"{subject} has {rows:,} rows of {columns:,} values; the limits are {most_cells:,} "
            f"values and {MOST_LOCATIONS:,} locations. Use fewer rows or locations"
        )


def check_expansion(packed: int, unpacked: int, subject: object) -> None:
    limit = min(max(SMALL_BYTES, MOST_EXPANSION * packed), MOST_EXPANDED_BYTES)
    if unpacked > limit:
        raise VipfastError(
            f"{subject} expands to more than {limit:,} bytes, the limit for its size; if that is "
            "right, save it uncompressed"
        )
