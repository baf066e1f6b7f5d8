"""Arrays in npy and npz files, and in pickles of plain data such as the field's adj_mx.pkl.

Nothing that a file names is imported or called. A pickle gets the inert stand-ins below for NumPy's
constructors, so that NumPy never sees a file's raw state either.
"""

import io
import math
import pickle
import re
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.lib import format as npy
from numpy.typing import NDArray

from vipfast.data.limits import check_size
from vipfast.data.readings import repaired
from vipfast.errors import VipfastError, some


def open_array(path: Path) -> NDArray[np.generic]:
    """Return the file's only array, or the one named `data`."""
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        size, zipped = path.stat().st_size, file.read(2) == b"PK"
        if zipped:
            archive = stack.enter_context(zipfile.ZipFile(file))
            names = archive.namelist()
            if "data.npy" not in names and len(names) != 1:
                raise VipfastError(
                    f"{path} holds the arrays {some(names)}; name the one to read 'data'"
                )
            entry = archive.getinfo("data.npy" if "data.npy" in names else names[0])
            file, size = stack.enter_context(archive.open(entry)), entry.file_size
        file.seek(0)
        is_first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.kind not in "fiub":
            raise VipfastError(f"{path} is not a plain array of numbers: it holds {dtype}")
        if math.prod(shape) * dtype.itemsize > size:
            raise VipfastError(f"{path} is cut short: it cannot hold an array of the shape {shape}")
        check_size(math.prod(shape[:1]), math.prod(shape[1:2]), path)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def read_array(path: Path, channel: int | None) -> pd.DataFrame:
    array = open_array(path)
    if array.ndim not in (2, 3):
        raise VipfastError(
            f"{path} has the shape {array.shape}; expected (time, location) or (time, location, "
            "channel)"
        )
    array = np.atleast_3d(array)
    channels = array.shape[2]
    if channel is None and channels > 1:
        repaired(f"{{}} has {channels} channels; read channel 0 (choose with --channel)", str(path))
    if not 0 <= (channel or 0) < channels:
        raise VipfastError(f"{path} has no channel {channel}; it has 0 to {channels - 1}")
    with np.errstate(over="ignore"):
        return pd.DataFrame(array[:, :, channel or 0].astype(np.float32, copy=False), copy=False)


class _Dtype:
    def __init__(self, code: str, *_: Any) -> None:
        if not re.fullmatch(r"[fiub][1248]|[SU]\d{1,3}", code):
            raise pickle.UnpicklingError(f"it holds an array of the type {code!r}")
        self.dtype = np.dtype(code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(state[1])


def _from_buffer(data: Any, dtype: _Dtype, shape: Any = (), order: Any = "C") -> Any:
    content = _encode(data) if isinstance(data, str) else data
    return np.frombuffer(content, dtype.dtype).reshape(shape, order=order)


class _Array:
    def __init__(self, *_: Any) -> None:
        self.array = np.zeros(0)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        shape, dtype, fortran, data = state[-4:]
        self.array = _from_buffer(data, dtype, shape, "F" if fortran else "C")


def _encode(text: str, *_: Any) -> bytes:
    return text.encode("latin1")


def _wrapped(*arguments: Any) -> _Array:
    wrapper = _Array()
    wrapper.array = _from_buffer(*arguments)
    return wrapper


def _stand_in(module: str, name: str) -> Any:
    """Return a new function each time, so that a file cannot set attributes on one of ours."""
    makers: dict[str, Any] = {"encode": _encode} if module == "_codecs" else {}
    if module.partition(".")[0] == "numpy":
        makers = {
            "dtype": _Dtype,
            "ndarray": _Array,
            "_reconstruct": _Array,
            "_frombuffer": _wrapped,
        }
        makers["scalar"] = lambda dtype, data: _from_buffer(data, dtype).item()
    if name not in makers:
        raise pickle.UnpicklingError(
            f"it needs {module}.{name}, and only plain data and arrays are read"
        )
    return lambda *arguments: makers[name](*arguments)


# The pure-Python unpickler, because the C one allocates whatever table size a file asks for.
class _Unpickler(pickle._Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return _stand_in(module, name)


def _load(content: bytes) -> Any:
    return _Unpickler(io.BytesIO(content), encoding="latin1").load()


def read_adjacency(path: Path) -> tuple[list[Any] | None, Any]:
    """Return the ids, if any, and the matrix: from [ids, index of each id, matrix] or a matrix."""
    content = path.read_bytes()
    try:
        loaded = _load(content)
    except (pickle.UnpicklingError, ValueError, EOFError):
        if b"\r\n" not in content:
            raise
        loaded = _load(content.replace(b"\r\n", b"\n"))  # as Git for Windows checks it out
    if isinstance(loaded, _Array):
        return None, loaded.array
    if isinstance(loaded, list | tuple) and len(loaded) == 3 and isinstance(loaded[2], _Array):
        ids = loaded[0].array.tolist() if isinstance(loaded[0], _Array) else loaded[0]
        if isinstance(ids, list | tuple) and all(isinstance(i, str | bytes | int) for i in ids):
            return list(ids), loaded[2].array
    raise VipfastError(f"{path} is neither a matrix nor a list of ids, their indices and a matrix")
