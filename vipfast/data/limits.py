"""How large an input may be. Each limit is checked before the memory is asked for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from vipfast.errors import VipfastError
from vipfast.host.memory import free_memory

MOST_ROWS = 20_000_000  # 38 years of minutes
MOST_LOCATIONS = 2_000_000
MOST_WORKBOOK_CELLS = 50_000_000
# Past these sizes, a clock may have this many cells for each one given, and a compressed file may
# expand this many times.
SMALL_CELLS, MOST_STRETCH = 1 << 27, 100
SMALL_BYTES, MOST_EXPANSION, MOST_EXPANDED_BYTES = 1 << 28, 200, 1 << 34
_ROW_BYTES, _CELL_BYTES = 24, 6  # the least memory that reading takes
_CELLS_PER_ROW = 16  # a row of the clock takes about as much memory


@dataclass(frozen=True)
class Allowance:
    """The limits that a server, or a table that should be small, makes tighter."""

    cells: int = 1 << 31  # 8 GiB, or 100,000 locations for 10 weeks at 5 minutes
    file_bytes: int | None = None
    purpose: str = ""


_USUAL = Allowance()
_allowance = ContextVar("allowance", default=_USUAL)


@contextmanager
def within(allowance: Allowance) -> Iterator[None]:
    token = _allowance.set(allowance)
    try:
        yield
    finally:
        _allowance.reset(token)


def most_rows() -> int:
    return min(MOST_ROWS, _allowance.get().cells // _CELLS_PER_ROW)


def check_size(rows: int, columns: int, subject: object, is_wide: bool = True) -> None:
    """Refuse a table of more values, times or locations than allowed, or than memory holds."""
    most_cells = _allowance.get().cells
    if rows * columns > most_cells or columns > MOST_LOCATIONS:
        raise VipfastError(
            f"{subject} has {rows:,} rows of {columns:,} values; the limits are {most_cells:,} "
            f"values and {MOST_LOCATIONS:,} locations. Use fewer rows or locations"
        )
    if is_wide and rows > most_rows():
        raise VipfastError(
            f"{subject} has more than {most_rows():,} rows, the limit for a row for each time. Use "
            "fewer rows, or a longer step"
        )
    check_memory(rows * (_ROW_BYTES + _CELL_BYTES * columns), f"{subject}, of about {rows:,} rows,")


def check_expansion(packed: int, unpacked: float, subject: object) -> None:
    """Refuse a file that takes too much memory once it is `unpacked`, or parsed."""
    allowed = _allowance.get()
    if allowed.file_bytes and max(packed, unpacked) > allowed.file_bytes:
        raise VipfastError(
            f"{subject} holds over {allowed.file_bytes:,} bytes, the limit for {allowed.purpose}"
        )
    if unpacked > (limit := min(max(SMALL_BYTES, MOST_EXPANSION * packed), MOST_EXPANDED_BYTES)):
        raise VipfastError(
            f"{subject} expands to more than {limit:,} bytes, the limit for its size; if that is "
            "right, save it as uncompressed CSV"
        )
    check_memory(unpacked, subject)


def check_memory(needed: float, subject: object) -> None:
    if needed > SMALL_BYTES and needed > free_memory():
        raise VipfastError(
            f"{subject} needs {needed / 1e9:.1f} GB of memory or more, and "
            f"{max(free_memory(), 0) / 1e9:.1f} GB is free. Use fewer rows or locations"
        )
