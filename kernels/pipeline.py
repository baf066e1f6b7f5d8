"""The whole forward pass after the input stage, as launches over fixed buffers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from vipfast.baked.config import Config
from vipfast.baked.model import BakedModel
from vipfast.kernels.extrapolation import plan_extrapolation
from vipfast.kernels.feed_forward import plan_feed_forward
from vipfast.kernels.launch import Launch, Target
from vipfast.kernels.linear import plan_linear
from vipfast.kernels.network_summary import NETWORK_PARTS, plan_network_summary
from vipfast.kernels.spatial_attention import plan_spatial_attention
from vipfast.kernels.temporal_attention import plan_temporal_attention, tokens_per_program

Allocate = Callable[[tuple[int, ...], torch.dtype], Tensor]
_HEAD_ALIGNMENT = 8  # elements: every head then starts on 16 bytes, in fp16 too


def padded_widths(config: Config) -> tuple[int, int]:
    """The key width and the value width of every head."""
    keys, values = max(*config.key_widths, 1), config.width // config.heads
    return keys + -keys % _HEAD_ALIGNMENT, values + -values % _HEAD_ALIGNMENT


class DeviceModel:
    """The weights, uploaded once. `storage` is the type of the attention layers' matrices."""

    def __init__(
        self, model: BakedModel, target: Target, storage: torch.dtype, allocate: Allocate
    ) -> None:
        self.config, self.target, self.storage, self.allocate = (
            model.config,
            target,
            storage,
            allocate,
        )
        config, arrays = model.config, model.arrays
        shared = {name: arrays[name] for name in config.shapes() if not name.startswith("layers.")}
        shared["sensor_bridge_factors"] = arrays["bridge_factors"][arrays["sensors"]]
        shared["summary_bias"] = np.zeros(config.summary_width, np.float32)
        shared["sensor_at"] = np.full(config.locations, -1, np.int32)
        shared["sensor_at"][arrays["sensors"]] = np.arange(config.sensors)
        shared["missing_codes"] = np.array(config.missing_codes, np.float32)
        self.weights = {name: self._upload(array) for name, array in shared.items()}
        keys, values = padded_widths(config)
        self.layers = []
        for index in range(config.layers):
            layer = model.layer(index) | {"out_weight": model.padded_out(index, values)}
            layer["qkv_weight"], layer["qkv_bias"] = model.padded_qkv(index, keys, values)
            self.layers.append(
                {
                    name: self._upload(a, storage if a.ndim == 2 else None)
                    for name, a in layer.items()
                }
            )

    def _upload(self, array: NDArray[Any], dtype: torch.dtype | None = None) -> Tensor:
        # An empty tensor has no address, so one that no kernel reads gets a single element.
        source = torch.tensor(array if array.size else np.zeros(1, array.dtype), device="cpu")
        return self.allocate(tuple(source.shape), dtype or source.dtype).copy_(source)

    def fuses_projection(self, layer: int) -> bool:
        config = self.config
        return layer < config.temporal_layers and config.tokens <= tokens_per_program(self.target)

    def buffers(self, batch: int) -> dict[str, tuple[tuple[int, ...], torch.dtype]]:
        config, (keys, values) = self.config, padded_widths(self.config)
        tokens = (batch, config.sensors, config.tokens)
        unfused = not all(map(self.fuses_projection, range(config.layers)))
        return {
            "slots": ((batch, config.history + config.horizon), torch.int32),
            "tokens": ((*tokens, config.width), torch.float32),
            "projected": ((*tokens, config.heads * (2 * keys + values) * unfused), self.storage),
            "mixed": ((*tokens, config.heads, values), self.storage),
            "summary": ((batch, config.sensors, config.summary_width), torch.float32),
            "network": ((batch, NETWORK_PARTS, config.head_width), torch.float32),
            "recent": ((batch, config.sensors, config.history + 2), torch.float32),
            "forecast": ((batch, config.horizon, config.locations), torch.float32),
        }

    def buffer_bytes(self, batch: int) -> int:
        return sum(
            math.prod(shape) * dtype.itemsize for shape, dtype in self.buffers(batch).values()
        )

    def weight_bytes(self) -> int:
        return sum(w.nbytes for group in (self.weights, *self.layers) for w in group.values())


@dataclass(frozen=True)
class Step:
    """One launch of the forward pass, named for people."""

    name: str
    launch: Launch
    output: str  # the buffer that it writes
    layer: int = 0


class Pipeline:
    """Reads the buffers `tokens`, `recent` and `slots`, and leaves its result in `forecast`."""

    def __init__(self, model: DeviceModel, batch: int) -> None:
        self.buffers = {name: model.allocate(*spec) for name, spec in model.buffers(batch).items()}
        self.steps: list[Step] = []
        for index in range(model.config.layers):
            self._add_layer(model, index)
        tokens, summary = self.buffers["tokens"], self.buffers["summary"]
        weights, target = model.weights, model.target
        launch = plan_linear(
            tokens, weights["summary_weight"], weights["summary_bias"], summary, target
        )
        self.steps.append(Step("summary", launch, "summary"))
        if model.config.network_term:
            launch = plan_network_summary(
                summary, weights["network_weights"], self.buffers["network"]
            )
            self.steps.append(Step("network summary", launch, "network"))
        launch = plan_extrapolation(self.buffers, weights, model.config, target)
        bridge = "dense" if model.config.dense_rank else "sparse"
        self.steps.append(Step(f"{bridge} extrapolation", launch, "forecast"))

    def _add_layer(self, model: DeviceModel, index: int) -> None:
        tokens, projected, mixed = (self.buffers[name] for name in ("tokens", "projected", "mixed"))
        layer, target = model.layers[index], model.target
        projection = layer["qkv_weight"], layer["qkv_bias"]
        temporal = index < model.config.temporal_layers
        if model.fuses_projection(index):
            attention = plan_temporal_attention(tokens, *projection, mixed, target)
        else:
            launch = plan_linear(tokens, *projection, projected, target)
            self.steps.append(Step("projection", launch, "projected", index))
            # A sequence too long for the fused kernel takes the flash kernel, along the steps.
            along = mixed.flatten(0, 1).unsqueeze(2) if temporal else mixed
            attention = plan_spatial_attention(projected, along, target)
        self.steps += [
            Step(f"{'temporal' if temporal else 'spatial'} attention", attention, "mixed", index),
            Step("feed-forward", plan_feed_forward(tokens, mixed, layer, target), "tokens", index),
        ]

    def __call__(self) -> None:
        for step in self.steps:
            step.launch()
