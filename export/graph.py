"""The forward pass in ONNX: raw readings and a timestamp in, original units out."""

from dataclasses import replace

import numpy as np

from vipfast.baked.config import Config
from vipfast.baked.model import BakedModel
from vipfast.export.attention import Form, Layers
from vipfast.export.bridge import bridge
from vipfast.export.builder import Builder
from vipfast.export.head import decode, follow_own_readings
from vipfast.export.input_stage import embed, read_features, week_slots


def build_graph(model: BakedModel, form: Form) -> Builder:
    """Reads `values` and `last`, and writes `forecast`."""
    g, config = Builder(), model.config
    m, tokens, q = config.sensors, config.tokens, config.width
    slots = week_slots(g, config)
    basis = g.Gather(model.arrays["profile_basis"], slots) if config.seasonal else None

    # The fused operator puts its sequences on an axis of a CUDA grid, which stops at 65,535. A
    # temporal layer has one for each sensor of each window.
    temporal, spatial = Layers(g, model, replace(form, fused=False)), Layers(g, model, form)
    features = read_features(g, model, basis)
    x = g.Reshape(embed(g, model, features, slots), [-1, q])
    for index in range(config.temporal_layers):
        x = temporal.layer(index, x, tokens, m)
    if config.spatial_layers:
        x = _swap(g, x, m, tokens, q)
        for index in range(config.temporal_layers, config.layers):
            x = spatial.layer(index, x, m, tokens)
        x = _swap(g, x, tokens, m, q)

    encoded = g.Transpose(g.Reshape(x, [-1, m, tokens * q]), perm=[1, 0, 2])
    forecast = decode(g, model, *bridge(g, model, encoded, form.gpu), basis)
    if config.own_path and len(model.sensed[0]):
        forecast = follow_own_readings(g, model, forecast, features)
    _write_clipped(g, forecast, config)
    return g


def _write_clipped(g: Builder, forecast: str, config: Config) -> None:
    bounds = config.lowest, config.highest
    if bounds in ((None, None), (0, None)):
        g.node("Identity" if config.lowest is None else "Relu", forecast, output="forecast")
    else:
        limits = ("" if bound is None else np.float32(bound) for bound in bounds)
        g.node("Clip", forecast, *limits, output="forecast")


def _swap(g: Builder, x: str, outer: int, inner: int, width: int) -> str:
    swapped = g.Transpose(g.Reshape(x, [-1, outer, inner, width]), perm=[0, 2, 1, 3])
    return g.Reshape(swapped, [-1, width])
