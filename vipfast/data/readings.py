"""A survey: one value per time and location."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from vipfast.data.notes import Notes


@dataclass(frozen=True, eq=False, repr=False)
class Readings:
    """What `vipfast.read` returns."""

    values: NDArray[np.float32]  # (time, n), NaN where missing
    times: pd.DatetimeIndex  # on a regular clock
    ids: list[str]
    step_seconds: int
    graph: sparse.csr_array | None = None  # (n, n), symmetric link strengths
    coords: NDArray[np.float64] | None = None  # (n, 2) latitude and longitude, NaN where unknown
    options: dict[str, Any] = field(default_factory=dict)  # the `read` keywords a model remembers
    notes: Notes = field(default_factory=Notes)  # what was understood, and what was repaired

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.values, index=self.times, columns=self.ids)

    def __repr__(self) -> str:
        rows, locations = self.values.shape
        return f"Readings({rows} rows x {locations} locations, {self.times[0]} to {self.times[-1]})"
