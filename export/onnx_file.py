"""Writing the graph as an ONNX file, with its metadata and, past 2 GB, its external data."""

import zlib
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import onnx
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper
from onnx.helper import np_dtype_to_tensor_dtype

from vipfast.baked.contract import signature
from vipfast.baked.model import BakedModel
from vipfast.baked.onnx_metadata import append_checksum, model_metadata
from vipfast.export.attention import Form
from vipfast.export.graph import build_graph
from vipfast.host.installation import VERSION

OPSET, IR_VERSION = 20, 9  # 20 is the first opset with Gelu
_PROTOBUF_LIMIT = 2**31 - 2**24  # with room for the nodes
_INLINE_BYTES = 1024  # shape inference must be able to read the small constants
_ALIGNMENT = 1 << 16  # lets a runtime map each tensor, on any operating system


def write_onnx(model: BakedModel, form: Form, path: Path) -> list[Path]:
    """Returns the files written, the graph last."""
    g = build_graph(model, form)
    describe = partial(model_metadata, model, form.fused, form.precision)
    *inputs, output = (
        helper.make_tensor_value_info(name, np_dtype_to_tensor_dtype(dtype), ["batch", *shape])
        for name, dtype, shape in signature(model.config)
    )
    opsets = [helper.make_opsetid("", OPSET)]
    if form.fused:
        opsets.append(helper.make_opsetid("com.microsoft", 1))
    proto = helper.make_model(
        helper.make_graph(g.nodes, "vipfast", inputs, [output]),
        opset_imports=opsets,
        ir_version=IR_VERSION,
        producer_name="vipfast",
        producer_version=VERSION,
    )

    constants, written = g.constants, [path]
    size = sum(array.nbytes for array in constants.values()) + sum(map(len, describe([]).values()))
    if size > _PROTOBUF_LIMIT:
        large = {name: array for name, array in constants.items() if array.nbytes > _INLINE_BYTES}
        written.insert(0, _data_path(path, large))
        with written[0].open("wb") as file:
            proto.graph.initializer.extend(_external(*entry, file) for entry in large.items())
        constants = {name: array for name, array in constants.items() if name not in large}
    for name, array in constants.items():
        proto.graph.initializer.append(numpy_helper.from_array(array, name))
    helper.set_model_props(proto, describe(written[:-1]))
    path.write_bytes(proto.SerializeToString())
    append_checksum(path)
    return written


def _data_path(path: Path, arrays: dict[str, NDArray[Any]]) -> Path:
    """Named after its contents, so that a new export never overwrites an old graph's weights."""
    checksum = 0
    for array in arrays.values():
        checksum = zlib.crc32(array.reshape(-1).data, checksum)
    return path.with_name(f"{path.name}.{checksum:08x}.data")


def _external(name: str, array: NDArray[Any], file: BinaryIO) -> onnx.TensorProto:
    offset = file.seek(-file.tell() % _ALIGNMENT, 1)
    file.write(array.reshape(-1).data)
    tensor = TensorProto(
        name=name, dims=array.shape, data_type=np_dtype_to_tensor_dtype(array.dtype)
    )
    tensor.data_location = TensorProto.EXTERNAL
    place = {"location": Path(file.name).name, "offset": offset, "length": array.nbytes}
    for key, value in place.items():
        tensor.external_data.add(key=key, value=str(value))
    return tensor
