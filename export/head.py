"""The head and the own path in ONNX.

A pass over n rows costs more than a small product, so sums ride in the products as Gemm's addend.
"""

import numpy as np

from vipfast.baked.model import BakedModel
from vipfast.export.builder import Builder
from vipfast.export.input_stage import Features


def decode(g: Builder, model: BakedModel, bridged: str, network: str, basis: str | None) -> str:
    """`Reference.decode`, from what `bridge` gives to (batch, horizon, n)."""
    config, arrays = model.config, model.arrays
    x = g.Reshape(_add_location_terms(g, model, bridged, network), [-1, config.head_width])
    usual = g.constant(model.at_locations("offset"))
    if basis:
        steps = config.horizon + 1
        from_last_step = g.Slice(basis, [-steps], [config.history + config.horizon], [1])
        seasonal_values = g.MatMul(from_last_step, model.at_locations("profile_weights").T)
        ahead = g.Slice(seasonal_values, [1], [steps], [1])
        usual = g.Add(usual, g.Mul(ahead, model.at_locations("profile_spread")))
        by_row = g.Reshape(g.Transpose(seasonal_values, perm=[2, 0, 1]), [-1, steps])
        x = g.Gemm(by_row, arrays["context_weight"][config.location_width :], x)
    x = g.Gelu(g.Gemm(g.Gelu(x), arrays["hidden_weight"], arrays["hidden_bias"]))
    # Transposed, so that one window's outputs need no reordering.
    x = g.Gemm(arrays["output_weight"].T, x, arrays["output_bias"][:, None], transB=1)
    residual = g.Transpose(g.Reshape(x, [config.outputs, config.locations, -1]), perm=[2, 0, 1])
    if config.level_gain:
        residual, gain = g.split(residual, [config.horizon, 1], axis=1)
        usual = g.Add(usual, g.Mul(gain, g.Sub(usual, arrays["gain_origin"].T)))
    return g.Add(g.Mul(residual, model.at_locations("scale")), usual)


def _add_location_terms(g: Builder, model: BakedModel, bridged: str, network: str) -> str:
    """bridged + [E_node, 1, network gain] @ [W_context, its bias, network summary]."""
    config, arrays = model.config, model.arrays
    embedding, gain = arrays["location_embedding"], arrays["network_gain"]
    table = np.hstack([embedding, np.ones((config.locations, 1), np.float32), gain])
    fixed = np.vstack([arrays["context_weight"][: embedding.shape[1]], arrays["context_bias"]])
    rows = np.arange(table.shape[1])[:, None, None]
    padded = np.pad(fixed, [(0, gain.shape[1]), (0, 0)])[:, None]
    weights = g.Where(rows < len(fixed), padded, g.Reshape(network, [1, -1, config.head_width]))
    return g.Gemm(table, g.Reshape(weights, [table.shape[1], -1]), bridged)


def follow_own_readings(g: Builder, model: BakedModel, forecast: str, features: Features) -> str:
    """As `Reference.follow_own_readings`."""
    config, arrays = model.config, model.arrays
    inside, sensed = model.sensed
    if config.outside_sensors:
        features = features._replace(
            **{
                name: g.Gather(getattr(features, name), inside, axis=-1)
                for name in ("residual", "present", "usual")
            }
        )

    def last_step(x: str) -> str:
        return g.Slice(x, [config.history - 1], [config.history], [1])

    departures = g.Mul(features.residual, arrays["scale"][sensed])
    held = last_step(g.Add(features.usual, departures))
    share = g.Where(last_step(features.present), arrays["hold_share"][:, None], np.float32(0))
    own = g.Gather(forecast, sensed, axis=2)
    own = g.Add(own, g.Mul(share, g.Sub(held, own)))
    own = g.Add(own, g.MatMul(arrays["skip_weight"].T, departures))
    return g.ScatterElements(forecast, g.Expand(sensed, g.Shape(own)), own, axis=2)
