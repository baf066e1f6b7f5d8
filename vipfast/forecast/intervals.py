"""Prediction intervals: a half-width for each location, horizon step and level.

half-width[step, location] = quantile[location, level] * (growth[location] @ steps[:, step])
"""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from vipfast.baked.config import INTERVAL_LEVELS
from vipfast.baked.model import BakedModel
from vipfast.errors import VipfastError

_LEAST_GROWTH = 0.05


def growth_by_step(arrays: dict[str, NDArray[Any]]) -> NDArray[np.float32]:
    """(horizon, n): each step's error as a share of the location's mean."""
    return np.maximum(arrays["interval_growth"] @ arrays["interval_steps"], _LEAST_GROWTH).T


def has_intervals(model: BakedModel) -> bool:
    return "interval_quantiles" in model.arrays


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 1 < float(level) <= INTERVAL_LEVELS[-1]:
        raise VipfastError(
            f"level is a percentage above 1 and up to {INTERVAL_LEVELS[-1]}, such as 90; "
            f"not {level!r}"
        )
    return float(level)


class Intervals:
    """forecast ± `half_width`, which is (horizon, n), for one level."""

    def __init__(self, model: BakedModel, level: float) -> None:
        if not has_intervals(model):
            raise VipfastError("this model holds no intervals; use the .vip file that `fit` wrote")
        # Between the stored levels, a quantile is linear in the normal distribution's.
        known, wanted = (
            ndtri(0.5 + np.array([0, *INTERVAL_LEVELS]) / 200),
            ndtri(0.5 + check_level(level) / 200),
        )
        shares = np.array(
            [np.interp(wanted, known, row) for row in np.eye(len(known))[1:]], np.float32
        )
        self.half_width = growth_by_step(model.arrays) * (
            model.arrays["interval_quantiles"] @ shares
        )
        self.never_negative = bool(model.training.get("never_negative"))

    def around(
        self, forecast: NDArray[np.float32]
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        lower = forecast - self.half_width
        if self.never_negative:
            lower = np.minimum(np.maximum(lower, 0), forecast)
        return lower, forecast + self.half_width
