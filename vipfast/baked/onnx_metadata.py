"""The contract of an exported file: its inputs, its output and its metadata."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from vipfast.baked.config import FORMAT_VERSION, Config
from vipfast.baked.model import BakedModel
from vipfast.baked.modelfile import check_description, config_from_json
from vipfast.errors import VipfastError
from vipfast.files import PathLike


def signature(config: Config) -> list[tuple[str, np.dtype[Any], tuple[int, ...]]]:
    """The two inputs and the output, with their shapes after the batch axis."""
    return [
        ("values", np.dtype(np.float32), (config.history, config.sensors)),
        ("last", np.dtype(np.int64), ()),
        ("forecast", np.dtype(np.float32), (config.horizon, config.locations)),
    ]


def model_metadata(model: BakedModel, fused: bool, precision: str) -> dict[str, str]:
    config = model.config
    entries = {
        "sensors": model.sensor_ids,
        "locations": model.ids,
        "history": config.history,
        "horizon": config.horizon,
        "step_seconds": config.step_seconds,
        "missing": config.missing_codes,
        "timezone": model.reading.get("timezone"),
        "vipfast": {
            "version": FORMAT_VERSION,
            "fused": fused,
            "precision": precision,
            "config": asdict(config),
            "reading": model.reading,
            "training": model.training,
        },
    }
    return {key: json.dumps(value, separators=(",", ":")) for key, value in entries.items()}


def described_model(metadata: Mapping[str, str], path: PathLike) -> BakedModel:
    """A model's ids and settings without its weights, which stay in the graph."""
    if "vipfast" not in metadata:
        raise VipfastError(f"{path} was not written by `vipfast export`")
    try:
        own, ids, sensors = (
            json.loads(metadata[key]) for key in ("vipfast", "locations", "sensors")
        )
        if own["version"] not in range(1, FORMAT_VERSION + 1):
            raise VipfastError(
                f"{path} has format version {own['version']} and needs a newer vipfast"
            )
        place = {name: position for position, name in enumerate(ids)}
        arrays = {"sensors": np.array([place[name] for name in sensors], np.int32)}
        config = config_from_json(own["config"], own["version"])
        model = BakedModel(config, arrays, ids, own["reading"], own["training"], own["version"])
        check_description(model)
        if len(sensors) != model.config.sensors:
            raise ValueError("the list of sensors has the wrong length")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise VipfastError(f"{path} has damaged metadata: {error}") from None
    return model
