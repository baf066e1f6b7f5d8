"""The baked model: plain arrays and a config. It is all that backends and export know."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import slots_per_day

NORM_EPSILON = 1e-5
FEATURES = 3  # of a reading: its scaled residual, a missing flag, and its seasonal value
BY_LOCATION = (
    *("offset", "scale", "profile_level", "profile_spread", "profile_weights"),
    *("bridge_factors", "location_embedding"),
)
INDEX_ARRAYS = ("sensors", "link_offsets", "link_sensors", "graph_edges")


@dataclass(frozen=True)
class Config:
    locations: int
    sensors: int
    history: int
    horizon: int
    step_seconds: int
    value_width: int
    location_width: int
    time_width: int
    weekday_width: int
    embedding_steps: int  # 1 or `history`
    key_widths: tuple[int, ...]  # the query and key columns that pruning left in each head
    feed_forward: int
    temporal_layers: int
    spatial_layers: int
    head_width: int
    dense_rank: int  # 0 without the dense bridge
    links: int
    profile_rank: int
    seasonal: bool
    missing_codes: tuple[float, ...]
    input_limit: float

    @property
    def width(self) -> int:
        return self.value_width + self.location_width + self.time_width + self.weekday_width

    @property
    def heads(self) -> int:
        return len(self.key_widths)

    @property
    def key_width(self) -> int:
        return sum(self.key_widths)

    @property
    def layers(self) -> int:
        return self.temporal_layers + self.spatial_layers

    @property
    def slots_per_day(self) -> int:
        return slots_per_day(self.step_seconds)

    @property
    def context_width(self) -> int:
        return self.location_width + self.horizon + 1 if self.seasonal else 0

    def missing(self, values: NDArray[np.float32]) -> NDArray[np.bool_]:
        """Where a reading is NaN, infinite or one of the codes for "no reading"."""
        return ~np.isfinite(values) | np.isin(values, np.array(self.missing_codes, np.float32))

    def operations(self) -> int:
        """Multiplies and adds in one window's matrix products. Nothing else is counted."""
        n, m, steps, q = self.locations, self.sensors, self.history, self.width
        keys, width = self.key_width, self.head_width
        per_token = self.layers * q * (2 * keys + 2 * q + 2 * self.feed_forward) + q * width
        per_token += (keys + q) * (self.temporal_layers * steps + self.spatial_layers * m)
        per_location = width * (self.context_width + width + self.horizon)
        if self.seasonal:
            per_token += self.profile_rank
            per_location += self.profile_rank * (self.horizon + 1)
        if self.dense_rank:
            per_location += m * (self.dense_rank + width)
        return 2 * (m * steps * per_token + n * per_location + self.links * width)

    def layer_shapes(self) -> dict[str, tuple[int, ...]]:
        q = self.width
        return {
            **_linear("qkv", q, 2 * self.key_width + q),
            **_linear("out", q, q),
            **_linear("expand", q, self.feed_forward),
            **_linear("contract", self.feed_forward, q),
            **{
                f"{norm}_norm_{part}": (q,)
                for norm in ("attention", "feed_forward")
                for part in ("gain", "bias")
            },
        }

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Every array that a forecast reads. Weights are (inputs, outputs)."""
        n, m, q = self.locations, self.sensors, self.width
        return {
            "sensors": (m,),
            "offset": (n,),
            "scale": (n,),
            "profile_level": (n,),
            "profile_spread": (n,),
            "profile_basis": (7 * self.slots_per_day, self.profile_rank),
            "profile_weights": (n, self.profile_rank),
            "value_weight": (FEATURES, self.value_width),
            "sensor_embedding": (m, self.embedding_steps, self.location_width),
            "time_of_day": (self.slots_per_day, self.time_width),
            "weekday": (7, self.weekday_width),
            "position": (self.history, q),
            **{
                f"layers.{index}.{name}": shape
                for index in range(self.layers)
                for name, shape in self.layer_shapes().items()
            },
            "summary_weight": (self.history * q, self.head_width),
            "link_offsets": (n + 1,),
            "link_sensors": (self.links,),
            "link_weights": (self.links,),
            "bridge_factors": (n, self.dense_rank),
            "location_embedding": (n, self.location_width if self.seasonal else 0),
            **_linear("context", self.context_width, self.head_width),
            **_linear("hidden", self.head_width, self.head_width),
            **_linear("output", self.head_width, self.horizon),
        }


def _linear(name: str, inputs: int, outputs: int) -> dict[str, tuple[int, ...]]:
    return {f"{name}_weight": (inputs, outputs), f"{name}_bias": (outputs,)}


@dataclass(frozen=True, eq=False)
class BakedModel:
    config: Config
    arrays: dict[str, NDArray[Any]]  # `config.shapes()`, and the graph and coordinates if known
    ids: list[str]
    reading: dict[str, Any] = field(default_factory=dict)  # `read` keywords of the survey
    training: dict[str, Any] = field(default_factory=dict)  # how it was fitted; no backend reads it

    @property
    def sensor_ids(self) -> list[str]:
        return [self.ids[index] for index in self.arrays["sensors"].tolist()]

    @property
    def has_weights(self) -> bool:
        """False for a model opened from an ONNX file, whose weights stay in the graph."""
        return "summary_weight" in self.arrays

    @property
    def deviation(self) -> float:
        """The standard deviation of the training data, in which tolerances are stated."""
        return float(self.training.get("deviation") or self.arrays["profile_spread"].mean())

    @property
    def validation_mae(self) -> Any:
        """Of the weights that training kept. None for a model that was never trained."""
        stages = self.training.get("stages") or [{}]
        compared = [stage for stage in stages if stage.get("phase") == "final"] or stages[-1:]
        return min(stage.get("validation_mae") for stage in compared)

    def layer(self, index: int) -> dict[str, NDArray[np.float32]]:
        return {name: self.arrays[f"layers.{index}.{name}"] for name in self.config.layer_shapes()}

    def padded_qkv(
        self, index: int, key_width: int, value_width: int
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """A layer's fused projection with every head zero-padded to the given widths."""
        config, layer = self.config, self.layer(index)
        widths = [*config.key_widths * 2, *[config.width // config.heads] * config.heads]
        padded = [key_width] * 2 * config.heads + [value_width] * config.heads
        stacked = np.vstack([layer["qkv_weight"], layer["qkv_bias"]])
        heads = np.split(stacked, np.cumsum(widths)[:-1], axis=1)
        wide = np.hstack(
            [np.pad(h, [(0, 0), (0, to - h.shape[1])]) for h, to in zip(heads, padded, strict=True)]
        )
        return np.ascontiguousarray(wide[:-1]), wide[-1].copy()

    def padded_out(self, index: int, value_width: int) -> NDArray[np.float32]:
        """A layer's output projection, for heads zero-padded to `value_width`."""
        config = self.config
        by_head = self.layer(index)["out_weight"].reshape(config.heads, -1, config.width)
        padding = [(0, 0), (0, value_width - by_head.shape[1]), (0, 0)]
        return np.pad(by_head, padding).reshape(-1, config.width)

    def profile(self, slots: NDArray[np.int64], locations: Any = ...) -> NDArray[np.float32]:
        """The seasonal profile at the given week slots."""
        level, spread, weights = (
            self.arrays[f"profile_{name}"][locations] for name in ("level", "spread", "weights")
        )
        return level + spread * (self.arrays["profile_basis"][slots] @ weights.T)
