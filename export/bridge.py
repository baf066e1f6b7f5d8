"""Eq. 13 to 15 in ONNX. Each bridge takes (m, batch * width) summaries to (n, batch * width)."""

import numpy as np

from vipfast.baked.model import BakedModel
from vipfast.export.builder import Builder

_GATHERED_AT_ONCE = 1 << 20  # floats, for each window
_WEIGHTS_AT_ONCE = 1 << 18
_WEIGHTS_AT_ONCE_ON_GPU = 1 << 27
_FEWEST_ROWS = 128


def bridge(g: Builder, model: BakedModel, encoded: str, gpu: bool) -> tuple[str, str]:
    """`Reference.summarise` and `bridge`, from (m, batch, tokens * q), but for the network term.

    The head adds that, from the second result: the (1, batch * width) network summary. Without the
    term, only its shape counts.
    """
    config, arrays = model.config, model.arrays
    sent, own = np.split(arrays["summary_weight"], [config.head_width], axis=1)
    table = g.Reshape(g.MatMul(encoded, sent), [config.sensors, -1])
    bridged = _sparse_bridge(g, model, table, gpu)
    if config.dense_rank:
        bridged = g.Add(bridged, _dense_bridge(g, model, table, gpu))
    inside, sensed = model.sensed
    if config.own_path and len(sensed):
        places = sensed.astype(np.int64)
        encoded = g.Gather(encoded, inside) if config.outside_sensors else encoded
        summary = g.Reshape(g.MatMul(encoded, own), [len(sensed), -1])
        bridged = g.ScatterND(bridged, places[:, None], g.Add(g.Gather(bridged, places), summary))
    if config.network_term:
        return bridged, g.MatMul(arrays["network_weights"].T, table)
    return bridged, g.Slice(table, [0], [1], [0])


def _sparse_bridge(g: Builder, model: BakedModel, table: str, gpu: bool) -> str:
    """Locations are grouped by their number of links, so that one hub does not pad all the rest."""
    arrays = model.arrays
    starts, degrees = arrays["link_offsets"][:-1], np.diff(arrays["link_offsets"])
    sensors = np.append(arrays["link_sensors"], np.int32(0))
    weights = np.append(arrays["link_weights"], np.float32(0))
    groups = np.ceil(np.log2(np.maximum(degrees, 1)))

    def weighted_sum(indices: str, factors: str) -> str:
        return g.MatMul(factors, g.Gather(table, indices))

    parts, links_at_once = [], _GATHERED_AT_ONCE // model.config.head_width
    for group in np.unique(groups):
        members = groups == group
        slot = np.arange(max(degrees[members].max(), 1))
        links = np.where(slot < degrees[members, None], starts[members, None] + slot, -1)
        tables = sensors[links], weights[links][:, None]
        if gpu or links.size <= links_at_once:
            parts.append(g.Squeeze(weighted_sum(*map(g.constant, tables)), [1]))
        else:
            rows = max(1, links_at_once // len(slot))
            parts.append(g.by_row_tiles(weighted_sum, tables, rows, (1, None)))
    if len(parts) == 1:
        return parts[0]
    place_among_groups = groups.argsort(kind="stable").argsort().astype(np.int32)
    return g.Gather(g.Concat(*parts, axis=0), place_among_groups)


def _dense_bridge(g: Builder, model: BakedModel, table: str, gpu: bool) -> str:
    """In a loop unless small: outside one, a runtime folds GELU(U U^T) into an m x n constant."""
    factors, config = model.at_locations("bridge_factors"), model.config
    sensors = g.constant(model.arrays["bridge_factors"][model.arrays["sensors"]].T)

    def product(rows: str) -> str:
        return g.MatMul(g.Gelu(g.MatMul(rows, sensors)), table)

    if gpu and config.locations * config.sensors <= _WEIGHTS_AT_ONCE:
        return product(g.constant(factors))
    at_once = _WEIGHTS_AT_ONCE_ON_GPU if gpu else _WEIGHTS_AT_ONCE
    rows = min(max(_FEWEST_ROWS, at_once // config.sensors), (config.locations + 1) // 2)
    return g.by_row_tiles(product, [factors], rows, (None,))
