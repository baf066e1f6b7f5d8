"""The baked model: plain arrays and a config. It is all that backends and export know."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.config import FORMAT_VERSION, Config
from vipfast.baked.reading import ReadingRecord
from vipfast.baked.records import TrainingRecord
from vipfast.baked.schema import UPDATED, Arrays, layer_arrays
from vipfast.baked.sensor_limits import no_limits
from vipfast.baked.typed_json import from_json, to_json

Floats = NDArray[np.float32]
FINGERPRINT_DIGITS = 12


@dataclass(frozen=True, eq=False)
class BakedModel:
    """F(X[b], A[b], Θ[p]) as NumPy arrays, with the masked rows and columns sliced away.

    `vipfast.baked.schema` lists the arrays, and `Reference` the formulas that use them.
    """

    config: Config
    arrays: Arrays
    ids: list[str]
    reading: ReadingRecord = field(default_factory=ReadingRecord)
    training: TrainingRecord = field(default_factory=TrainingRecord)
    stored_format: int = FORMAT_VERSION  # of the file that it came from
    outside_ids: list[str] = field(default_factory=list)  # of a subset's outside sensors
    exported_fingerprint: str | None = None  # of the weights, if they stay in an ONNX graph
    checks_health: bool = True  # or else it takes readings as they are. Only an export holds this

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that a forecast from sound readings depends on."""
        if self.exported_fingerprint:
            return self.exported_fingerprint
        # As they would be loaded, so that 0 and 0.0 are one.
        records = [to_json(from_json(type(x), to_json(x))) for x in (self.config, self.reading)]
        digest = hashlib.sha256(json.dumps([records, self.place_ids], sort_keys=True).encode())
        for name in sorted(self.arrays.keys() - {"sensor_limits"}):
            digest.update(np.ascontiguousarray(self.arrays[name]).reshape(-1).view(np.uint8).data)
        return digest.hexdigest()[:FINGERPRINT_DIGITS]

    def as_run(self) -> "BakedModel":
        """Return the model that a backend is to run: without limits, unless it checks health."""
        if self.checks_health:
            return self
        limits = no_limits(self.config.sensors)
        return replace(self, arrays=self.arrays | {"sensor_limits": limits})

    @property
    def is_updated(self) -> bool:
        return "recounted_level" in self.arrays

    def as_fitted(self) -> "BakedModel":
        """Return the model without what updates have learned."""
        if not self.is_updated:
            return self
        arrays = {name: x for name, x in self.arrays.items() if not name.startswith("recounted_")}
        fitted = {name: arrays.pop(f"fitted.{name}") for name in UPDATED}
        if survey := self.training.survey:
            unmeasured = sorted(survey.unmeasured + survey.counted_since)
            survey = replace(survey, unmeasured=unmeasured, counted_since=[])
        return replace(self, arrays=arrays | fitted, training=replace(self.training, survey=survey))

    @cached_property
    def positions(self) -> dict[str, int]:
        """Of the locations, by id."""
        return {name: position for position, name in enumerate(self.ids)}

    @property
    def place_ids(self) -> list[str]:
        return self.ids + self.outside_ids if self.outside_ids else self.ids

    @property
    def sensor_ids(self) -> list[str]:
        ids = self.place_ids
        return [ids[index] for index in self.arrays["sensors"].tolist()]

    @property
    def sensed(self) -> tuple[NDArray[np.intp], NDArray[np.int32]]:
        """The sensors that stand at a location, and those locations. Only a subset has others."""
        inside = np.flatnonzero(self.arrays["sensors"] < self.config.locations)
        return inside, self.arrays["sensors"][inside]

    def at_locations(self, name: str) -> NDArray[np.float32]:
        """An array with a row for each place, less those of a subset's outside sensors."""
        return self.arrays[name][: self.config.locations]

    @property
    def has_weights(self) -> bool:
        """False for a model opened from an ONNX file, whose weights stay in the graph."""
        return "summary_weight" in self.arrays

    @property
    def deviation(self) -> float:
        """The standard deviation of the training data, in which tolerances are stated."""
        return float(self.training.deviation or self.arrays["profile_spread"].mean())

    @property
    def bounds(self) -> tuple[float, float]:
        """Of estimates and intervals. In format 1 these had a floor, and the forecast had none."""
        lowest, highest = self.config.bounds
        return max(lowest, 0.0) if self.training.never_negative else lowest, highest

    def layer(self, index: int) -> dict[str, NDArray[np.float32]]:
        return {name: self.arrays[f"layers.{index}.{name}"] for name in layer_arrays(self.config)}

    def padded_qkv(
        self, index: int, key_width: int, value_width: int
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """A layer's fused projection with every head zero-padded to the given widths."""
        config, layer = self.config, self.layer(index)
        value_widths = [config.width // config.heads] * config.heads
        widths = [*config.key_widths, *config.key_widths, *value_widths]  # of Q's, K's, V's heads
        padded = np.repeat([key_width, key_width, value_width], config.heads)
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

    def profile(self, slots: NDArray[np.int64], places: Any = ...) -> NDArray[np.float32]:
        """(*slots.shape, places): level + spread * (basis[slot] @ weights[place])."""
        level, spread, weights = (
            self.arrays[f"profile_{name}"][places] for name in ("level", "spread", "weights")
        )
        return level + spread * (self.arrays["profile_basis"][slots] @ weights.T)
