"""From the masked network to plain arrays, with the masks applied for good."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor, nn

from vipfast.baked.calendar import WEEKEND
from vipfast.baked.config import Config
from vipfast.baked.model import BakedModel
from vipfast.baked.records import TrainingRecord
from vipfast.baked.schema import empty_arrays
from vipfast.baked.sensor_limits import sensor_limits
from vipfast.data.readings import Readings
from vipfast.model.architecture import INPUT_LIMIT
from vipfast.model.attention import MaskedLayer, key_widths
from vipfast.model.network import Network
from vipfast.training.trainer import Trained


@torch.no_grad()
def bake(trained: Trained, data: Readings, training: TrainingRecord) -> BakedModel:
    network, masks, links = trained.network, trained.masks, trained.links
    arch, survey = network.arch, trained.training_set.survey
    profile = survey.profile
    factors = network.bridge.factors(network.location)
    sparse_part = network.bridge.sparse_part(factors, network.b_hat, masks.sensors, links)
    config = Config(
        locations=len(data.ids),
        sensors=len(masks.sensors),
        horizon=network.horizon,
        step_seconds=data.step_seconds,
        key_widths=key_widths(masks.columns, arch.width, arch.heads),
        links=len(sparse_part.sensors),
        missing_codes=data.options.missing or (),
        input_limit=INPUT_LIMIT,
        lowest=survey.bounds[0],
        highest=survey.bounds[1],
        holidays=survey.calendar.holidays,
        weekend=None if survey.calendar.weekend == WEEKEND else survey.calendar.weekend,
        worked_days=survey.calendar.worked_days or None,
        **arch.baked_sizes(network.history) | {"profile_rank": profile.basis.shape[1]},
    )
    position = factors.new_zeros(config.tokens, arch.width)
    position[:, : arch.value_width] = network.value.bias
    if network.position is not None:
        position += network.position
    tensors = {
        "sensors": masks.sensors,
        "offset": network.offset,
        "scale": network.scale,
        "value_weight": network.value.weight.T,
        "sensor_embedding": network.location[masks.sensors],
        "time_of_day": network.time_of_day,
        "weekday": network.weekday,
        "position": position,
        "summary_weight": network.summary.weight.T,
        "link_offsets": sparse_part.offsets,
        "link_sensors": sparse_part.sensors,
        "link_weights": sparse_part.weights,
        "bridge_factors": factors[:, : config.dense_rank],
        "context_weight": network.context_weight,
        "context_bias": network.context_bias,
        **_linear("hidden", network.hidden),
        **_linear("output", network.output),
    }
    tensors |= _optional_parts(network, masks.sensors, config)
    for index, layer in enumerate(network.layers):
        assert isinstance(layer, MaskedLayer)
        baked = _layer(layer, masks.columns, network.p_hat)
        tensors |= {f"layers.{index}.{name}": tensor for name, tensor in baked.items()}
    arrays = empty_arrays(config) | {name: _array(tensor) for name, tensor in tensors.items()}
    arrays |= profile.arrays() | _geography(data)
    model = BakedModel(config, arrays, list(data.ids), data.options, training)
    arrays["sensor_limits"] = sensor_limits(model)
    return model


def _optional_parts(network: Network, sensors: Tensor, config: Config) -> dict[str, Tensor]:
    """The parts that a setting can turn off."""
    tensors = {}
    if config.seasonal:
        tensors["location_embedding"] = network.location.mean(1)
    if network.value_hidden:
        tensors |= _linear("value_hidden", network.value_hidden)
    if network.network_term:
        factors = network.network_term.factors(network.b_hat, sensors)
        tensors["network_gain"], tensors["network_weights"] = factors
    if own := network.own:
        tensors["summary_weight"] = torch.cat([network.summary.weight, own.summary.weight]).T
        tensors |= {"skip_weight": own.skip_weight, "hold_share": own.hold_share}
    if config.level_gain:
        tensors["gain_origin"] = network.origin[:, None]
    return tensors


def _layer(layer: MaskedLayer, columns: Tensor, p_hat: Tensor) -> dict[str, Tensor]:
    weight, bias = layer.projection(columns, p_hat)
    return {
        "qkv_weight": weight.T,
        "qkv_bias": bias,
        **_linear("out", layer.out),
        **_linear("expand", layer.expand),
        **_linear("contract", layer.contract),
        "attention_norm_gain": layer.attention_norm.weight,
        "attention_norm_bias": layer.attention_norm.bias,
        "feed_forward_norm_gain": layer.feed_forward_norm.weight,
        "feed_forward_norm_bias": layer.feed_forward_norm.bias,
    }


def _linear(name: str, linear: nn.Linear) -> dict[str, Tensor]:
    return {f"{name}_weight": linear.weight.T, f"{name}_bias": linear.bias}


def _array(tensor: Tensor) -> NDArray[Any]:
    dtype = np.float32 if tensor.is_floating_point() else np.int32
    return np.array(tensor.detach().cpu().numpy(), dtype, order="C")


def _geography(data: Readings) -> dict[str, NDArray[Any]]:
    arrays: dict[str, NDArray[Any]] = {} if data.coords is None else {"coords": data.coords}
    if data.graph is not None:
        edges = sparse.triu(data.graph, format="coo")
        arrays["graph_edges"] = np.stack([edges.row, edges.col], axis=1).astype(np.int32)
        arrays["graph_weights"] = edges.data.astype(np.float32)
    return arrays
