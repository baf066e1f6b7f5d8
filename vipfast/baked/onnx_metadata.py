"""An exported file's metadata and checksums."""

import hashlib
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from vipfast.baked.checks import FAULTS, require
from vipfast.baked.config import FORMAT_VERSION
from vipfast.baked.contract import as_json_texts, contract
from vipfast.baked.model import FINGERPRINT_DIGITS, BakedModel
from vipfast.baked.modelfile import from_header, header_of
from vipfast.baked.sensor_limits import no_limits
from vipfast.baked.upgrade import Header, add_sensor_limits, upgraded_header
from vipfast.errors import VipfastError
from vipfast.files import PathLike, existing_file

# The file ends with one more metadata entry, "crc32", which covers every byte before it. These are
# its bytes in protobuf, up to the value.
_CHECKSUM_ENTRY, _CHECKSUM_DIGITS = b"r\x11\n\x05crc32\x12\x08", 8
_CHUNK = 1 << 22


def model_metadata(
    model: BakedModel, fused: bool, precision: str, data_files: Sequence[Path]
) -> dict[str, str]:
    own = {
        "version": FORMAT_VERSION,
        "fused": fused,
        "precision": precision,
        **header_of(model),
        "sensor_limits": model.arrays["sensor_limits"].tolist(),
        "checks_health": model.checks_health,
        "data_files": {path.name: _checksum(path, path.stat().st_size) for path in data_files},
    }
    return as_json_texts(contract(model) | {"fingerprint": model.fingerprint, "vipfast": own})


def append_checksum(path: Path) -> None:
    checksum = _checksum(path, path.stat().st_size)
    with path.open("ab") as file:
        file.write(_CHECKSUM_ENTRY + checksum.encode())


def check_graph_file(path: Path) -> bool:
    """Raises if the file differs from its checksum. Returns whether it has one."""
    covered = max(path.stat().st_size - len(_CHECKSUM_ENTRY) - _CHECKSUM_DIGITS, 0)
    with path.open("rb") as file:
        file.seek(covered)
        entry, stored = file.read(len(_CHECKSUM_ENTRY)), file.read()
    if entry == _CHECKSUM_ENTRY and stored != _checksum(path, covered).encode():
        raise _damaged(path)
    return entry == _CHECKSUM_ENTRY


def check_data_files(metadata: Mapping[str, str], path: Path, has_checksum: bool) -> None:
    """After `described_model`. An export that lists its data files must have a checksum too."""
    listed = _own_header(metadata, path).get("data_files", ())
    if listed is None:
        return
    if not (has_checksum and isinstance(listed, dict)):
        raise _damaged(path)
    for name, stored in listed.items():
        data = existing_file(path.parent / Path(name).name)
        if _checksum(data, data.stat().st_size) != stored:
            raise _damaged(data)


def _checksum(path: Path, size: int) -> str:
    checksum = 0
    with path.open("rb") as file:
        for start in range(0, size, _CHUNK):
            checksum = zlib.crc32(file.read(min(_CHUNK, size - start)), checksum)
    return f"{checksum:0{_CHECKSUM_DIGITS}x}"


def _damaged(path: Path) -> VipfastError:
    return VipfastError(
        f"{path} is damaged, or was changed after its export: its checksum does not match"
    )


def described_model(metadata: Mapping[str, str], path: PathLike) -> BakedModel:
    """A model's ids and settings without its weights, which stay in the graph."""
    if "vipfast" not in metadata:
        raise VipfastError(f"{path} was not written by `vipfast export`")
    try:
        header = _own_header(metadata, path)
        ids, sensors = json.loads(metadata["locations"]), json.loads(metadata["sensors"])
        known = set(ids)
        ids += [name for name in sensors if name not in known]  # a subset's outside sensors
        model = from_header(header, ids, header["version"])
        require(len(sensors) == model.config.sensors, "the list of sensors has the wrong length")
        place = {name: position for position, name in enumerate(ids)}
        model.arrays["sensors"] = np.array([place[name] for name in sensors], np.int32)
        limits = no_limits(len(sensors))
        limits[:] = header["sensor_limits"] or limits
        model.arrays["sensor_limits"] = limits
        add_sensor_limits(model)
        fingerprint = _fingerprint(metadata, path)
    except FAULTS as error:
        raise VipfastError(f"{path} has damaged metadata: {error}") from None
    return replace(
        model,
        exported_fingerprint=fingerprint,
        checks_health=bool(header["checks_health"]),
    )


def drops_faulty_readings(exported: BakedModel) -> bool:
    """Whether an export's graph does so by itself."""
    return exported.checks_health and exported.stored_format >= 4


def _fingerprint(metadata: Mapping[str, str], path: PathLike) -> str:
    """An export that does not state its model's has that of its own bytes."""
    if "fingerprint" not in metadata:
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:FINGERPRINT_DIGITS]
    stated: str = json.loads(metadata["fingerprint"])
    require(stated.isascii() and stated.isalnum(), "the fingerprint is not a hash")
    return stated


def _own_header(metadata: Mapping[str, str], path: PathLike) -> Header:
    header = json.loads(metadata["vipfast"])
    if (version := header["version"]) not in range(1, FORMAT_VERSION + 1):
        raise VipfastError(f"{path} has format version {version} and needs a newer vipfast")
    return upgraded_header(header, version)
