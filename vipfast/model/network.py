"""The forecaster that VIP prunes: embed, attend, extrapolate, decode."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vipfast.baked.config import FEATURES
from vipfast.model.additions import NetworkTerm, OwnPath
from vipfast.model.architecture import INPUT_LIMIT, Architecture
from vipfast.model.attention import MaskedLayer
from vipfast.model.bridge import Bridge, DenseBridge, Links, PlainMap, SparseBridge
from vipfast.model.native_layer import kernels_pay

# The parameters and buffers with a row for each location.
BY_LOCATION = ("location", "b_hat", "network_term.gain", "offset", "spread", "scale", "origin")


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
    """Each is (n,), and reading = offset + spread * seasonal value + scale * residual.

    A change of level multiplies a reading's distance from `origin`, which is 0 for counts.
    """

    offset: Tensor
    spread: Tensor
    scale: Tensor
    origin: Tensor


def _bridge(arch: Architecture, locations: int, embedding: int) -> Bridge:
    if not arch.extrapolation:
        return PlainMap(embedding, arch.bridge_rank, locations)
    if arch.neighbours:
        return SparseBridge(embedding, arch.bridge_rank, locations, arch.neighbours)
    return DenseBridge(embedding, arch.bridge_rank)


class Network(nn.Module):
    """The paper's F(X[b], A[b], Θ[p]), for both presets.

        E = embed(X[b])                    Eq. 1, 2    (batch, m, tokens, q)
        H = ATT_s(... ATT_t(E) ...)        Eq. 3       (batch, m, tokens, q)
        S = flatten(H) W_summary           Eq. 6       (batch, m, head width)
        Z = A'ᵀ S                          Eq. 15      (batch, n, head width)
        forecast = decode(Z)               Eq. 6       (batch, horizon, n)

    The paper applies all of Eq. 6 after Eq. 15. Its first layer is linear, so it gives the same
    result ahead of the bridge, where it is cheaper. `NetworkTerm` and `OwnPath` add to Z and to
    the forecast.
    """

    offset: Tensor
    spread: Tensor
    scale: Tensor
    origin: Tensor

    def __init__(
        self, arch: Architecture, scaling: Scaling, history: int, horizon: int, slots_per_day: int
    ) -> None:
        super().__init__()
        self.arch, self.history, self.horizon = arch, history, horizon
        n, q = len(scaling.offset), arch.width
        self.rescale(scaling)

        tokens, self.token_steps = arch.tokens(history), min(arch.token_steps, history)
        steps = tokens if arch.embedding_per_step else 1
        features = self.token_steps * FEATURES
        self.value_hidden = nn.Linear(features, arch.value_hidden) if arch.value_hidden else None
        self.value = nn.Linear(arch.value_hidden or features, arch.value_width)
        self.location = nn.Parameter(0.1 * torch.randn(n, steps, arch.location_width))
        # Zeros, so that a weekday or a time that training never saw stays neutral.
        self.time_of_day = nn.Parameter(torch.zeros(slots_per_day, arch.time_width))
        self.weekday = nn.Parameter(torch.zeros(7, arch.weekday_width))
        # Beside a profile they say little but which day of a short survey this is, and overfit.
        for embedding in (self.time_of_day, self.weekday):
            embedding.requires_grad_(arch.calendar_embedding or not arch.seasonal)
        self.position = (
            None if arch.embedding_per_step else nn.Parameter(0.1 * torch.randn(tokens, q))
        )

        self.layers = nn.ModuleList(
            MaskedLayer(q, arch.heads, arch.feed_forward, arch.dropout, arch.gated_queries)
            for _ in range(arch.temporal_layers + arch.spatial_layers)
        )
        self.b_hat = nn.Parameter(torch.ones(n))
        self.p_hat = nn.Parameter(torch.ones(q) if arch.gated_queries else torch.randn(q))

        self.summary = nn.Linear(tokens * q, arch.head_width, bias=False)
        self.bridge = _bridge(arch, n, steps * arch.location_width)
        context = arch.location_width + horizon + 1 if arch.seasonal else 0
        self.context_weight = nn.Parameter(0.1 * torch.randn(context, arch.head_width))
        self.context_bias = nn.Parameter(torch.zeros(arch.head_width))
        self.hidden = nn.Linear(arch.head_width, arch.head_width)
        self.output = nn.Linear(arch.head_width, horizon + arch.level_gain)
        if arch.level_gain:  # a random gain would start far from the profile
            nn.init.zeros_(self.output.weight)
            nn.init.zeros_(self.output.bias)
        self.network_term = (
            NetworkTerm(n, arch.neighbours, arch.dropout > 0) if arch.network_term else None
        )
        self.own = OwnPath(tokens * q, arch.head_width, history, horizon) if arch.own_path else None

    def rescale(self, scaling: Scaling) -> None:
        for name, tensor in vars(scaling).items():
            self.register_buffer(name, tensor, persistent=False)

    def forward(self, windows: Windows, masks: Masks, links: Links) -> Tensor:
        """(batch, horizon, n) forecasts in original units, from the masked sensors alone."""
        sensors = masks.sensors
        features = self.features(windows, sensors)
        x = self.embed(features, windows.slots, sensors)
        common = masks.columns, self.p_hat, kernels_pay(self.arch, len(sensors))
        for index, layer in enumerate(self.layers):
            if index < self.arch.temporal_layers:
                x = layer(x, *common)
            else:
                x = layer(x.transpose(1, 2), *common).transpose(1, 2)
        summary = self.summary(x.flatten(2))
        bridged = self.bridge(summary, self.location, self.b_hat, sensors, links)
        if self.network_term:
            bridged = bridged + self.network_term(summary, self.b_hat, sensors)
        if not self.own:
            return self.decode(bridged, windows.seasonal_values)

        bridged = bridged.index_add(1, sensors, self.own.summary(x.flatten(2)))
        forecast = self.decode(bridged, windows.seasonal_values)
        residuals, missing, seasonal_values = features.unbind(-1)
        scale = self.scale[sensors]
        usual = self.offset[sensors] + self.spread[sensors] * seasonal_values[:, -1:]
        held, present = usual + scale * residuals[:, -1:], 1 - missing[:, -1:]
        own = self.own(forecast.index_select(2, sensors), residuals, held, present, scale)
        return forecast.index_copy(2, sensors, own)

    def features(self, windows: Windows, sensors: Tensor) -> Tensor:
        """(batch, history, m, 3): a reading's clipped residual, missing flag and seasonal value."""
        values = windows.values[:, :, sensors]
        if windows.seasonal_values is None:
            seasonal_values = torch.zeros_like(values)
        else:
            seasonal_values = windows.seasonal_values[:, : self.history, sensors]
        base = self.offset[sensors] + self.spread[sensors] * seasonal_values
        residual = ((values - base) / self.scale[sensors]).clamp(-INPUT_LIMIT, INPUT_LIMIT)
        missing = ~values.isfinite()
        return torch.stack([residual.masked_fill(missing, 0), missing.float(), seasonal_values], -1)

    def embed(self, features: Tensor, slots: Tensor, sensors: Tensor) -> Tensor:
        """Eq. 1 and 2: E = MLP(features) ‖ E_node ‖ E_tod ‖ E_dow, as (batch, m, tokens, q).

        A token holds the features of `token_steps` steps, and has the time of the last. Zeros fill
        up the first token. With one node embedding for all tokens, a position embedding is added.
        """
        steps = self.token_steps
        padding = -self.history % steps
        by_token = F.pad(features.transpose(1, 2), (0, 0, padding, 0)).flatten(2)
        by_token = by_token.unflatten(2, (-1, steps * FEATURES))
        if self.value_hidden:
            by_token = self.value_hidden(by_token).relu()
        slots, slots_per_day = slots[:, steps - 1 - padding :: steps], len(self.time_of_day)
        parts = [
            self.value(by_token),
            self.location.index_select(0, sensors),
            F.embedding(slots % slots_per_day, self.time_of_day)[:, None],
            F.embedding(slots // slots_per_day, self.weekday)[:, None],
        ]
        tokens = torch.cat([part.expand(*parts[0].shape[:3], -1) for part in parts], -1)
        return tokens if self.position is None else tokens + self.position

    def decode(self, bridged: Tensor, seasonal_values: Tensor | None) -> Tensor:
        """The rest of Eq. 6, from (batch, n, head width) to (batch, horizon, n) in original units.

            [residual, gain] = GELU(GELU(bridged + context) W_hidden) W_output
            usual = offset + spread * seasonal value
            forecast = usual + gain * (usual - origin) + scale * residual

        The context is a bias. In a seasonal model it also depends on the location's embedding,
        and on its seasonal values from the last input step on. The gain is 0 without `level_gain`.
        With it, one output can halve every step of a forecast.
        """
        base, bias = self.offset, self.context_bias
        if seasonal_values is not None:
            ahead = seasonal_values[:, self.history - 1 :]
            base = base + self.spread * ahead[:, 1:]
            widths = [self.arch.location_width, self.horizon + 1]
            location_weight, seasonal_weight = self.context_weight.split(widths)
            bias = bias + self.location.mean(1) @ location_weight + ahead.mT @ seasonal_weight
        hidden = F.gelu(self.hidden(F.gelu(bias + bridged)))
        outputs: Tensor = self.output(hidden).mT
        if self.arch.level_gain:
            base = base + outputs[:, -1:] * (base - self.origin)
        return base + self.scale * outputs[:, : self.horizon]
