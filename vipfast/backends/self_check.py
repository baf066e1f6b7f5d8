"""A quick check of a backend against the reference, on a corner of the user's own model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vipfast.backends.base import Backend, WrongResult
from vipfast.baked.calendar import DAY, window_slots
from vipfast.baked.model import BY_LOCATION, BakedModel

TOLERANCE = {"fp32": 1e-4, "fp16": 1e-2}  # standard deviations of the training data
_WILD = 1000.0
_SATURDAY_MIDNIGHT = 19_728 * DAY  # 2024-01-06


def corner_of(model: BakedModel, sensors: int, others: int) -> BakedModel:
    """The same weights and widths, and so the same kernels, on a few sensors and a few others."""
    arrays, config = model.arrays, model.config
    chosen = arrays["sensors"][:sensors]
    kept = np.concatenate([chosen, np.setdiff1d(np.arange(config.locations), chosen)[:others]])
    links = sparse.csr_array(
        (arrays["link_weights"], arrays["link_sensors"], arrays["link_offsets"]),
        shape=(config.locations, config.sensors),
    )[kept].tocoo()
    # Links to sensors that are gone move to ones that stay, so that the sums keep their size.
    corner = {name: arrays[name] for name in config.shapes()} | {
        **{name: arrays[name][kept] for name in BY_LOCATION},
        "sensors": np.arange(len(chosen), dtype=np.int32),
        "sensor_embedding": arrays["sensor_embedding"][:sensors],
        "link_offsets": np.searchsorted(links.row, np.arange(len(kept) + 1)).astype(np.int32),
        "link_sensors": (links.col % len(chosen)).astype(np.int32),
        "link_weights": links.data,
    }
    config = replace(config, locations=len(kept), sensors=len(chosen), links=links.nnz)
    return replace(model, config=config, arrays=corner, ids=[model.ids[i] for i in kept])


def check_inputs(
    model: BakedModel, batch: int, seed: int = 0
) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
    """Plausible readings with gaps, missing codes and one wild value.

    The first window ends on a Friday at 23:59, so that its forecast crosses into the weekend.
    """
    config, arrays, rng = model.config, model.arrays, np.random.default_rng(seed)
    last = _SATURDAY_MIDNIGHT - 60 + np.append(0, rng.integers(7 * DAY, size=batch - 1))
    usual = model.profile(
        window_slots(last, config.history, 0, config.step_seconds), arrays["sensors"]
    )
    noise = rng.standard_normal(usual.shape) * arrays["scale"][arrays["sensors"]]
    values = (usual + noise).astype(np.float32)
    for code in (np.nan, *config.missing_codes):
        values[rng.random(values.shape) < 0.05] = code
    values[-1, -1, 0] = _WILD * (abs(usual[-1, -1, 0]) + model.deviation)
    return values, last


def largest_error(backend: Backend, model: BakedModel, batch: int = 2, seed: int = 0) -> float:
    """The distance from the reference in float64, in standard deviations. NaN if not finite."""
    from vipfast.baked.reference import exact_forecast  # imports torch

    inputs = check_inputs(model, batch, seed)
    difference = backend.run(*inputs) - exact_forecast(model, *inputs)
    return float(np.abs(difference).max()) / model.deviation


def self_check(
    open_on: Callable[[BakedModel], Backend],
    model: BakedModel,
    tolerance: float,
    sensors: int = 67,  # more than one tile of keys, with a ragged end
    runs: int = 2,  # the second replays the CUDA graph that the first captured
) -> None:
    corner = corner_of(model, sensors, sensors)
    backend = open_on(corner)
    for seed in range(runs):
        if not (error := largest_error(backend, corner, seed=seed)) <= tolerance:
            raise WrongResult(
                f"the {backend.name} backend ({backend.detail}) differs from the reference by "
                f"{error:.1e} standard deviations, where {tolerance:.0e} is allowed; "
                "`vipfast doctor` checks each kernel"
            )
