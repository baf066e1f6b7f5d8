"""Where the locations are."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.formats import small_table
from vipfast.data.notes import repaired
from vipfast.data.options import ReadOptions
from vipfast.data.tables.cells import first_named, looks_like_number
from vipfast.data.tables.header import Rows
from vipfast.data.tables.numbers import parse_numbers
from vipfast.data.tables.roles import COUNTER_NAME
from vipfast.errors import VipfastError, some
from vipfast.files import PathLike

_LATITUDE_NAMES = ("latitude", "lat", "site latitude", "纬度")
_LONGITUDE_NAMES = ("longitude", "lon", "lng", "long", "site longitude", "经度")
_FAR = 20  # times the median location's distance from the middle, and at least a degree


def coordinate_columns(header: list[str]) -> list[int] | None:
    latitude = first_named(header, _LATITUDE_NAMES)
    longitude = first_named(header, _LONGITUDE_NAMES)
    return None if latitude is None or longitude is None else [latitude, longitude]


def read_coords(
    source: PathLike | pd.DataFrame, ids: list[str], options: ReadOptions
) -> NDArray[np.float64]:
    return coords_from_rows(small_table(source, options)[0], ids)


def coords_from_rows(rows: Rows, ids: list[str]) -> NDArray[np.float64]:
    """(n, 2) latitude and longitude in the order of `ids`, NaN where unknown."""
    if len(rows[0]) == 3 and all(map(looks_like_number, rows[0][1:])):
        repaired("the coordinates have no header; took their columns as id, latitude and longitude")
        rows = [["id", "latitude", "longitude"], *rows]
    if (axes := coordinate_columns(rows[0])) is None:
        raise VipfastError(
            f"the coordinates need 'latitude' and 'longitude' columns, not {some(rows[0])}"
        )
    table = pd.DataFrame(rows[1:], columns=range(len(rows[0])), dtype="str")
    matches = table.drop(columns=axes).apply(lambda column: column[column.isin(ids)].nunique())
    if table.empty or matches.empty or not matches.any():
        raise VipfastError(
            f"no column of the coordinates holds the data's ids, such as {some(ids)}"
        )
    # A column that numbers the rows may match as well as the real ids do.
    id_column = max(
        matches.index, key=lambda c: (matches[c], not COUNTER_NAME.fullmatch(rows[0][c].lower()))
    )
    by_id = table.drop_duplicates(id_column).set_index(id_column)
    cells = by_id.reindex(ids)[axes].to_numpy().ravel()
    # Degrees never reach a thousand, so a comma in them is a decimal mark.
    cells = [str(cell).replace(",", ".") for cell in cells]
    coords = parse_numbers(cells, ".")[0].reshape(-1, 2)
    if (np.abs(coords) > (90, 360)).any():
        raise VipfastError("the coordinates must be latitude and longitude, in degrees")
    if (unknown := np.isnan(coords).any(axis=1)).any():
        repaired(f"no coordinates for {some([ids[i] for i in np.flatnonzero(unknown)])}")
        coords[unknown] = np.nan
    if len(misplaced := np.flatnonzero(~unknown)[_misplaced(coords[~unknown])]):
        repaired(
            f"kept the coordinates of {some([ids[i] for i in misplaced])}, which lie far from all "
            "the others; look for 0, 0, a lost minus sign, or latitude and longitude swapped"
        )
    return coords


def _misplaced(coords: NDArray[np.float64]) -> NDArray[np.bool_]:
    if len(coords) < 3:
        return np.asarray((coords == 0).all(1))
    degrees = np.hypot(*((coords - np.median(coords, axis=0) + 180) % 360 - 180).T)
    return np.asarray(degrees > max(_FAR * np.median(degrees), 1))
