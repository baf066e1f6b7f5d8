"""The forecaster that VIP prunes: embed, attend, extrapolate, decode."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vipfast.baked.config import FEATURES
from vipfast.model.architecture import INPUT_LIMIT, Architecture
from vipfast.model.attention import MaskedLayer
from vipfast.model.bridge import Bridge, DenseBridge, Links, PlainMap, SparseBridge


@dataclass(frozen=True)
class Masks:
    """The set bits of the paper's b and p, each in rising order."""

    sensors: Tensor  # (m,) of the n locations
    columns: Tensor  # (q',) of the q attention columns


@dataclass(frozen=True)
class Windows:
    """A batch of inputs, over all n locations.

    Attributes:
        values: (batch, history, n) in original units, NaN where missing. The paper's X.
        slots: (batch, history) steps since Monday 00:00.
        seasonal_values: (batch, history + horizon, n), each location's usual reading at those
            times, standardised. None unless the model is seasonal.
    """

    values: Tensor
    slots: Tensor
    seasonal_values: Tensor | None


@dataclass(frozen=True)
class Scaling:
    """Each is (n,), and reading = offset + spread * seasonal value + scale * residual."""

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
    """The paper's F(X[b], A[b], Θ[p]), for both presets.

        E = embed(X[b])                    Eq. 1, 2    (batch, m, history, q)
        H = ATT_s(... ATT_t(E) ...)        Eq. 3       (batch, m, history, q)
        S = flatten(H) W_summary           Eq. 6       (batch, m, head width)
        Z = A'ᵀ S                          Eq. 15      (batch, n, head width)
        forecast = decode(Z)               Eq. 6       (batch, horizon, n)

    The paper applies all of Eq. 6 after Eq. 15. Its first layer is linear, so it gives the same
    result ahead of the bridge, where it is cheaper.
    """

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
        self.value = nn.Linear(FEATURES, arch.value_width)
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
        summary = self.summary(x.flatten(2))
        bridged = self.bridge(summary, self.location, self.b_hat, masks.sensors, links)
        return self.decode(bridged, windows.seasonal_values)

    def embed(self, windows: Windows, sensors: Tensor) -> Tensor:
        """Eq. 1 and 2: E = (features W) ‖ E_node ‖ E_tod ‖ E_dow, as (batch, m, history, q).

        A reading has three features: its clipped residual, a flag for missing, and its seasonal
        value. With one node embedding for all steps, a position embedding is added.
        """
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
        """The rest of Eq. 6, from (batch, n, head width) to (batch, horizon, n) in original units.

            residual = GELU(GELU(bridged + context) W_hidden) W_output
            forecast = offset + spread * seasonal value + scale * residual

        The context is a bias. In a seasonal model it also depends on the location's embedding,
        and on its seasonal values from the last input step on.
        """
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
