"""Named arrays and a JSON header in one checksummed safetensors file."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from vipfast.baked.schema import Arrays
from vipfast.errors import VipfastError
from vipfast.files import PathLike, existing_file, write_atomically

_KEY = "vipfast"  # a single metadata key, because safetensors writes several in no fixed order
_SMALLEST_FILE = 9
_SIGNS_OF_DAMAGE = SafetensorError, ValueError, TypeError, KeyError, AttributeError, RecursionError


def write_tensor_file(
    path: PathLike,
    kind: str,
    version: int,
    header: dict[str, Any],
    arrays: Mapping[str, Any],
    like: Path | None = None,
) -> None:
    ordered = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    envelope = {
        "kind": kind,
        "version": version,
        "crc32": _checksum(header, ordered),
        "header": header,
    }
    write_atomically(path, save(ordered, {_KEY: json.dumps(envelope, separators=(",", ":"))}), like)


def is_tensor_file(path: PathLike) -> bool:
    """Whether the file starts like safetensors: a 64-bit length, then a JSON object."""
    with existing_file(path).open("rb") as file:
        start = file.read(_SMALLEST_FILE)
    return start[5:] == b"\0\0\0{"


def read_tensor_file(path: PathLike, kind: str, newest: int) -> tuple[dict[str, Any], Arrays, int]:
    """The header, the arrays and the format version, which is from 1 to `newest`."""
    path = existing_file(path)
    try:
        if not is_tensor_file(path):
            raise VipfastError(f"{path} is not a vipfast {kind}")
        # Not by `safe_open`, which maps the file: a `cp` over it would then kill the process.
        content = path.read_bytes()
        index = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        envelope = json.loads((index.get("__metadata__") or {}).get(_KEY, "{}"))
        _check_envelope(path, envelope, kind, newest)
        arrays = dict(sorted(load(content).items()))
    except _SIGNS_OF_DAMAGE as error:
        raise VipfastError(f"{path} is damaged or cut short ({error})") from None
    except OSError as error:
        raise VipfastError(f"cannot read {path}: {error.strerror or error}") from None
    header = envelope.get("header")
    if not isinstance(header, dict) or envelope.get("crc32") != _checksum(header, arrays):
        raise VipfastError(f"{path} is damaged: its checksum does not match its contents")
    return header, arrays, envelope["version"]


def _check_envelope(path: Path, envelope: dict[str, Any], kind: str, newest: int) -> None:
    if envelope.get("kind") != kind:
        found = f", but a {envelope['kind']}" if "kind" in envelope else ""
        raise VipfastError(f"{path} is not a vipfast {kind}{found}")
    if envelope.get("version") not in range(1, newest + 1):
        raise VipfastError(
            f"{path} has format version {envelope.get('version')}, and this vipfast reads up to "
            f"version {newest}; a newer file needs a newer vipfast"
        )


def _checksum(header: dict[str, Any], arrays: Arrays) -> int:
    layout = [[name, array.dtype.str, array.shape] for name, array in sorted(arrays.items())]
    checksum = zlib.crc32(json.dumps([header, layout]).encode())
    for _, array in sorted(arrays.items()):
        checksum = zlib.crc32(array.reshape(-1).view(np.uint8).data, checksum)
    return checksum
