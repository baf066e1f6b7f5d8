"""Simple forecasts that a model must beat to earn its keep. Each is (batch, horizon, n)."""

import numpy as np

from vipfast.baked.model import BakedModel, Floats


def scaled_profile(model: BakedModel, values: Floats, usual: Floats) -> Floats:
    """Every location is as far above or below its usual level as the sensors are.

        forecast = usual * (the sensors' index in this window / their usual index)

    The index is the mean of readings over their sensors' means. `usual` is the model's profile, as
    (batch, history + horizon, places). With no reading, or no usual level, the factor is 1.
    """
    sensors, history = model.arrays["sensors"], model.config.history
    means = model.arrays["profile_level"][sensors]
    weights = np.divide(1, means, out=np.zeros_like(means), where=means > 0) * ~np.isnan(values)
    index = (np.nan_to_num(values) * weights).sum((1, 2))
    usual = np.maximum(usual, 0)
    usual_index = (usual[:, :history, sensors] * weights).sum((1, 2))
    factor = np.divide(index, usual_index, out=np.ones_like(index), where=usual_index > 0)
    return usual[:, history:, : model.config.locations] * factor[:, None, None]


def held_reading(model: BakedModel, values: Floats) -> Floats:
    """Each sensor's latest reading in the window, repeated. NaN where there is none."""
    config = model.config
    latest = config.history - 1 - np.isnan(values[:, ::-1]).argmin(1, keepdims=True)
    held = np.full((len(values), 1, config.places), np.nan, np.float32)
    held[:, :, model.arrays["sensors"]] = np.take_along_axis(values, latest, 1)
    return np.broadcast_to(
        held[..., : config.locations], (len(values), config.horizon, config.locations)
    )
