"""The messages of the Open Inference Protocol, with its extension for binary tensors."""

import math
from collections.abc import Container
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.config import Config
from vipfast.baked.contract import as_json_texts, contract, signature
from vipfast.baked.model import BakedModel, Floats
from vipfast.serve.bodies import Answer
from vipfast.serve.json_text import parse_json, to_json
from vipfast.serve.limits import Limits, Refusal

HEADER_LENGTH = "inference-header-content-length"
VERSION = "1"  # also after a reload, so that a client that names it goes on working
JSON_BYTES = 11  # of one float32, with its comma
_DATATYPES = {"float32": "FP32", "int64": "INT64"}
# A time in milliseconds or nanoseconds falls outside.
EARLIEST, LATEST = np.array(["1700", "9999"], "datetime64[s]").astype(np.int64).tolist()
_OTHER_VALUES = 4096  # of a request's JSON, beside its tensors'
_LONGEST_ID, _KEPT_JSON_BYTES = 1024, 512


@dataclass(frozen=True)
class Inference:
    """A request that has been checked."""

    values: Floats
    last: NDArray[np.int64]
    binary_output: bool
    id: str | None


class _Input(NamedTuple):
    name: str
    dtype: np.dtype[Any]
    shape: list[int]
    data: NDArray[Any] | None  # None if it follows the JSON


def model_metadata(name: str, model: BakedModel, backend: str) -> dict[str, Any]:
    *inputs, output = (
        {"name": tensor, "datatype": _DATATYPES[dtype.name], "shape": [-1, *(shape or [1])]}
        for tensor, dtype, shape in signature(model.config)
    )
    described: dict[str, Any] = {
        "name": name,
        "versions": [VERSION],
        "platform": f"vipfast_{backend}",
    }
    described |= {"inputs": inputs, "outputs": [output]}
    # The protocol has `properties`, which map text to text. `parameters` are our own.
    properties = as_json_texts(promised := contract(model)) | {"fingerprint": model.fingerprint}
    return described | {"properties": properties, "parameters": promised}


def model_config(name: str, model: BakedModel, limits: Limits) -> dict[str, Any]:
    """As Triton Inference Server gives it for an exported repository."""
    *inputs, output = (
        {"name": tensor, "data_type": f"TYPE_{_DATATYPES[dtype.name]}", "dims": [*(shape or [1])]}
        for tensor, dtype, shape in signature(model.config)
    )
    texts = as_json_texts(contract(model))
    return {
        **{"name": name, "max_batch_size": limits.batch, "input": inputs, "output": [output]},
        "parameters": {key: {"string_value": text} for key, text in texts.items()},
    }


def json_length(header: str | None, body: bytes) -> int:
    """How much of the body is JSON. Binary tensors follow it."""
    if header is None:
        return len(body)
    is_a_number = header.isascii() and header.isdecimal() and len(header) < 20
    sound = is_a_number and int(header) <= len(body)
    _require(sound, "Inference-Header-Content-Length must be a length within the body")
    return int(header)


def parse_inference(body: bytes, split: int, config: Config, limits: Limits) -> Inference:
    # A client of binary tensors repeats its JSON, and checking that would be a third of our work.
    read = _read_known_json if split <= _KEPT_JSON_BYTES else _read_json
    inputs, binary_output, name = read(body[:split], config, limits)
    arrays = {}
    for tensor in inputs:
        if tensor.data is not None:
            arrays[tensor.name] = tensor.data
            continue
        count = math.prod(tensor.shape)
        _require(split + count * tensor.dtype.itemsize <= len(body), "the binary data is cut short")
        # Copied, since the JSON before it leaves it at any alignment.
        unaligned = np.frombuffer(body, tensor.dtype.newbyteorder("<"), count, split)
        array = unaligned.astype(tensor.dtype)
        arrays[tensor.name], split = array.reshape(tensor.shape), split + array.nbytes
    _require(split == len(body), "more bytes follow the last binary tensor")
    last = arrays["last"].reshape(-1)
    in_range = all(EARLIEST <= time < LATEST for time in last.tolist())
    _require(in_range, "last must be seconds since 1970-01-01, in the years 1700 to 9998")
    return Inference(arrays["values"], last, binary_output, name)


def _read_json(
    text: bytes, config: Config, limits: Limits
) -> tuple[list[_Input], bool, str | None]:
    """The inputs, whether the output is to be binary, and the request's id."""
    most_lists = limits.batch * (config.history + 2) + _OTHER_VALUES
    most_values = limits.batch * (config.history * config.sensors + 1) + _OTHER_VALUES
    too_large = Refusal(413, f"the JSON holds more than {limits.batch} windows do (--max-batch)")
    request = parse_json(text, most_lists, most_values, too_large)
    _require(isinstance(request, dict), "the request must be a JSON object")
    tensors = _objects(request.get("inputs"), "inputs")
    names = [tensor.get("name") for tensor in tensors]
    has_both = names in (["values", "last"], ["last", "values"])
    _require(has_both, "the inputs must be 'values' and 'last'")
    expected = {name: (dtype, shape) for name, dtype, shape in signature(config)}
    inputs = [_read_input(tensor, *expected[tensor["name"]], limits) for tensor in tensors]
    values, last = (inputs[names.index(name)].shape[0] for name in ("values", "last"))
    _require(values == last, f"values has {values} windows, and last {last}")
    name = request.get("id")
    is_short_text = isinstance(name, str) and len(name) <= _LONGEST_ID
    _require(name is None or is_short_text, f"id must be text of at most {_LONGEST_ID} characters")
    return inputs, _wants_binary(request), name


_read_known_json = lru_cache(64)(_read_json)


def inference_answer(name: str, request: Inference, forecast: Floats) -> Answer:
    output: dict[str, Any] = {"name": "forecast", "datatype": "FP32", "shape": forecast.shape}
    answer = {"model_name": name, "model_version": VERSION, "outputs": [output]}
    if request.id is not None:
        answer["id"] = request.id
    flat = np.ascontiguousarray(forecast, "<f4").reshape(-1)
    if not request.binary_output:
        output["data"] = flat
        return Answer.of_json(answer)
    output["parameters"] = {"binary_data_size": flat.nbytes}
    header = to_json(answer)
    parts = header, flat.view(np.uint8).data.toreadonly()
    return Answer(parts, "application/octet-stream", {HEADER_LENGTH: str(len(header))})


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise Refusal(400, fault)


def _objects(items: Any, name: str) -> list[dict[str, Any]]:
    sound = isinstance(items, list) and all(isinstance(item, dict) for item in items)
    _require(sound, f"{name} must be a list of objects")
    return items


def _parameters(holder: dict[str, Any]) -> dict[str, Any]:
    parameters = holder.get("parameters", {})
    _require(isinstance(parameters, dict), "parameters must be an object")
    for key in ("shared_memory_region", "classification"):
        _require(not parameters.get(key), f"this server does not offer {key}")
    refuse_table_options(parameters)
    return parameters


def refuse_table_options(options: Container[str]) -> None:
    for key in ("level", "locations"):
        _require(key not in options, f"tensors take no {key}; ask /forecast?{key}= instead")


def _wants_binary(request: dict[str, Any]) -> bool:
    binary = _parameters(request).get("binary_data_output", False)
    for output in _objects(request.get("outputs", []), "outputs"):
        _require(output.get("name") == "forecast", "the only output is 'forecast'")
        binary = _parameters(output).get("binary_data", binary)
    _require(isinstance(binary, bool), "binary_data and binary_data_output must be true or false")
    return binary


def _checked_shape(
    tensor: dict[str, Any], dtype: np.dtype[Any], window: tuple[int, ...]
) -> list[int]:
    name, shape, datatype = tensor["name"], tensor.get("shape"), _DATATYPES[dtype.name]
    _require(tensor.get("datatype") == datatype, f"{name} must have the datatype {datatype}")
    whole = isinstance(shape, list) and shape and all(type(size) is int for size in shape)
    if not (whole and shape and shape[0] > 0 and tuple(shape[1:]) in (window, window or (1,))):
        sizes = ", ".join(map(str, window or (1,)))
        raise Refusal(400, f"{name} must have the shape [batch, {sizes}], with a batch from 1 up")
    return shape


def _read_input(
    tensor: dict[str, Any], dtype: np.dtype[Any], window: tuple[int, ...], limits: Limits
) -> _Input:
    name, shape = tensor["name"], _checked_shape(tensor, dtype, window)
    limits.check_batch(shape[0])
    if (size := _parameters(tensor).get("binary_data_size")) is None:
        return _Input(name, dtype, shape, _from_json(name, tensor.get("data"), dtype, shape))
    needed = math.prod(shape) * dtype.itemsize
    _require("data" not in tensor, f"{name} has both data and a binary_data_size")
    _require(size == needed, f"the binary_data_size of {name} must be {needed}")
    return _Input(name, dtype, shape, None)


def _from_json(name: str, data: Any, dtype: np.dtype[Any], shape: list[int]) -> NDArray[Any]:
    """From a flat list, or one nested as the shape is. A reading may be null or NaN."""
    _require(isinstance(data, list), f"{name} needs a list as its data, or a binary_data_size")
    if data and isinstance(data[0], list):
        for size in shape[1:]:
            nested = all(isinstance(row, list) and len(row) == size for row in data)
            _require(nested, f"the data of {name} is not nested as its shape {shape} is")
            data = [item for row in data for item in row]
    _require(len(data) == math.prod(shape), f"the data of {name} does not fill its shape {shape}")
    allowed = {int, float, type(None)} if dtype.kind == "f" else {int}
    kind = "numbers or null" if dtype.kind == "f" else "whole numbers"
    _require(set(map(type, data)) <= allowed, f"the data of {name} must be {kind}")
    try:
        with np.errstate(over="ignore"):  # past float32 is infinite, and so missing
            return np.array(data, dtype).reshape(shape)
    except OverflowError:
        raise Refusal(400, f"the data of {name} holds a number that is too large") from None
