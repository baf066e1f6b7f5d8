"""The baked model: plain arrays and a config. It is all that backends and export know."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.config import FORMAT_VERSION, Config

Floats = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class BakedModel:
    """F(X[b], A[b], Θ[p]) as NumPy arrays, with the masked rows and columns sliced away.

    `Config.shapes` gives each array's shape, and `Reference` the formulas that use them.
    """

    config: Config
    arrays: dict[str, NDArray[Any]]  # `config.shapes()`, and the graph and coordinates if known
    ids: list[str]
    reading: dict[str, Any] = field(default_factory=dict)  # `read` keywords of the survey
    training: dict[str, Any] = field(default_factory=dict)  # how it was fitted; no backend reads it
    stored_format: int = FORMAT_VERSION  # of the file that it came from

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
        """Of the chosen epoch, before any refit. None for a model that was never trained."""
        stages = self.training.get("stages") or [{}]
        compared = [stage for stage in stages if stage.get("phase") == "final"] or stages[-1:]
        if epoch := self.training.get("best_epoch"):
            compared = [compared[epoch - 1]]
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
        """(*slots.shape, locations): level + spread * (basis[slot] @ weights[location])."""
        level, spread, weights = (
            self.arrays[f"profile_{name}"][locations] for name in ("level", "spread", "weights")
        )
        return level + spread * (self.arrays["profile_basis"][slots] @ weights.T)
