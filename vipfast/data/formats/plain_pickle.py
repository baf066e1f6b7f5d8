"""Pickles of plain data and numeric arrays, such as the field's adj_mx.pkl.

Nothing that a file names is imported or called. NumPy's constructors are replaced by the inert
stand-ins below, so that NumPy never sees a file's raw state either.
"""

import io
import pickle
import re
from pathlib import Path
from typing import Any

import numpy as np

from vipfast.errors import VipfastError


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
