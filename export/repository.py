"""A model repository for NVIDIA's Triton Inference Server."""

import re
from collections.abc import Callable
from pathlib import Path

from vipfast.baked.config import Config
from vipfast.baked.onnx_metadata import signature
from vipfast.errors import VipfastError, warn
from vipfast.files import staging_folder, write_atomically

_LARGEST_BATCH = 64
_BATCH_ELEMENTS = 1 << 25  # in a batch's token and head activations together
_QUEUE_MICROSECONDS = 100
_TYPES = {"float32": "TYPE_FP32", "int64": "TYPE_INT64"}


def export_repository(
    config: Config, root: Path, name: str, export: Callable[[Path], float]
) -> tuple[Path, float]:
    """Adds what `export` writes as the next version of `name`.

    Returns that file, and the difference from the model that `export` found.
    """
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]*", name):
        raise VipfastError(
            f"{name!r} cannot name a served model; give --name letters, digits, '_', '.' and '-'"
        )
    folder, text = root / name, server_config(config, name).encode()
    # Staged beside the repository, since a server would try to load a folder inside it.
    with staging_folder(root.resolve()) as staging:
        (staging / "version").mkdir()
        difference = export(staging / "version" / "model.onnx")
        folder.mkdir(parents=True, exist_ok=True)
        pbtxt = folder / "config.pbtxt"
        if pbtxt.exists() and pbtxt.read_bytes() != text:
            warn(f"kept {pbtxt}, which differs from config.pbtxt.new, written for this version")
            pbtxt = folder / "config.pbtxt.new"
        write_atomically(pbtxt, text)
        versions = [int(entry.name) for entry in folder.iterdir() if entry.name.isdecimal()]
        version = folder / str(max(versions, default=0) + 1)
        (staging / "version").rename(version)
    return version / "model.onnx", difference


def server_config(config: Config, name: str) -> str:
    per_window = (
        config.sensors * config.history * config.width + config.locations * config.head_width
    )
    values, last, forecast = (
        # With batching on, the server takes no tensor without a second axis: it drops this one.
        f'{{ name: "{tensor}" data_type: {_TYPES[dtype.name]} dims: {list(shape) or [1]}'
        f"{'' if shape else ' reshape: { shape: [] }'} }}"
        for tensor, dtype, shape in signature(config)
    )
    return f"""\
name: "{name}"
backend: "onnxruntime"
max_batch_size: {min(max(_BATCH_ELEMENTS // per_window, 1), _LARGEST_BATCH)}
input [
  {values},
  {last}
]
output [
  {forecast}
]
dynamic_batching {{ max_queue_delay_microseconds: {_QUEUE_MICROSECONDS} }}
"""
