"""The forward pass in ONNX: raw readings and a timestamp in, original units out."""

import numpy as np

from vipfast.baked.model import BakedModel
from vipfast.export.attention import Form, Layers
from vipfast.export.bridge import dense_bridge, sparse_bridge
from vipfast.export.builder import Builder
from vipfast.export.input_stage import Features, calendar, embed, read_features


def build_graph(model: BakedModel, form: Form) -> Builder:
    """Reads `values` and `last`, and writes `forecast`."""
    g, config = Builder(), model.config
    m, tokens, q = config.sensors, config.tokens, config.width
    weekday, of_day = calendar(g, config)
    basis = None
    if config.seasonal:
        slots = g.Add(g.Mul(weekday, config.slots_per_day), of_day)
        basis = g.Gather(model.arrays["profile_basis"], slots)

    layers, features = Layers(g, model, form), read_features(g, model, basis)
    x = g.Reshape(embed(g, model, features, weekday, of_day), [-1, tokens, q])
    for index in range(config.temporal_layers):
        x = layers.layer(index, x, tokens, m)
    if config.spatial_layers:
        x = _swap(g, x, m, tokens, q)
        for index in range(config.temporal_layers, config.layers):
            x = layers.layer(index, x, m, tokens)
        x = _swap(g, x, tokens, m, q)

    bridged = _bridge(g, model, g.Transpose(g.Reshape(x, [-1, m, tokens * q]), perm=[1, 0, 2]))
    forecast = _decode(g, model, bridged, basis)
    if config.own_path:
        forecast = _follow_own_readings(g, model, forecast, features)
    g.node("Relu" if config.never_negative else "Identity", forecast, output="forecast")
    return g


def _bridge(g: Builder, model: BakedModel, encoded: str) -> str:
    """`Reference.summarise` and `bridge`, from (m, batch, tokens * q) to (n, batch, head width)."""
    config, arrays = model.config, model.arrays
    sent, own = np.split(arrays["summary_weight"], [config.head_width], axis=1)
    table = g.Reshape(g.MatMul(encoded, sent), [config.sensors, -1])
    bridged = sparse_bridge(g, model, table)
    if config.dense_rank:
        bridged = g.Add(bridged, dense_bridge(g, model, table))
    if config.network_term:
        network = g.MatMul(arrays["network_weights"].T, table)
        bridged = g.Add(bridged, g.Mul(arrays["network_gain"], network))
    if config.own_path:
        places = arrays["sensors"].astype(np.int64)
        summary = g.Reshape(g.MatMul(encoded, own), [config.sensors, -1])
        bridged = g.ScatterND(bridged, places[:, None], g.Add(g.Gather(bridged, places), summary))
    return g.Reshape(bridged, [config.locations, -1, config.head_width])


def _swap(g: Builder, x: str, outer: int, inner: int, width: int) -> str:
    swapped = g.Transpose(g.Reshape(x, [-1, outer, inner, width]), perm=[0, 2, 1, 3])
    return g.Reshape(swapped, [-1, outer, width])


def _decode(g: Builder, model: BakedModel, bridged: str, basis: str | None) -> str:
    """The rest of Eq. 6, from (n, batch, head width) to (batch, horizon, n)."""
    config, arrays = model.config, model.arrays
    n, ahead = config.locations, config.horizon + 1

    def linear(name: str, x: str) -> str:
        return g.Add(g.MatMul(x, arrays[f"{name}_weight"]), arrays[f"{name}_bias"])

    base, bias = g.constant(arrays["offset"]), g.constant(arrays["context_bias"])
    if basis:
        from_last_step = g.Slice(
            basis, [config.history - 1], [config.history + config.horizon], [1]
        )
        seasonal_values = g.MatMul(from_last_step, arrays["profile_weights"].T)
        base = g.Add(
            base, g.Mul(g.Slice(seasonal_values, [1], [ahead], [1]), arrays["profile_spread"])
        )
        by_location, by_step = np.split(arrays["context_weight"], [config.location_width])
        bias = g.Add(g.MatMul(arrays["location_embedding"].reshape(n, 1, -1), by_location), bias)
        bridged = g.Add(bridged, g.MatMul(g.Transpose(seasonal_values, perm=[2, 0, 1]), by_step))
    hidden = g.Gelu(linear("hidden", g.Gelu(g.Add(bridged, bias))))
    residual = g.Transpose(linear("output", hidden), perm=[1, 2, 0])
    if config.level_gain:
        gain = g.Slice(residual, [config.horizon], [config.outputs], [1])
        residual = g.Slice(residual, [0], [config.horizon], [1])
        base = g.Add(base, g.Mul(gain, g.Sub(base, arrays["gain_origin"].T)))
    return g.Add(g.Mul(residual, arrays["scale"]), base)


def _follow_own_readings(g: Builder, model: BakedModel, forecast: str, features: Features) -> str:
    """As `Reference.follow_own_readings`."""
    config, arrays = model.config, model.arrays
    sensors = arrays["sensors"]

    def last_step(x: str) -> str:
        return g.Slice(x, [config.history - 1], [config.history], [1])

    departures = g.Mul(features.residual, arrays["scale"][sensors])
    held = last_step(g.Add(features.usual, departures))
    present = g.Sub(np.float32(1), last_step(features.missing))
    own = g.Gather(forecast, sensors, axis=2)
    own = g.Add(own, g.Mul(g.Mul(present, arrays["hold_share"][:, None]), g.Sub(held, own)))
    own = g.Add(own, g.MatMul(arrays["skip_weight"].T, departures))
    return g.ScatterElements(forecast, g.Expand(sensors, g.Shape(own)), own, axis=2)
