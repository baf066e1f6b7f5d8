"""The baked model in plain PyTorch: one reference for each operation that a backend fuses."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from vipfast.baked import sensor_limits as rule
from vipfast.baked.calendar import DAY, EPOCH_WEEKDAY
from vipfast.baked.config import NORM_EPSILON
from vipfast.baked.model import BakedModel
from vipfast.baked.schema import forecast_arrays

# Of GELU(U U^T) held at once: about a cache's worth, or enough to hide a GPU's launch time.
_BRIDGE_TILE_ELEMENTS = {"cpu": 1 << 20, "cuda": 1 << 25}
_FEWEST_TILE_ROWS = 256
_SHORT_SEQUENCE = 32  # up to here, plain products beat the CPU's fused attention
_VALUE_ALIGNMENT = 8  # fused attention on a GPU needs widths that are multiples of this
_INPUT_TABLES = (
    *("profile_basis", "value_hidden_weight", "value_hidden_bias", "value_weight"),
    *("sensor_embedding", "time_of_day", "weekday", "position"),
)
_SENSOR_TABLES = ("offset", "scale", "profile_spread", "profile_weights")
_LIMITS = ("lowest", "highest", "own_code", "dead", "stuck", "full")  # of `sensor_limits`


class InputReference:
    """The input stage alone: from readings and times to week slots and tokens."""

    def __init__(
        self,
        model: BakedModel,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self.config, self.device, self.dtype = model.config, device, dtype
        self.w: dict[str, Tensor] = {}
        arrays = model.arrays
        self._add({name: arrays[name] for name in _INPUT_TABLES})
        self._add(dict(zip(_LIMITS, arrays["sensor_limits"].T.copy(), strict=True)))
        self._add({"day_shifts": model.config.calendar.day_shifts})
        self._add({f"sensor_{name}": arrays[name][arrays["sensors"]] for name in _SENSOR_TABLES})

    def _add(self, arrays: dict[str, NDArray[Any]]) -> None:
        for name, array in arrays.items():
            dtype = self.dtype if array.dtype.kind == "f" else None
            self.w[name] = torch.tensor(array, dtype=dtype, device=self.device)

    def calendar(self, last: Tensor) -> Tensor:
        """(batch, history + horizon) week slots. A holiday takes those of the day of rest."""
        config = self.config
        steps = torch.arange(1 - config.history, config.horizon + 1, device=last.device)
        seconds = last[:, None] + steps * config.step_seconds
        weekday = (seconds // DAY + EPOCH_WEEKDAY) % 7
        if config.calendar.has_shifts:
            table, day = self.w["day_shifts"], seconds // DAY - config.calendar.first_day
            weekday = weekday + table[day.clamp(0, len(table) - 1)]
        return weekday * config.slots_per_day + seconds % DAY // config.step_seconds

    def features(self, values: Tensor, slots: Tensor) -> Tensor:
        """From (batch, history, m) readings to (batch, m, history, 3): r, a missing flag, and s.

        s = profile_basis[slot] @ profile_weights[sensor], or 0 if not seasonal
        r = clip((reading - offset - profile_spread * s) / scale), or 0 if missing

        A reading past its sensor's limits counts as missing, and so do those of `with_failed`.
        """
        config, w = self.config, self.w
        is_outside = values.clamp(w["lowest"], w["highest"]) != values  # NaN too
        missing = is_outside | (values == w["own_code"])
        for code in config.missing_codes:
            missing = missing | (values == code)
        values = values.to(self.dtype)  # only now, so that codes compare in the readings' own type
        seasonal_values = torch.zeros_like(values)
        if config.seasonal:
            basis = w["profile_basis"][slots[:, : config.history]]
            seasonal_values = basis @ w["sensor_profile_weights"].T
        departure = values - w["sensor_offset"] - w["sensor_profile_spread"] * seasonal_values
        if config.history >= rule.FLAT_ROWS:
            missing = self.with_failed(values, missing, departure)
        residual = departure / w["sensor_scale"]
        residual = residual.clamp(-config.input_limit, config.input_limit).masked_fill(missing, 0)
        features = torch.stack([residual, missing.to(values.dtype), seasonal_values], -1)
        return features.transpose(1, 2)

    def with_failed(self, values: Tensor, missing: Tensor, departure: Tensor) -> Tensor:
        """Return `missing`, with the readings of dead and stuck sensors added to it.

        A sensor is flat if its latest rows hold one value. All of its readings of that value are
        dropped, if enough of them together lie further from the profile than its limit. But a 0
        stays if most sensors end at 0, since the network may be closed, and so does a full gauge.
        """
        config, w = self.config, self.w
        latest, recent = np.s_[:, -rule.FLAT_ROWS :], np.s_[:, -rule.EVIDENCE_ROWS :]
        readings, is_missing = values[latest], missing[latest]
        value = readings.masked_fill(is_missing, -torch.inf).amax(1, keepdim=True)
        is_flat = value == readings.masked_fill(is_missing, torch.inf).amin(1, keepdim=True)
        # Only to save time. On a GPU, or in a compiled graph, asking would cost more.
        if values.is_cpu and not torch.compiler.is_compiling() and not is_flat.any():
            return missing
        same, is_zero = (values == value) & ~missing, value == 0
        fewest = torch.where(is_zero, rule.FLAT_ROWS, min(rule.STUCK_READINGS, config.history))
        is_long = same[recent].sum(1, keepdim=True) >= fewest
        evidence = departure.abs().masked_fill(~same, 0)[recent].sum(1, keepdim=True)
        is_far = evidence > torch.where(is_zero, w["dead"], w["stuck"])
        votes = torch.where(is_zero, 1, -rule.ALIVE_VOTES * value.isfinite())
        lead = votes[..., :: rule.witness_stride(config.sensors)].sum(2, keepdim=True)
        is_real = (is_zero & (lead >= rule.CLOSED_VOTES)) | (value == w["full"])
        return missing | (same & is_flat & is_long & is_far & ~is_real)

    def embed(self, features: Tensor, slots: Tensor) -> Tensor:
        """Eq. 1 and 2, as (batch, m, tokens, q). A token has the time of its last step.

            token = (f W ‖ E_node ‖ E_tod ‖ E_dow) + position

        f is its steps' features, or with `value_hidden`, ReLU(features W_hidden + bias).
        """
        config, w = self.config, self.w
        by_token = F.pad(features, (0, 0, config.padding, 0)).flatten(2)
        by_token = by_token.unflatten(2, (config.tokens, -1))
        if config.value_hidden:
            by_token = (by_token @ w["value_hidden_weight"] + w["value_hidden_bias"]).relu()
        first = config.token_steps - 1 - config.padding
        slots = slots[:, first : config.history : config.token_steps]
        parts = [
            by_token @ w["value_weight"],
            w["sensor_embedding"],
            w["time_of_day"][slots % config.slots_per_day][:, None],
            w["weekday"][slots // config.slots_per_day][:, None],
        ]
        tokens = torch.cat([part.expand(*by_token.shape[:3], -1) for part in parts], -1)
        return tokens + w["position"]

    def recent(self, features: Tensor) -> Tensor:
        """What the own path reads, as (batch, m, history + 2).

        First each step's r. Then whether the last step has a reading, and that reading as the clip
        left it, or else 0. It is empty for a model with no own path.
        """
        w = self.w
        if not self.config.own_path:
            return features[:, :, :0, 0]
        residual, missing, seasonal_value = features[:, :, -1].unbind(-1)
        usual = w["sensor_offset"] + w["sensor_profile_spread"] * seasonal_value
        present, held = 1 - missing, usual + w["sensor_scale"] * residual
        return torch.cat([features[..., 0], torch.stack([present, present * held], -1)], -1)


class Reference(InputReference):
    """The whole forecast, which every backend must reproduce.

    x = embed(features(values))                    Eq. 1, 2    (batch, m, tokens, q)
    x = finish_layer(x, attend(x)), each layer     Eq. 3       (batch, m, tokens, q)
    S = summarise(x)                               Eq. 6       (batch, m, summary width)
    Z = bridge(S)                                  Eq. 15      (batch, n, head width)
    forecast = follow_own_readings(decode(Z))      Eq. 6       (batch, horizon, n)

    The forecast is then clipped to the bounds, if there are any.
    """

    def __init__(
        self,
        model: BakedModel,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__(model, device, dtype)
        config, w = self.config, self.w
        arrays = {
            name: model.at_locations(name) if array.row_per == "place" else model.arrays[name]
            for name, array in forecast_arrays(config).items()
            if name not in w
        }
        arrays["sensor_bridge_factors"] = model.arrays["bridge_factors"][model.arrays["sensors"]]
        arrays["sensed_sensors"], arrays["sensed_locations"] = model.sensed
        self.head_widths = [self._head_widths(index) for index in range(config.layers)]
        for index, (keys, values) in enumerate(self.head_widths):
            prefix = f"layers.{index}."
            weight, bias = model.padded_qkv(index, keys, values)
            arrays |= {f"{prefix}qkv_weight": weight, f"{prefix}qkv_bias": bias}
            arrays[f"{prefix}out_weight"] = model.padded_out(index, values)
        self._add(arrays)
        elements = _BRIDGE_TILE_ELEMENTS[torch.device(device).type]
        self.bridge_tile_rows = max(_FEWEST_TILE_ROWS, elements // config.sensors)
        if config.seasonal:
            by_location = w["context_weight"][: config.location_width]
            w["location_bias"] = w["location_embedding"] @ by_location + w["context_bias"]

    def _is_short(self, index: int) -> bool:
        config = self.config
        length = config.tokens if index < config.temporal_layers else config.sensors
        return length <= _SHORT_SEQUENCE

    def _head_widths(self, index: int) -> tuple[int, int]:
        values = self.config.width // self.config.heads
        if self._is_short(index):
            return max(*self.config.key_widths, 1), values
        # Fused attention, which never builds the scores, takes only equal widths on a CPU.
        aligned = -(-values // _VALUE_ALIGNMENT) * _VALUE_ALIGNMENT
        return aligned, aligned

    def forward(self, values: Tensor, last: Tensor) -> Tensor:
        """(batch, history, m) readings and (batch,) seconds to (batch, horizon, n)."""
        return self.extrapolate(*self.encode(values, last))

    def encode(self, values: Tensor, last: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Eq. 1 to 3: each sensor's summary, the week slots, and the own path's `recent`."""
        slots = self.calendar(last)
        features = self.features(values, slots)
        x = self.embed(features, slots)
        for index in range(self.config.temporal_layers):
            x = self.finish_layer(index, x, self.attend(index, x))
        if self.config.spatial_layers:
            x = x.transpose(1, 2).contiguous()
            for index in range(self.config.temporal_layers, self.config.layers):
                x = self.finish_layer(index, x, self.attend(index, x))
            x = x.transpose(1, 2)
        return self.summarise(x), slots, self.recent(features)

    def extrapolate(self, summary: Tensor, slots: Tensor, recent: Tensor) -> Tensor:
        """Eq. 15 and 6: from what `encode` gives to the (batch, horizon, n) forecast."""
        forecast = self.decode(self.bridge(summary), slots)
        if self.config.own_path:
            forecast = self.follow_own_readings(forecast, recent)
        bounds = self.config.lowest, self.config.highest
        return forecast if bounds == (None, None) else forecast.clamp_(*bounds)

    def bridge(self, summary: Tensor) -> Tensor:
        """Eq. 15, and two terms that are not in the paper. For a summary of [S, S_own]:

        Z = sparse_bridge(S) + dense_bridge(S) + network_gain * network_summary(S)
        Z[sensors] += S_own
        """
        config, w = self.config, self.w
        sent, own = summary[..., : config.head_width], summary[..., config.head_width :]
        bridged = self.sparse_bridge(sent)
        if config.dense_rank:
            bridged = bridged + self.dense_bridge(sent)
        if config.network_term:
            bridged = torch.addcmul(bridged, w["network_gain"], self.network_summary(sent))
        if config.own_path:
            bridged[:, w["sensed_locations"]] += self.at_sensed(own)
        return bridged

    def at_sensed(self, by_sensor: Tensor) -> Tensor:
        """From (batch, m, ...), leaves out a subset's outside sensors."""
        return by_sensor[:, self.w["sensed_sensors"]] if self.config.outside_sensors else by_sensor

    def network_summary(self, summary: Tensor) -> Tensor:
        """(batch, 1, head width): the sum over all sensors of network weight * S."""
        return self.w["network_weights"].T @ summary

    def attend(self, index: int, x: Tensor) -> Tensor:
        """Eq. 9 to 12 over the second-to-last axis: softmax(Q Kᵀ) V, for [Q, K, V] = x W + bias.

        Bake has cut W to the mask p, and folded p̂ and 1 / √d_t into it. x is (batch, sequences,
        length, q), and the heads come back side by side, as padded.
        """
        heads, (keys, values) = self.config.heads, self.head_widths[index]
        projected = self._linear(f"layers.{index}.qkv", x.flatten(0, 1))
        query, key, value = (
            part.unflatten(-1, (heads, -1)).transpose(1, 2)
            for part in projected.split([heads * keys, heads * keys, heads * values], -1)
        )
        if self._is_short(index):
            mixed = (key @ query.mT).softmax(-2).mT @ value
        else:
            mixed = F.scaled_dot_product_attention(query, key, value, scale=1.0)
        return mixed.transpose(1, 2).reshape(*x.shape[:-1], heads * values)

    def finish_layer(self, index: int, x: Tensor, mixed: Tensor) -> Tensor:
        """What follows attention, on (..., q).

        x = LayerNorm(x + mixed W_out)
        x = LayerNorm(x + ReLU(x W_expand) W_contract)
        """
        x = self.add_mixed(index, x, mixed)
        return self.add_contracted(index, x, self.expand(index, x))

    def add_mixed(self, index: int, x: Tensor, mixed: Tensor) -> Tensor:
        change = self._linear(f"layers.{index}.out", mixed)
        return self._norm(f"layers.{index}.attention_norm", change.add_(x))

    def expand(self, index: int, x: Tensor) -> Tensor:
        return self._linear(f"layers.{index}.expand", x).relu_()

    def add_contracted(self, index: int, x: Tensor, hidden: Tensor) -> Tensor:
        change = self._linear(f"layers.{index}.contract", hidden)
        return self._norm(f"layers.{index}.feed_forward_norm", change.add_(x))

    def summarise(self, x: Tensor) -> Tensor:
        """The first layer of Eq. 6: (batch, m, tokens, q) to (batch, m, summary width)."""
        return x.flatten(2) @ self.w["summary_weight"]

    def sparse_bridge(self, summary: Tensor) -> Tensor:
        """Eq. 15 for the stored entries of A': (batch, m, head width) to (batch, n, head width).

        Z[location] = the sum over its links of link weight * S[link sensor]
        """
        w = self.w
        spread = F.embedding_bag(
            w["link_sensors"],
            summary.transpose(0, 1).flatten(1),
            w["link_offsets"][:-1],
            mode="sum",
            per_sample_weights=w["link_weights"],
        )
        return spread.unflatten(1, (len(summary), -1)).transpose(0, 1)

    def dense_bridge(self, summary: Tensor) -> Tensor:
        """Eq. 15 for the B̂ of Eq. 13: GELU(U U[b]ᵀ) S, a tile of locations at a time."""
        table, factors = summary.transpose(0, 1).flatten(1), self.w["bridge_factors"]
        tiles = [self.dense_tile(tile, table) for tile in factors.split(self.bridge_tile_rows)]
        return torch.cat(tiles).unflatten(1, (len(summary), -1)).transpose(0, 1)

    def dense_tile(self, factors: Tensor, table: Tensor) -> Tensor:
        return F.gelu(factors @ self.w["sensor_bridge_factors"].T) @ table

    def decode(self, bridged: Tensor, slots: Tensor) -> Tensor:
        """The rest of Eq. 6: (batch, n, head width) to (batch, horizon, n) in original units.

            context = [E_node, s from the last input step on] W_context + bias
            [residual, gain] = GELU(GELU(Z + context) W_hidden) W_output
            usual = offset + profile_spread * s
            forecast = usual + gain * (usual - gain_origin) + scale * residual

        s are the seasonal values. Unless the model is seasonal, s is 0 and the context is its bias.
        Without `level_gain`, the gain is 0.
        """
        config, w = self.config, self.w
        base, bias = w["offset"], w["context_bias"]
        if config.seasonal:
            basis = w["profile_basis"][slots[:, config.history - 1 :]]
            seasonal_values = basis @ w["profile_weights"].T
            base = base + w["profile_spread"] * seasonal_values[:, 1:]
            seasonal_weight = w["context_weight"][config.location_width :]
            bias = w["location_bias"] + seasonal_values.mT @ seasonal_weight
        hidden = F.gelu(self._linear("hidden", F.gelu(bias + bridged)))
        outputs = w["output_weight"].T @ hidden.mT + w["output_bias"][:, None]
        if config.level_gain:
            base = torch.addcmul(base, outputs[:, -1:], base - w["gain_origin"].T)
        return torch.addcmul(base, w["scale"], outputs[:, : config.horizon])

    def follow_own_readings(self, forecast: Tensor, recent: Tensor) -> Tensor:
        """Updates the sensed locations of `forecast`. This is not in the paper.

        forecast += hold_share * (last reading - forecast), if the last step has a reading
        forecast += scale * (r W_skip)
        """
        w, sensed = self.w, self.w["sensed_locations"]
        residual, present, held = self.at_sensed(recent).mT.split([self.config.history, 1, 1], 1)
        own = forecast[:, :, sensed]
        own = own + w["hold_share"][:, None] * (held - present * own)
        forecast[:, :, sensed] = own + w["scale"][sensed] * (w["skip_weight"].T @ residual)
        return forecast

    def _linear(self, name: str, x: Tensor) -> Tensor:
        return F.linear(x, self.w[f"{name}_weight"].T, self.w[f"{name}_bias"])

    def _norm(self, name: str, x: Tensor) -> Tensor:
        gain, bias = self.w[f"{name}_gain"], self.w[f"{name}_bias"]
        return F.layer_norm(x, gain.shape, gain, bias, NORM_EPSILON)


def exact_forecast(
    model: BakedModel, values: NDArray[np.float32], last: NDArray[np.int64]
) -> NDArray[np.float64]:
    """The reference in float64 on the CPU, for checking a backend."""
    reference = Reference(model, dtype=torch.float64)
    return reference.forward(*(torch.tensor(x, device="cpu") for x in (values, last))).numpy()
