"""pandas' fixed HDF5 format, as METR-LA and PEMS-BAY come.

pandas and PyTables unpickle a file's attributes, so this reads the arrays through h5py instead.
"""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from vipfast.data.limits import check_expansion, check_shape
from vipfast.data.tables.cells import cell_text
from vipfast.data.time.zones import parse_zone
from vipfast.errors import VipfastError, some


def read_frame(path: Path, key: str | None) -> pd.DataFrame:
    with h5py.File(path, "r") as file:
        group = _frame_group(file, path, key)

        def array(name: str) -> Any:
            # Links and external storage could point at any other file on the machine.
            if (
                not isinstance(group.get(name, getlink=True), h5py.HardLink)
                or group[name].external
                or group[name].is_virtual
            ):
                raise VipfastError(f"{path} does not hold its own {name!r}")
            if group[name].dtype.kind not in "fiubS":
                raise VipfastError(f"{path} holds pickled objects in {name!r}; save it as Parquet")
            check_expansion(path.stat().st_size, group[name].nbytes, path)
            return group[name][()]

        names, index = [cell_text(name) for name in array("axis0").tolist()], array("axis1")
        check_shape(len(index), len(names), path)
        blocks = []
        for number in range(int(group.attrs["nblocks"])):
            values, items = array(f"block{number}_values"), array(f"block{number}_items").tolist()
            attributes = group[f"block{number}_values"].attrs
            values = values if attributes.get("transposed", True) else values.T
            if (kind := cell_text(attributes.get("value_type"))).startswith("datetime64"):
                values = values.view(_time_type(kind))
            blocks.append(pd.DataFrame(values, columns=[cell_text(item) for item in items]))
        frame = pd.concat(blocks, axis=1)[names]
        return frame.set_axis(_index(index, group["axis1"].attrs))


def _frame_group(file: Any, path: Path, key: str | None) -> Any:
    groups: dict[str, Any] = {}
    file.visititems(
        lambda name, node: groups.update({name: node}) if "pandas_type" in node.attrs else None
    )
    if key is not None and key.strip("/") in groups:
        group = groups[key.strip("/")]
    elif len(groups) == 1 and key is None:
        (group,) = groups.values()
    elif groups:
        raise VipfastError(f"{path} holds the tables {some(list(groups))}; choose one with --sheet")
    else:
        raise VipfastError(f"{path} holds no pandas table; save its array as npz")
    if cell_text(group.attrs["pandas_type"]) != "frame":
        raise VipfastError(
            f"{path} is not in pandas' fixed format; save it with format='fixed', or as Parquet"
        )
    return group


def _time_type(kind: str) -> np.dtype[Any]:
    return np.dtype(kind if "[" in kind else "datetime64[ns]")


def _index(values: Any, attributes: Any) -> pd.Index:
    kind = cell_text(attributes.get("kind"))
    if not kind.startswith("datetime64"):
        return pd.Index([cell_text(value) for value in values.tolist()])
    times = pd.DatetimeIndex(values.view(_time_type(kind)))
    zone = cell_text(attributes.get("tz"))
    if zone in ("", "N."):  # "N." is a pickled None
        return times
    name = re.search(r"[A-Z][A-Za-z]+(/[A-Za-z_+-]+\d*)+|UTC", zone.replace("\nV", "\n"))
    # A fixed offset is pickled. The instants are right in UTC, and --timezone gives the wall clock.
    return times.tz_localize("UTC").tz_convert(parse_zone(name[0] if name else "UTC"))
