"""The forward pass in ONNX: raw readings and a timestamp in, original units out."""

import numpy as np
from onnx import TensorProto

from vipfast.baked.calendar import DAY, EPOCH_WEEKDAY
from vipfast.baked.config import FEATURES, Config
from vipfast.baked.model import BakedModel
from vipfast.export.attention import Form, Layers
from vipfast.export.bridge import dense_bridge, sparse_bridge
from vipfast.export.builder import Builder

_WEEK = 7 * DAY


def build_graph(model: BakedModel, form: Form) -> Builder:
    """Reads `values` and `last`, and writes `forecast`."""
    g, config = Builder(), model.config
    m, history, q = config.sensors, config.history, config.width
    weekday, of_day = _calendar(g, config)
    basis = None
    if config.seasonal:
        slots = g.Add(g.Mul(weekday, config.slots_per_day), of_day)
        basis = g.Gather(model.arrays["profile_basis"], slots)

    layers = Layers(g, model, form)
    x = g.Reshape(_embed(g, model, weekday, of_day, basis), [-1, history, q])
    for index in range(config.temporal_layers):
        x = layers.layer(index, x, history, m)
    if config.spatial_layers:
        x = _swap(g, x, m, history, q)
        for index in range(config.temporal_layers, config.layers):
            x = layers.layer(index, x, m, history)
        x = _swap(g, x, history, m, q)

    summary = g.MatMul(g.Reshape(x, [-1, m, history * q]), model.arrays["summary_weight"])
    table = g.Reshape(g.Transpose(summary, perm=[1, 0, 2]), [m, -1])
    bridged = sparse_bridge(g, model, table)
    if config.dense_rank:
        bridged = g.Add(bridged, dense_bridge(g, model, table))
    _decode(g, model, g.Reshape(bridged, [config.locations, -1, config.head_width]), basis)
    return g


def _swap(g: Builder, x: str, outer: int, inner: int, width: int) -> str:
    swapped = g.Transpose(g.Reshape(x, [-1, outer, inner, width]), perm=[0, 2, 1, 3])
    return g.Reshape(swapped, [-1, outer, width])


def _calendar(g: Builder, config: Config) -> tuple[str, str]:
    """(batch, history + horizon) weekdays and slots of the day, in integers throughout."""
    # Some runtimes divide integers in float32. A rough quotient still removes whole weeks, and
    # what is left is small enough to be exact.
    within_week = g.Sub("last", g.Mul(g.Div("last", _WEEK), _WEEK))
    steps = np.arange(1 - config.history, config.horizon + 1, dtype=np.int64)
    offsets = (steps * config.step_seconds + EPOCH_WEEKDAY * DAY) % _WEEK + 2 * _WEEK
    of_week = g.Mod(g.Add(g.Unsqueeze(within_week, [1]), offsets), _WEEK)
    return g.Div(of_week, DAY), g.Div(g.Mod(of_week, DAY), config.step_seconds)


def _embed(g: Builder, model: BakedModel, weekday: str, of_day: str, basis: str | None) -> str:
    """Eq. 1 and 2: (batch, m, history, q) tokens."""
    config, arrays = model.config, model.arrays
    sensors, limit = arrays["sensors"], np.float32(config.input_limit)

    def past(x: str) -> str:
        return g.Slice(x, [0], [config.history], [1])

    missing = g.Or(g.IsNaN("values"), g.IsInf("values"))
    for code in config.missing_codes:
        missing = g.Or(missing, g.Equal("values", np.float32(code)))
    base, seasonal = g.constant(arrays["offset"][sensors]), []
    if basis:
        seasonal.append(g.MatMul(past(basis), arrays["profile_weights"][sensors].T))
        base = g.Add(base, g.Mul(seasonal[0], arrays["profile_spread"][sensors]))
    residual = g.Div(g.Sub(g.Where(missing, base, "values"), base), arrays["scale"][sensors])
    features = [g.Clip(residual, -limit, limit), g.Cast(missing, to=TensorProto.FLOAT), *seasonal]
    stacked = g.Concat(*(g.Unsqueeze(feature, [3]) for feature in features), axis=3)

    # Each part is padded to the full width, so that adding them stands in for concatenating.
    widths = (config.value_width, config.location_width, config.time_width, config.weekday_width)

    def widened(name: str, part: int) -> np.ndarray:
        padding = [(0, 0)] * (arrays[name].ndim - 1) + [
            (sum(widths[:part]), sum(widths[part + 1 :]))
        ]
        return np.pad(arrays[name], padding)

    value_weight = widened("value_weight", 0)[: FEATURES if basis else FEATURES - 1]
    tokens = g.MatMul(g.Transpose(stacked, perm=[0, 2, 1, 3]), value_weight)
    by_time = g.Add(
        g.Gather(widened("time_of_day", 2), past(of_day)),
        g.Gather(widened("weekday", 3), past(weekday)),
    )
    by_time = g.Unsqueeze(g.Add(by_time, arrays["position"]), [1])
    return g.Add(g.Add(tokens, widened("sensor_embedding", 1)), by_time)


def _decode(g: Builder, model: BakedModel, bridged: str, basis: str | None) -> None:
    """The rest of Eq. 6. `bridged` is (n, batch, head width)."""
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
    g.Add(g.Mul(residual, arrays["scale"]), base, output="forecast")
