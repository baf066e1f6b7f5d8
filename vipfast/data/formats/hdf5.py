"""pandas' fixed HDF5 format, as METR-LA and PEMS-BAY come.

pandas and PyTables unpickle a file's attributes, so this reads the arrays through h5py instead.
"""

import re
from pathlib import Path
from typing import Any

import h5py
import pandas as pd

from vipfast.baked.calendar import DAY, parse_zone
from vipfast.data.limits import check_expansion, check_size
from vipfast.data.readings import repaired
from vipfast.data.tables.cells import cell_text
from vipfast.data.time.zones import is_fixed_offset, offset_name, zone_in_text
from vipfast.errors import VipfastError, some


def read_frame(path: Path, key: str | None) -> pd.DataFrame:
    with h5py.File(path, "r") as file:
        group = _frame_group(file, path, key)

        def stored(name: str) -> Any:
            # Links and external storage could point at any other file on the machine.
            is_link = not isinstance(group.get(name, getlink=True), h5py.HardLink)
            if is_link or group[name].external or group[name].is_virtual:
                raise VipfastError(f"{path} does not hold its own {name!r}")
            if group[name].dtype.kind not in "fiubS":
                raise VipfastError(f"{path} holds pickled objects in {name!r}; save it as Parquet")
            check_expansion(path.stat().st_size, group[name].nbytes, path)
            return group[name]

        def array(name: str) -> Any:
            return stored(name)[()]

        names = [cell_text(name) for name in array("axis0").tolist()]
        check_size(len(stored("axis1")), len(names), path, is_wide=len(names) < 3)
        blocks = []
        for number in range(int(group.attrs["nblocks"])):
            values, items = array(f"block{number}_values"), array(f"block{number}_items").tolist()
            attributes = group[f"block{number}_values"].attrs
            values = values if attributes.get("transposed", True) else values.T
            if (kind := cell_text(attributes.get("value_type"))).startswith("datetime64"):
                columns = values.reshape(-1, len(items)).T
                values = dict(enumerate(_times(column, kind, attributes) for column in columns))
            blocks.append(pd.DataFrame(values).set_axis(list(map(cell_text, items)), axis=1))
        frame = pd.concat(blocks, axis=1)[names]
        index, attributes = array("axis1"), group["axis1"].attrs
        if (kind := cell_text(attributes.get("kind"))).startswith("datetime64"):
            return frame.set_axis(_times(index, kind, attributes))
        return frame.set_axis(list(map(cell_text, index.tolist())))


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


def _times(values: Any, kind: str, attributes: Any) -> pd.DatetimeIndex:
    unit = re.search(r"\[(\w+)", kind)
    times = pd.DatetimeIndex(values.view(f"datetime64[{unit[1] if unit else 'ns'}]"))
    zone = cell_text(attributes.get("tz"))
    if zone in ("", "N."):  # "N." is a pickled None
        return times
    # The instants are right in UTC, whatever the zone.
    if (name := _zone(zone)) is None:
        repaired("cannot tell the zone of the HDF5 file's times, so took UTC; give --timezone")
    return times.tz_localize("UTC").tz_convert(parse_zone(name or "UTC"))


def _zone(stored: str) -> str | None:
    """Return the zone in a name, or in a pickle of protocol 0, which is text and is searched."""
    if not stored.endswith("\n."):
        return stored if is_fixed_offset(stored) else zone_in_text(stored)
    named = (zone_in_text(text) for text in re.findall(r"[VS]'?([\w/+-]+)'?\n", stored))
    if name := next(filter(None, named), None):
        return name
    numbers = [int(number) for number in re.findall(r"I(-?\d+)\n", stored)]
    if "\ntimedelta\n" in stored and len(numbers) == 3:
        return offset_name(DAY * numbers[0] + numbers[1])
    if "\nFixedOffset\n" in stored and len(numbers) == 1:
        return offset_name(60 * numbers[0])
    return "UTC" if "utc" in stored.lower() else None
