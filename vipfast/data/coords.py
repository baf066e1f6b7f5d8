"""Where the locations are: their coordinates, and a place in the plane for each."""

import re
from typing import TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from vipfast.data.readings import repaired
from vipfast.data.tables.cells import looks_like_number, parse_table, plain_name
from vipfast.data.tables.roles import COUNTER_NAME
from vipfast.data.tables.sheet import Rows
from vipfast.errors import VipfastError, some

_AXES = (
    "lat(itude?|itudine)?|breite(ngrad)?|纬度",
    "lon(g|gitude?|gitudine)?|lng|l(ä|ae)nge(ngrad)?|经度",
)
_FAR = 20  # times the median location's distance from the middle, and at least a degree
_PIVOTS = 32


def coordinate_columns(header: list[str]) -> list[int] | None:
    """Return the latitude's and the longitude's: named so, or else the only ones like X_Lon."""
    names = [
        plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=^[XYxy])(?=[Ll])", " ", x)) for x in header
    ]
    found = []
    for axis in _AXES:
        whole = [c for c, name in enumerate(names) if re.fullmatch(axis, name)]
        within = [c for c, name in enumerate(names) if re.search(rf"\b({axis})(\b|\d)", name)]
        found += whole[:1] or within[: len(within) == 1]
    return found if len(set(found)) == 2 else None


def coords_from_rows(rows: Rows, ids: list[str]) -> NDArray[np.float64]:
    """Return (n, 2) latitude and longitude in the order of `ids`, NaN where unknown."""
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
    # Degrees never reach a thousand, so a comma in them is a decimal mark.
    cells = by_id.reindex(ids)[axes].fillna("").replace(",", ".", regex=True)
    coords = parse_table(cells.to_numpy(object), ".", None).values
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


def has_coords(coords: NDArray[np.float64] | None) -> TypeGuard[NDArray[np.float64]]:
    return coords is not None and bool(np.isfinite(coords).any())


def has_positions(coords: NDArray[np.float64] | None, graph: sparse.csr_array | None) -> bool:
    """Return whether `plane_positions` gives any, without the work of a layout."""
    return has_coords(coords) or (graph is not None and graph.nnz > 0)


def plane_positions(
    coords: NDArray[np.float64] | None, graph: sparse.csr_array | None
) -> NDArray[np.float64] | None:
    """Return (n, 2) east and north, on one scale. NaN where a location has no coordinates."""
    if has_coords(coords):
        latitude, longitude = coords.T
        return np.stack([longitude * np.cos(np.radians(np.nanmean(latitude))), latitude], axis=1)
    return _graph_layout(graph) if has_positions(coords, graph) else None


def _graph_layout(graph: sparse.csr_array) -> NDArray[np.float64]:
    """Return the main axes of the hop counts from a few far-apart locations (pivot MDS)."""
    n = graph.shape[0]
    hops, nearest = [], np.full(n, np.inf)
    pivot = int(np.diff(graph.indptr).argmax())
    for _ in range(min(_PIVOTS, n)):
        hops.append(dijkstra(graph, indices=pivot, unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
        pivot = int(np.where(np.diff(graph.indptr) > 0, nearest, -1).argmax())
    distances = np.stack(hops, axis=1)
    squared = np.minimum(distances, distances[np.isfinite(distances)].max() + 1) ** 2
    squared -= squared.mean(0)
    squared -= squared.mean(1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(squared, full_matrices=False)
    return directions[:, :2] * np.sqrt(sizes[:2])
