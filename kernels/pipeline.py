"""The whole forward pass after the input stage, as launches over fixed buffers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from vipfast.baked.config import FEATURES, Config
from vipfast.baked.model import BakedModel
from vipfast.baked.schema import forecast_arrays
from vipfast.kernels.add_parts import plan_add_parts
from vipfast.kernels.dense_bridge import dense_parts, plan_dense_bridge
from vipfast.kernels.extrapolation import plan_extrapolation
from vipfast.kernels.feed_forward import plan_feed_forward
from vipfast.kernels.launch import Launch, Target, blocks
from vipfast.kernels.linear import linear_parts, plan_linear
from vipfast.kernels.network_summary import network_parts, plan_network_summary
from vipfast.kernels.residual_norm import plan_residual_norm
from vipfast.kernels.short_encoder import (
    head_block,
    is_short,
    plan_short_encoder,
    short_encoder_tile,
)
from vipfast.kernels.spatial_attention import plan_spatial_attention
from vipfast.kernels.temporal_attention import LONGEST_FUSED, plan_temporal_attention

Allocate = Callable[[tuple[int, ...], torch.dtype], Tensor]
_HEAD_ALIGNMENT = 8  # elements: every head then starts on 16 bytes, in fp16 too
# Up to this q, a token fits one product, and a layer's steps fuse without leaving the registers.
_NARROW = 32
# A narrow model's are small products, and stay in fp32.
_LARGE_IF_WIDE = ("summary_weight", "bridge_factors", "sensor_bridge_factors", "hidden_weight")


def padded_widths(config: Config) -> tuple[int, int]:
    """The key width and the value width of every head."""
    if is_short(config):
        return head_block(config), head_block(config)
    keys, values = max(*config.key_widths, 1), config.width // config.heads
    return keys + -keys % _HEAD_ALIGNMENT, values + -values % _HEAD_ALIGNMENT


class DeviceModel:
    """The weights, uploaded once. `storage` is the type of the large products' matrices."""

    def __init__(
        self, model: BakedModel, target: Target, storage: torch.dtype, allocate: Allocate
    ) -> None:
        self.config, self.target = model.config, target
        self.storage, self.allocate = storage, allocate
        config, arrays = model.config, model.arrays
        names = [name for name in forecast_arrays(config) if not name.startswith("layers.")]
        shared = {name: arrays[name] for name in names}
        shared["sensor_bridge_factors"] = arrays["bridge_factors"][arrays["sensors"]]
        shared["sensor_at"] = np.full(config.places, -1, np.int32)
        shared["sensor_at"][arrays["sensors"]] = np.arange(config.sensors)
        shared["missing_codes"] = np.array(config.missing_codes, np.float32)
        shared["day_shifts"] = config.calendar.day_shifts
        self.narrow = config.width <= _NARROW
        self.weights = {
            name: self._upload(a, storage if name in _LARGE_IF_WIDE and not self.narrow else None)
            for name, a in shared.items()
        }
        keys, values = padded_widths(config)
        self.layers = []
        for index in range(config.layers):
            layer = model.layer(index) | {"out_weight": model.padded_out(index, values)}
            layer["qkv_weight"], layer["qkv_bias"] = model.padded_qkv(index, keys, values)
            types = {name: storage if array.ndim == 2 else None for name, array in layer.items()}
            self.layers.append({name: self._upload(layer[name], types[name]) for name in layer})

    def _upload(self, array: NDArray[Any], dtype: torch.dtype | None = None) -> Tensor:
        # An empty tensor has no address, so one that no kernel reads gets a single element.
        source = torch.tensor(array if array.size else np.zeros(1, array.dtype), device="cpu")
        return self.allocate(tuple(source.shape), dtype or source.dtype).copy_(source)

    def fuses_projection(self, layer: int) -> bool:
        config = self.config
        return self.narrow and layer < config.temporal_layers and config.tokens <= LONGEST_FUSED

    def scratch_widths(self) -> dict[str, int]:
        """Of a token in two buffers that are never needed at once, and so share `scratch`."""
        config, (keys, values) = self.config, padded_widths(self.config)
        unfused = not all(map(self.fuses_projection, range(config.layers)))
        return {
            "projected": config.heads * (2 * keys + values) * unfused,
            "hidden": 0 if self.narrow else config.feed_forward,
        }

    def buffers(self, batch: int) -> dict[str, tuple[tuple[int, ...], torch.dtype]]:
        config, (_, values) = self.config, padded_widths(self.config)
        tokens = (batch, config.sensors, config.tokens)
        mixed_width = 0 if is_short(config) else values
        dense_locations = config.locations if config.dense_rank else 1
        return {
            "values": ((batch, config.history, config.sensors), torch.float32),
            "last": ((batch,), torch.int64),
            "slots": ((batch, config.history + config.horizon), torch.int32),
            "features": ((batch, config.sensors, config.history, FEATURES), torch.float32),
            "tokens": ((*tokens, config.width), torch.float32),
            "scratch": ((math.prod(tokens) * max(self.scratch_widths().values()),), self.storage),
            "mixed": ((*tokens, config.heads, mixed_width), self.storage),
            "summary": ((batch, config.sensors, config.summary_width), torch.float32),
            "network": ((batch, 1, config.head_width), torch.float32),
            "dense": ((batch, dense_locations, config.head_width), torch.float32),
            "recent": ((batch, config.sensors, config.history + 2), torch.float32),
            "forecast": ((batch, config.horizon, config.locations), torch.float32),
        }

    def buffer_bytes(self, batch: int) -> int:
        specs = self.buffers(batch).values()
        return sum(math.prod(shape) * dtype.itemsize for shape, dtype in specs)

    def weight_bytes(self) -> int:
        return sum(w.nbytes for group in (self.weights, *self.layers) for w in group.values())


@dataclass(frozen=True)
class Step:
    """One operation of the forward pass, named for people."""

    name: str
    launch: Launch
    output: str  # the buffer that it writes
    layer: int = 0
    adding_up: Launch | None = None  # if the first launch leaves a sum in parts

    @property
    def launches(self) -> list[Launch]:
        return [self.launch, self.adding_up] if self.adding_up else [self.launch]

    def __call__(self) -> None:
        for launch in self.launches:
            launch()


class Pipeline:
    """Reads the buffers `tokens`, `recent` and `slots`, and leaves its result in `forecast`."""

    def __init__(self, model: DeviceModel, batch: int) -> None:
        self.buffers = {name: model.allocate(*spec) for name, spec in model.buffers(batch).items()}
        tokens = self.buffers["tokens"].shape[:-1]
        for name, width in model.scratch_widths().items():
            part = self.buffers["scratch"][: tokens.numel() * width]
            self.buffers[name] = part.view(*tokens, width)
        self.steps: list[Step] = []
        if is_short(model.config):
            self._add_short_encoder(model)
        else:
            for index in range(model.config.layers):
                self._add_attention(model, index)
                self._add_rest_of_layer(model, index)
            self._add_summaries(model)
        self._add_bridge_and_head(model)

    def _add_in_parts(
        self,
        model: DeviceModel,
        name: str,
        output: str,
        count: int,
        plan: Callable[[Tensor, Target], Launch],
    ) -> None:
        """`plan` takes a tensor of `count` parts, whose sum is the `output`."""
        whole, target = self.buffers[output], model.target
        parts = whole[None] if count == 1 else model.allocate((count, *whole.shape), whole.dtype)
        adding_up = None if count == 1 else plan_add_parts(parts, whole, target)
        self.steps.append(Step(name, plan(parts, target), output, adding_up=adding_up))

    def _add_short_encoder(self, model: DeviceModel) -> None:
        config, batch = model.config, len(self.buffers["tokens"])
        rows, _ = short_encoder_tile(batch, config.sensors, model.target)
        count = blocks(config.sensors, rows) if config.network_term else 1
        plan = partial(plan_short_encoder, self.buffers, model.layers[0], model.weights, config)
        self._add_in_parts(model, "encoder", "network", count, plan)

    def _add_attention(self, model: DeviceModel, index: int) -> None:
        tokens, projected, mixed = (self.buffers[name] for name in ("tokens", "projected", "mixed"))
        layer, target = model.layers[index], model.target
        projection = layer["qkv_weight"], layer["qkv_bias"]
        temporal = index < model.config.temporal_layers
        if model.fuses_projection(index):
            attention = plan_temporal_attention(tokens, *projection, mixed, target)
        else:
            launch = plan_linear(tokens, *projection, projected[None], target)
            self.steps.append(Step("projection", launch, "projected", index))
            # The flash kernel also serves a temporal layer, along the steps.
            along = mixed.flatten(0, 1).unsqueeze(2) if temporal else mixed
            attention = plan_spatial_attention(projected, along, target)
        name = "temporal attention" if temporal else "spatial attention"
        self.steps.append(Step(name, attention, "mixed", index))

    def _add_rest_of_layer(self, model: DeviceModel, index: int) -> None:
        tokens, mixed, hidden = (self.buffers[name] for name in ("tokens", "mixed", "hidden"))
        layer, target = model.layers[index], model.target
        if model.narrow:
            launch = plan_feed_forward(tokens, mixed, layer, target)
            self.steps.append(Step("feed-forward", launch, "tokens", index))
            return
        out = plan_residual_norm(tokens, mixed, layer, "out", "attention_norm", target)
        expansion = layer["expand_weight"], layer["expand_bias"]
        expand = plan_linear(tokens, *expansion, hidden[None], target, relu=True)
        contract = plan_residual_norm(
            tokens, hidden, layer, "contract", "feed_forward_norm", target
        )
        self.steps += [
            Step("output projection", out, "tokens", index),
            Step("expansion", expand, "hidden", index),
            Step("contraction", contract, "tokens", index),
        ]

    def _add_summaries(self, model: DeviceModel) -> None:
        tokens, summary = self.buffers["tokens"], self.buffers["summary"]
        weight = model.weights["summary_weight"]
        count = linear_parts(tokens, weight, model.target)
        plan = partial(plan_linear, tokens, weight, None)
        self._add_in_parts(model, "summary", "summary", count, plan)
        if model.config.network_term:
            count = network_parts(summary, model.target)
            plan = partial(plan_network_summary, summary, model.weights["network_weights"])
            self._add_in_parts(model, "network summary", "network", count, plan)

    def _add_bridge_and_head(self, model: DeviceModel) -> None:
        buffers, weights, target = self.buffers, model.weights, model.target
        if model.config.dense_rank:
            summary, factors = buffers["summary"], weights["bridge_factors"]
            count = dense_parts(summary, factors, model.config.locations, target)
            plan = partial(plan_dense_bridge, summary, factors, weights["sensor_bridge_factors"])
            self._add_in_parts(model, "dense bridge", "dense", count, plan)
        launch = plan_extrapolation(buffers, weights, model.config, target)
        self.steps.append(Step("extrapolation", launch, "forecast"))

    def __call__(self) -> None:
        for step in self.steps:
            step()
