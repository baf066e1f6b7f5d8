"""The .vip file."""

from typing import Any

from vipfast.baked.checks import FAULTS, check_arrays, check_description, require
from vipfast.baked.config import FORMAT_VERSION, Config
from vipfast.baked.model import BakedModel
from vipfast.baked.reading import ReadingRecord
from vipfast.baked.records import TrainingRecord
from vipfast.baked.tensorfile import is_tensor_file, read_tensor_file, write_tensor_file
from vipfast.baked.typed_json import from_json, to_json
from vipfast.baked.upgrade import add_sensor_limits, upgraded_arrays, upgraded_header
from vipfast.errors import VipfastError
from vipfast.file_kinds import kind_of
from vipfast.files import PathLike, existing_file, output_kind


def is_export(path: PathLike) -> bool:
    file = existing_file(path)
    return not is_tensor_file(file) and (file.suffix.lower() == ".onnx" or kind_of(file) == "ONNX")


def header_of(model: BakedModel) -> dict[str, Any]:
    return {name: to_json(getattr(model, name)) for name in ("config", "reading", "training")}


def from_header(header: dict[str, Any], ids: Any, version: int) -> BakedModel:
    """A checked model with no arrays yet, from an upgraded header and the ids of its places."""
    config = from_json(Config, header["config"])
    reading = from_json(ReadingRecord, header["reading"])
    training = from_json(TrainingRecord, header["training"])
    require(isinstance(ids, list), "the ids are not text")
    n = config.locations
    model = BakedModel(config, {}, ids[:n], reading, training, version, ids[n:])
    check_description(model)
    return model


def save_model(model: BakedModel, path: PathLike) -> None:
    output_kind(path, "model")
    header = header_of(model) | {"ids": model.place_ids}
    write_tensor_file(path, "model", FORMAT_VERSION, header, model.arrays)


def load_model(path: PathLike) -> BakedModel:
    header, arrays, version = read_tensor_file(path, "model", FORMAT_VERSION)
    try:
        model = from_header(upgraded_header(header, version), header["ids"], version)
        require(model.config.layers < len(arrays), "it has fewer arrays than layers")
        model.arrays.update(upgraded_arrays(arrays, model.config, version))
        check_arrays(model)
        add_sensor_limits(model)
    except FAULTS as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise VipfastError(f"{path} is not a valid model: {reason}") from None
    return model
