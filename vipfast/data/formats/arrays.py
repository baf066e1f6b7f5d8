"""NumPy's npy and npz files, which are never unpickled."""

import math
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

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
