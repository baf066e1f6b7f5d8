"""A survey: one value per time and location."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.records import ReadingRecord
from vipfast.baked.typed_json import from_json
from vipfast.data.notes import Notes
from vipfast.errors import VipfastError

if TYPE_CHECKING:
    import pandas as pd
    from scipy import sparse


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
        options: the keywords of `read` that a model remembers.
        notes: what was understood, and what was repaired.
    """

    values: NDArray[np.float32]
    times: pd.DatetimeIndex
    ids: list[str]
    step_seconds: int
    graph: sparse.csr_array | None = None
    coords: NDArray[np.float64] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)

    def __post_init__(self) -> None:
        if hasattr(self.values, "mask"):
            object.__setattr__(self, "values", np.ma.filled(self.values.astype("f4"), np.nan))

    @property
    def _sums(self) -> list[int]:
        """The locations that only add up others."""
        roles = self.notes.roles
        return [i for i, name in enumerate(self.ids) if name in roles and roles[name][0] == "sum"]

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


def reading_record(data: Readings) -> ReadingRecord:
    """`options` is public, and so a plain dict that a caller may have filled."""
    try:
        return from_json(ReadingRecord, data.options)
    except (TypeError, ValueError) as error:
        raise VipfastError(f"the readings' options are not valid: {error}") from None
