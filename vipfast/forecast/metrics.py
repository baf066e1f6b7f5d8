"""MAE, RMSE and MAPE from sums and counts, so that the batch size cannot change them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class ErrorTotals:
    """Sums by horizon step and location, from (batch, horizon, n) forecasts and labels.

        MAE = mean |error|    RMSE = √(mean error²)    MAPE = 100 mean |error / label|

    Missing labels are skipped, and MAPE skips zeros too. A NaN forecast is not skipped.
    """

    def __init__(self, horizon: int, locations: int) -> None:
        self.count, self.absolute, self.squared = np.zeros((3, horizon, locations))
        self.relative, self.nonzero = np.zeros((2, horizon, locations))
        self.bounded, self.covered, self.width = np.zeros((3, horizon, locations))

    def add_interval(
        self, lower: NDArray[np.float32], upper: NDArray[np.float32], labels: NDArray[np.float32]
    ) -> None:
        present = ~np.isnan(labels)
        self.bounded += present.sum(0)
        self.covered += ((lower <= labels) & (labels <= upper)).sum(0)
        self.width += ((upper - lower) * present).sum(0, dtype=np.float64)

    def add(self, forecast: NDArray[np.float32], labels: NDArray[np.float32]) -> None:
        present = ~np.isnan(labels)
        nonzero = present & (labels != 0)
        error = np.where(present, np.abs(forecast.astype(np.float64) - labels), 0)
        self.count += present.sum(0)
        self.absolute += error.sum(0)
        self.squared += np.square(error).sum(0)
        relative = np.divide(error, np.abs(labels), out=np.zeros_like(error), where=nonzero)
        self.relative += relative.sum(0)
        self.nonzero += nonzero.sum(0)

    def scores(self, part: Any = ...) -> dict[str, Any]:
        """Scores over an index into (horizon, locations). None where there is no label."""
        count, nonzero, bounded = (x[part].sum() for x in (self.count, self.nonzero, self.bounded))
        return {
            "mae": float(self.absolute[part].sum() / count) if count else None,
            "rmse": float(np.sqrt(self.squared[part].sum() / count)) if count else None,
            "mape": float(100 * self.relative[part].sum() / nonzero) if nonzero else None,
            "coverage": float(100 * self.covered[part].sum() / bounded) if bounded else None,
            "width": float(self.width[part].sum() / bounded) if bounded else None,
            "count": int(count),
        }
