"""The .vip file, and the checks that a model passes before any kernel sees it."""

import math
from dataclasses import asdict, fields
from datetime import datetime
from typing import Any

import numpy as np

from vipfast.baked.calendar import DAY, SHORTEST_STEP
from vipfast.baked.config import FORMAT_VERSION, INDEX_ARRAYS, Config
from vipfast.baked.model import BakedModel
from vipfast.baked.tensorfile import is_tensor_file, read_tensor_file, write_tensor_file
from vipfast.baked.upgrade import upgraded_arrays, upgraded_config
from vipfast.errors import VipfastError
from vipfast.files import PathLike, existing_file

MOST_STEPS = 1024  # of history, and of horizon
_MAY_BE_ZERO = {"value_hidden", "temporal_layers", "spatial_layers", "dense_rank", "links"}
_READING_TYPES = {
    **dict.fromkeys(
        ("start", "time", "id", "value", "timezone", "decimal", "encoding", "sheet"), str
    ),
    **{"time_column": str, "time_format": str, "channel": int},
    **dict.fromkeys(("dayfirst", "yearfirst", "timezone_given"), bool),
}


def is_export(path: PathLike) -> bool:
    return existing_file(path).suffix.lower() == ".onnx" and not is_tensor_file(path)


def save_model(model: BakedModel, path: PathLike) -> None:
    header = {
        "config": asdict(model.config),
        "ids": model.ids,
        "reading": model.reading,
        "training": model.training,
    }
    write_tensor_file(path, "model", FORMAT_VERSION, header, model.arrays)


def load_model(path: PathLike) -> BakedModel:
    header, arrays, version = read_tensor_file(path, "model", FORMAT_VERSION)
    try:
        config = config_from_json(header["config"], version)
        _require(config.layers < len(arrays), "it has fewer arrays than layers")
        described = header["ids"], header["reading"], header["training"]
        model = BakedModel(config, upgraded_arrays(arrays, config, version), *described, version)
        check_description(model)
        _check_arrays(model)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise VipfastError(f"{path} is not a valid model: {reason}") from None
    return model


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def config_from_json(entries: dict[str, Any], version: int) -> Config:
    entries = upgraded_config(entries, version)
    entries = {k: tuple(v) if isinstance(v, list) else v for k, v in entries.items()}
    config = Config(**entries)
    for name in (field.name for field in fields(Config) if field.type is int):
        value, least = getattr(config, name), 0 if name in _MAY_BE_ZERO else 1
        _require(type(value) is int and least <= value < 2**31, f"{name} is {value!r}")
    for name in (field.name for field in fields(Config) if field.type is bool):
        _require(type(getattr(config, name)) is bool, f"{name} is not true or false")
    _require(SHORTEST_STEP <= config.step_seconds <= DAY, "the time step is out of range")
    _require(max(config.history, config.horizon) <= MOST_STEPS, "the window is too long")
    _require(config.token_steps <= config.history, "a token is longer than the history")
    _require(config.embedding_steps in (1, config.tokens), "embedding_steps is not 1 or the tokens")
    _require(config.heads and config.width % config.heads == 0, "the heads do not divide the width")
    _require(
        all(type(w) is int and 0 <= w <= config.width // config.heads for w in config.key_widths),
        "a head's key width is out of range",
    )
    _require(type(config.missing_codes) is tuple, "missing_codes is not a list")
    _require(all(map(math.isfinite, config.missing_codes)), "a missing code is not finite")
    _require(0 < config.input_limit < 1e4, "input_limit is out of range")
    return config


def check_description(model: BakedModel) -> None:
    ids, n = model.ids, model.config.locations
    _require(isinstance(ids, list) and set(map(type, ids)) == {str}, "the ids are not text")
    _require(len(ids) == len(set(ids)) == n, f"there are not {n} distinct ids")
    _require(isinstance(model.training, dict), "the training record is not a table")
    for name, kind in _READING_TYPES.items():
        _require(isinstance(model.reading.get(name), kind | None), f"{name} has the wrong type")
    _require(isinstance(model.reading.get("where", {}), dict), "where is not a table")
    if (numbering := model.reading.get("numbering")) is not None:
        _require(list(map(type, numbering)) == [str, int, int], "numbering has the wrong types")
    for name in ("missing_words", "drop"):
        _require(all(type(x) is str for x in model.reading.get(name, [])), f"{name} is not text")
    _require(0 < model.training.get("deviation", 1) < math.inf, "the deviation is not positive")
    for name in ("train_until", "validation_until"):
        datetime.fromisoformat(model.training.get(name, "2000-01-01"))
    for stage in model.training.get("stages", []):
        _require(
            math.isfinite(stage["validation_mae"] + stage["sensors"] + stage["columns"]),
            "a stage is not finite",
        )
    epochs = sum(stage.get("phase") == "final" for stage in model.training.get("stages", []))
    best = model.training.get("best_epoch", 0)
    _require(type(best) is int and 0 <= best <= epochs, "best_epoch is out of range")
    if survey := model.training.get("survey"):
        _check_survey(survey, model.config)


def _check_survey(survey: dict[str, Any], config: Config) -> None:
    for name in ("least", "most", "flat"):
        shape = np.array(survey[name], np.float32).shape
        _require(shape == (config.sensors,), f"the survey's {name} has the shape {shape}")
    for name, limit in (("weekdays", 7), ("unmeasured", config.locations)):
        listed = survey[name]
        in_range = all(type(index) is int and 0 <= index < limit for index in listed)
        _require(type(listed) is list and in_range, f"the survey's {name} are out of range")
    _require(len(set(survey["unmeasured"])) < config.locations, "no location was measured")


def _check_arrays(model: BakedModel) -> None:
    config, arrays, n = model.config, model.arrays, model.config.locations
    shapes = config.shapes()
    if "graph_edges" in arrays:
        edges = len(arrays["graph_edges"])
        shapes |= {"graph_edges": (edges, 2), "graph_weights": (edges,)}
    if any(name in arrays for name in config.interval_shapes()):
        shapes |= config.interval_shapes()
    if "coords" in arrays:
        shapes["coords"] = (n, 2)
    for name, shape in shapes.items():
        array = arrays[name]
        dtype = np.int32 if name in INDEX_ARRAYS else np.float64 if name == "coords" else np.float32
        _require(array.shape == shape, f"{name} has the shape {array.shape}, not {shape}")
        _require(array.dtype == dtype, f"{name} has the type {array.dtype}")
        _require(name == "coords" or np.isfinite(array).all(), f"{name} is not finite")
    for name, limit in (("sensors", n), ("link_sensors", config.sensors), ("graph_edges", n)):
        indices = arrays.get(name, np.zeros(0))
        _require(((indices >= 0) & (indices < limit)).all(), f"{name} holds an index out of range")
    _require(len(np.unique(arrays["sensors"])) == config.sensors, "a sensor is listed twice")
    offsets = arrays["link_offsets"]
    in_order = (
        offsets[0] == 0 and offsets[-1] == config.links and (offsets[1:] >= offsets[:-1]).all()
    )
    _require(in_order, "link_offsets does not rise from 0 to the number of links")
    _require((arrays["scale"] > 0).all(), "a scale is not positive")
