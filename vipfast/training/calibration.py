"""Calibrating prediction intervals on the validation rows."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.backends import open_backend, thread_count
from vipfast.backends.base import Options
from vipfast.baked.config import GROWTH_RANK, INTERVAL_LEVELS
from vipfast.baked.model import BakedModel
from vipfast.forecast.intervals import growth_by_step
from vipfast.training.moments import Floats
from vipfast.training.training_set import TrainingSet

_MOST_ERRORS, _MOST_WINDOWS, _FEWEST_WINDOWS = 1 << 24, 1024, 32
_FEWEST_LABELS = 30  # a location with fewer takes the others' quantiles, at its own scale
_SMALLEST_ERROR = 1e-3  # of a location's scale


def calibrate(model: BakedModel, training_set: TrainingSet) -> dict[str, NDArray[Any]]:
    """`model` must not have seen the validation rows, in its weights or in its profile."""
    errors = _errors(model, training_set) / training_set.residual_scale
    present = ~np.isnan(errors)
    by_step = np.nansum(errors, 0) / np.maximum(present.sum(0, dtype=np.float32), 1)
    enough = present.any(0).all(0) & (by_step.mean(0) > _SMALLEST_ERROR)
    growth = np.where(enough, by_step / np.maximum(by_step.mean(0), _SMALLEST_ERROR), 1).T
    steps = np.zeros((GROWTH_RANK, training_set.horizon), np.float32)
    directions = np.linalg.svd(growth, full_matrices=False)[2][:GROWTH_RANK]
    steps[: len(directions)] = directions
    arrays = {"interval_growth": (growth @ steps.T).astype(np.float32), "interval_steps": steps}

    errors /= growth_by_step(arrays)
    quantiles = _quantiles(errors)
    sensed = np.isin(np.arange(training_set.locations), model.arrays["sensors"])
    for group in (sensed, ~sensed):
        quantiles[group] *= _allowance(errors[:, :, group])
    quantiles = np.maximum.accumulate(quantiles, axis=1) * training_set.residual_scale[:, None]
    return arrays | {"interval_quantiles": quantiles.astype(np.float32)}


def _errors(model: BakedModel, training_set: TrainingSet) -> Floats:
    """(windows, horizon, n) absolute errors, NaN where there is no label."""
    history, horizon = training_set.history, training_set.horizon
    most = _MOST_ERRORS // (horizon * training_set.locations)
    most = min(max(most, _FEWEST_WINDOWS), _MOST_WINDOWS)
    ends = training_set.validation_windows
    ends = ends[:: math.ceil(len(ends) / most)]
    values = training_set.values.cpu().numpy()
    inputs = values[:, model.arrays["sensors"]][ends[:, None] + np.arange(1 - history, 1)]
    backend = open_backend("auto", model, Options(thread_count(None), "cpu"))
    forecast = backend.run(np.ascontiguousarray(inputs), training_set.seconds[ends])
    return np.abs(forecast - values[ends[:, None] + np.arange(1, horizon + 1)])


def _quantiles(errors: Floats) -> Floats:
    """(n, levels) of each location's errors, by the rank that split conformal prediction takes."""
    ordered = np.sort(errors.reshape(-1, errors.shape[2]).T, axis=1)  # NaN goes last
    count = (~np.isnan(ordered)).sum(1)[:, None]
    ranks = np.ceil((count + 1) * np.array(INTERVAL_LEVELS) / 100).astype(int)
    ranks = np.minimum(ranks, count) - 1
    quantiles = np.take_along_axis(ordered, np.maximum(ranks, 0), 1)
    if (few := count[:, 0] < _FEWEST_LABELS).any():
        quantiles[few] = np.nanpercentile(errors, INTERVAL_LEVELS) if count.any() else 1
    return np.maximum(quantiles, _SMALLEST_ERROR)


def _allowance(errors: Floats) -> Floats:
    """Quantiles fitted in one period cover less of the next, because locations drift. This is the
    widening, for each level, with which each half of the rows covers the other."""
    halves = np.array_split(errors, 2)
    if len(errors) < 2 or any(np.isnan(half).all() for half in halves):
        return np.ones(len(INTERVAL_LEVELS), np.float32)
    fitted = [_quantiles(half) for half in reversed(halves)]
    needed = [
        np.nanpercentile(
            np.concatenate([half / q[:, i] for half, q in zip(halves, fitted, strict=True)]), level
        )
        for i, level in enumerate(INTERVAL_LEVELS)
    ]
    return np.maximum(np.array(needed, np.float32), 1)
