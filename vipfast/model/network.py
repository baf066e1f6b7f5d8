"""The forecaster that VIP prunes: embed, attend, extrapolate, decode."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vipfast.model.architecture import INPUT_LIMIT, Architecture
from vipfast.model.attention import MaskedLayer
from vipfast.model.bridge import Bridge, DenseBridge, Links, PlainMap, SparseBridge


@dataclass(frozen=True)
class Masks:
    """The set bits of the paper's b and p, each in rising order."""

    sensors: Tensor
    columns: Tensor


@dataclass(frozen=True)
class Windows:
    """A batch of inputs, over all n locations."""

    values: Tensor  # (batch, history, n) in original units, NaN where missing
    slots: Tensor  # (batch, history) week slots
    seasonal_values: (
        Tensor | None
    )  # (batch, history + horizon, n) standardised profile, if seasonal


@dataclass(frozen=True)
class Scaling:
    """Per location: reading = offset + spread * seasonal value + scale * residual."""

    offset: Tensor
    spread: Tensor
    scale: Tensor


def _bridge(arch: Architecture, locations: int, embedding: int) -> Bridge:
    if not arch.extrapolation:
        return PlainMap(embedding, arch.bridge_rank, locations)
    if arch.neighbours:
        return SparseBridge(embedding, arch.bridge_rank, locations, arch.neighbours)
    return DenseBridge(embedding, arch.bridge_rank)


class Network(nn.Module):
    offset: Tensor
    spread: Tensor
    scale: Tensor

    def __init__(
        self, arch: Architecture, scaling: Scaling, history: int, horizon: int, slots_per_day: int
    ) -> None:
        super().__init__()
        self.arch, self.history, self.horizon = arch, history, horizon
        n, q = len(scaling.offset), arch.width
        for name, tensor in vars(scaling).items():
            self.register_buffer(name, tensor, persistent=False)

        steps = history if arch.embedding_per_step else 1
        self.value = nn.Linear(3, arch.value_width)
        self.location = nn.Parameter(0.1 * torch.randn(n, steps, arch.location_width))
        # Zeros, so that a weekday or a time that training never saw stays neutral.
        self.time_of_day = nn.Parameter(torch.zeros(slots_per_day, arch.time_width))
        self.weekday = nn.Parameter(torch.zeros(7, arch.weekday_width))
        self.position = (
            None if arch.embedding_per_step else nn.Parameter(0.1 * torch.randn(history, q))
        )

        self.layers = nn.ModuleList(
            MaskedLayer(q, arch.heads, arch.feed_forward, arch.dropout)
            for _ in range(arch.temporal_layers + arch.spatial_layers)
        )
        self.b_hat = nn.Parameter(torch.ones(n))
        self.p_hat = nn.Parameter(torch.randn(q))

        self.summary = nn.Linear(history * q, arch.head_width, bias=False)
        self.bridge = _bridge(arch, n, steps * arch.location_width)
        context = arch.location_width + horizon + 1 if arch.seasonal else 0
        self.context_weight = nn.Parameter(0.1 * torch.randn(context, arch.head_width))
        self.context_bias = nn.Parameter(torch.zeros(arch.head_width))
        self.hidden = nn.Linear(arch.head_width, arch.head_width)
        self.output = nn.Linear(arch.head_width, horizon)

    def forward(self, windows: Windows, masks: Masks, links: Links) -> Tensor:
        """(batch, horizon, n) forecasts in original units, from the masked sensors alone."""
        x = self.embed(windows, masks.sensors)
        for index, layer in enumerate(self.layers):
            if index < self.arch.temporal_layers:
                x = layer(x, masks.columns, self.p_hat)
            else:
                x = layer(x.transpose(1, 2), masks.columns, self.p_hat).transpose(1, 2)
        # The head's first linear layer commutes with the bridge, and is cheaper ahead of it.
        summary = self.summary(x.flatten(2))
        return self.decode(
            self.bridge(summary, self.location, self.b_hat, masks.sensors, links),
            windows.seasonal_values,
        )

    def embed(self, windows: Windows, sensors: Tensor) -> Tensor:
        """(batch, m, history, q) tokens."""
        values = windows.values[:, :, sensors]
        if windows.seasonal_values is None:
            seasonal_values = torch.zeros_like(values)
        else:
            seasonal_values = windows.seasonal_values[:, : self.history, sensors]
        base = self.offset[sensors] + self.spread[sensors] * seasonal_values
        residual = ((values - base) / self.scale[sensors]).clamp(-INPUT_LIMIT, INPUT_LIMIT)
        missing = ~values.isfinite()
        features = torch.stack(
            [residual.masked_fill(missing, 0), missing.float(), seasonal_values], -1
        )

        slots_per_day = len(self.time_of_day)
        parts = [
            self.value(features.transpose(1, 2)),
            self.location.index_select(0, sensors),
            F.embedding(windows.slots % slots_per_day, self.time_of_day)[:, None],
            F.embedding(windows.slots // slots_per_day, self.weekday)[:, None],
        ]
        tokens = torch.cat([part.expand(*parts[0].shape[:3], -1) for part in parts], -1)
        return tokens if self.position is None else tokens + self.position

    def decode(self, bridged: Tensor, seasonal_values: Tensor | None) -> Tensor:
        base, bias = self.offset, self.context_bias
        if seasonal_values is not None:
            ahead = seasonal_values[:, self.history - 1 :]
            base = base + self.spread * ahead[:, 1:]
            location_weight, seasonal_weight = self.context_weight.split(
                [self.arch.location_width, self.horizon + 1]
            )
            bias = bias + self.location.mean(1) @ location_weight + ahead.mT @ seasonal_weight
        hidden = F.gelu(self.hidden(F.gelu(bias + bridged)))
        residual: Tensor = self.output(hidden)
        return base + self.scale * residual.mT
