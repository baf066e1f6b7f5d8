"""What a read gives: one value for each time and location, and notes on how it went."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.reading import ReadingRecord
from vipfast.errors import VipfastError, some, warn

if TYPE_CHECKING:
    import pandas as pd
    from scipy import sparse


@dataclass
class Notes:
    """What a read understood and repaired, for people to read. No code goes by it."""

    understood: dict[str, str] = field(default_factory=dict)
    roles: dict[str, tuple[str, str]] = field(default_factory=dict)  # by column, with the reason
    subjects: dict[str, dict[str, None]] = field(default_factory=dict)  # by kind of repair

    @property
    def repairs(self) -> list[str]:
        return [
            message.replace("{}", some(list(names)), 1) if names else message
            for message, names in self.subjects.items()
        ]

    def warn(self) -> None:
        for message in self.repairs:
            warn(message)


@dataclass(frozen=True, eq=False, repr=False)
class Readings:
    """What `vipfast.read` returns: the paper's value matrix X and adjacency matrix A.

    Attributes:
        values: (time, n) float32 in original units, NaN where missing. This is X, transposed.
        times: (time,) on a regular clock.
        ids: the n locations, spelled as in the file.
        step_seconds: the time between rows.
        graph: (n, n) symmetric link strengths, if a graph or coordinates were given. This is A.
        coords: (n, 2) latitude and longitude, NaN where unknown.
        options: how it was read, which a model remembers.
        notes: what was understood, and what was repaired.
    """

    values: NDArray[np.float32]
    times: pd.DatetimeIndex
    ids: list[str]
    step_seconds: int
    graph: sparse.csr_array | None = None
    coords: NDArray[np.float64] | None = None
    options: ReadingRecord = field(default_factory=ReadingRecord)
    notes: Notes = field(default_factory=Notes)

    def __post_init__(self) -> None:
        if hasattr(self.values, "mask"):
            object.__setattr__(self, "values", np.ma.filled(self.values.astype("f4"), np.nan))
        if not isinstance(self.options, ReadingRecord):
            raise VipfastError("options must be those of other Readings; give keywords to read")

    @property
    def _sums(self) -> list[int]:
        """The locations that only add up others."""
        roles = self.options.schema.roles if self.options.schema else {}
        return [i for i, name in enumerate(self.ids) if roles.get(name) == "sum"]

    def to_frame(self) -> pd.DataFrame:
        """`values`, with a row for each time and a column for each id."""
        import pandas as pd

        return pd.DataFrame(self.values, index=self.times, columns=self.ids)

    def __repr__(self) -> str:
        rows, locations = self.values.shape
        return f"Readings({rows} rows x {locations} locations, {self.times[0]} to {self.times[-1]})"


def require_readings(data: object) -> None:
    if not isinstance(data, Readings):
        raise VipfastError(f"expected the result of vipfast.read, not {type(data).__name__}")


_notes: ContextVar[Notes | None] = ContextVar("notes", default=None)


@contextmanager
def taking_notes() -> Iterator[Notes]:
    """Collect this thread's notes, and end with one warning for each kind of repair."""
    token = _notes.set(notes := Notes())
    try:
        yield notes
    finally:
        _notes.reset(token)
    notes.warn()


def understood(**facts: str) -> None:
    if notes := _notes.get():
        notes.understood |= facts | notes.understood


def repaired(message: str, *subjects: str) -> None:
    """Note a repair. The `subjects` of all that share a message stand together for its `{}`."""
    if notes := _notes.get():
        notes.subjects.setdefault(message, {}).update(dict.fromkeys(subjects))
    else:
        with taking_notes():
            repaired(message, *subjects)
