"""How large an input may be. Each limit is checked before the memory is asked for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from vipfast.errors import VipfastError
from vipfast.host.memory import free_memory

MOST_CELLS = 1 << 31  # times by locations: 8 GiB, or 100,000 locations for 10 weeks at 5 minutes
MOST_ROWS = 20_000_000  # 38 years of minutes
MOST_LOCATIONS = 2_000_000
MOST_WORKBOOK_CELLS = 50_000_000
# Past these sizes, a clock may have this many cells for each one given, and a compressed file may
# expand this many times.
SMALL_CELLS, MOST_STRETCH = 1 << 27, 100
SMALL_BYTES, MOST_EXPANSION, MOST_EXPANDED_BYTES = 1 << 28, 200, 1 << 34
# The least memory that reading takes: for each row, and for each cell that holds a number.
ROW_BYTES, NUMBER_BYTES = 24, 6

_cells_allowed = ContextVar("cells_allowed", default=MOST_CELLS)
_bytes_allowed: ContextVar[tuple[int, str] | None] = ContextVar("bytes_allowed", default=None)
_CELLS_PER_ROW = 16  # a row of the clock takes about as much memory


@contextmanager
def at_most_cells(cells: int) -> Iterator[None]:
    """Tighter limits for this thread, as a server needs."""
    token = _cells_allowed.set(cells)
    try:
        yield
    finally:
        _cells_allowed.reset(token)


@contextmanager
def at_most_bytes(size: int, purpose: str) -> Iterator[None]:
    """Limit the files that this thread opens, packed or unpacked, for a table that is small."""
    token = _bytes_allowed.set((size, purpose))
    try:
        yield
    finally:
        _bytes_allowed.reset(token)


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
    if (allowed := _bytes_allowed.get()) and max(packed, unpacked) > allowed[0]:
        raise VipfastError(f"{subject} holds over {allowed[0]:,} bytes, the limit for {allowed[1]}")
    limit = min(max(SMALL_BYTES, MOST_EXPANSION * packed), MOST_EXPANDED_BYTES)
    if unpacked > limit:
        raise VipfastError(
            f"{subject} expands to more than {limit:,} bytes, the limit for its size; if that is "
            "right, save it uncompressed"
        )


def too_many_times(subject: object) -> VipfastError:
    return VipfastError(
        f"{subject} has more than {most_rows():,} rows, the limit for a row for each time. Use "
        "fewer rows, or a longer step"
    )


def fits_in_memory(needed: float) -> bool:
    return needed <= SMALL_BYTES or needed <= free_memory()


def check_memory(rows: float, needed: float, subject: object) -> None:
    if not fits_in_memory(needed):
        raise VipfastError(
            f"{subject} has about {rows:,.0f} rows, which need {needed / 1e9:.1f} GB of memory or "
            f"more, and {max(free_memory(), 0) / 1e9:.1f} GB is free. Use fewer rows or locations"
        )


def check_stored_table(rows: int, columns: int, packed: int, subject: object) -> None:
    """For a format that states its shape."""
    check_shape(rows, columns, subject)
    if rows > MOST_ROWS:
        if columns < 3:  # a time, an id and a reading
            raise too_many_times(subject)
        check_expansion(packed, 8 * rows * columns, subject)
    check_memory(rows, rows * (ROW_BYTES + columns * (4 + NUMBER_BYTES)), subject)
