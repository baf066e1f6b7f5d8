"""Where the locations are."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.tables import small_table
from vipfast.errors import VipfastError, some, warn
from vipfast.files import PathLike

_LATITUDE_NAMES = ("latitude", "lat", "纬度")
_LONGITUDE_NAMES = ("longitude", "lon", "lng", "long", "经度")


def read_coords(source: PathLike | pd.DataFrame, ids: list[str]) -> NDArray[np.float64]:
    """(n, 2) latitude and longitude in the order of `ids`, NaN where unknown."""
    header, *rows = small_table(source)
    table = pd.DataFrame(rows).reindex(columns=range(len(header)))
    axes = [_find(header, _LATITUDE_NAMES), _find(header, _LONGITUDE_NAMES)]
    matches = table.drop(columns=axes).isin(ids).sum()
    if not matches.any():
        raise VipfastError(
            f"no column of the coordinates holds the data's ids, such as {some(ids)}"
        )
    id_column = matches.idxmax()
    listed = table.drop_duplicates(id_column).set_index(id_column).reindex(ids)[axes]
    coords = listed.apply(pd.to_numeric, errors="coerce").to_numpy(np.float64, copy=True)
    if (np.abs(coords) > (90, 360)).any():
        raise VipfastError("the coordinates must be latitude and longitude, in degrees")
    if (unknown := np.isnan(coords).any(axis=1)).any():
        warn(f"no coordinates for {some([ids[i] for i in np.flatnonzero(unknown)])}")
        coords[unknown] = np.nan
    return coords


def _find(header: list[str], names: tuple[str, ...]) -> int:
    for position, name in enumerate(header):
        if name.lower() in names:
            return position
    raise VipfastError(f"the coordinates have no {names[0]!r} column, only {some(header)}")
