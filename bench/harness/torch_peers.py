"""The reference under `torch.compile`, in fp16, and the paper's equations taken literally."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from vipfast.baked.model import BakedModel
from vipfast.baked.reference import Reference


def compiled(reference: Reference) -> Callable[..., Any]:
    """Static shapes, with the weights frozen as constants."""
    torch.compiler.reset()
    torch._inductor.config.freezing = True
    reference.w = {
        name: torch.nn.Parameter(w, requires_grad=False) for name, w in reference.w.items()
    }
    config = reference.config
    if config.dense_rank and config.locations > 4 * reference.bridge_tile_rows:
        # Tracing would unroll hundreds of tiles, so one tile is compiled and the loop is not.
        tile = torch.compile(reference.dense_tile, dynamic=False)
        encode = torch.compile(reference.encode, dynamic=False)
        vars(reference).update(dense_tile=tile, encode=encode)
        return reference.forward
    return torch.compile(reference.forward, dynamic=False)


class HalfPrecision(Reference):
    """The attention layers, the summary and the dense bridge in fp16, which allows flash attention.

    The input stage and the head stay in fp32, as they handle the readings' own units.
    """

    def __init__(self, model: BakedModel, device: torch.device | str) -> None:
        super().__init__(model, device)
        large = "layers.", "summary_weight", "bridge_factors", "sensor_bridge_factors"
        self.w |= {name: w.half() for name, w in self.w.items() if name.startswith(large)}

    def embed(self, features: Tensor, slots: Tensor) -> Tensor:
        return super().embed(features, slots).half()

    def summarise(self, x: Tensor) -> Tensor:
        return super().summarise(x).float()

    def dense_bridge(self, summary: Tensor) -> Tensor:
        return super().dense_bridge(summary.half()).float()


class Literal(Reference):
    """Whole score matrices, a stored m x n bridge, and the bridge at the full tokens x q width."""

    def __init__(self, model: BakedModel) -> None:
        super().__init__(model)
        config, w = self.config, self.w
        self.adjacency = torch.zeros(config.sensors, config.locations)
        locations = torch.arange(config.locations).repeat_interleave(w["link_offsets"].diff())
        places = w["link_sensors"], locations
        self.adjacency.index_put_(places, w["link_weights"], accumulate=True)

    def _is_short(self, index: int) -> bool:
        return True

    def summarise(self, x: Tensor) -> Tensor:
        return x.flatten(2)

    def bridge(self, summary: Tensor) -> Tensor:
        config, w, bridge = self.config, self.w, self.adjacency
        if config.dense_rank:
            bridge = bridge + F.gelu(w["sensor_bridge_factors"] @ w["bridge_factors"].T)
        if config.network_term:
            bridge = bridge + w["network_weights"] * w["network_gain"].T
        weight = w["summary_weight"]
        bridged = bridge.T @ summary @ weight[:, : config.head_width]
        if config.own_path:
            bridged[:, w["sensed_locations"]] += (
                self.at_sensed(summary) @ weight[:, config.head_width :]
            )
        return bridged
