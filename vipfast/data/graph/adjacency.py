"""Which locations are linked: from an edge list, a matrix or coordinates."""

import os
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from vipfast.data.formats import file_kind, reading, small_table
from vipfast.data.formats.arrays import open_array
from vipfast.data.formats.plain_pickle import read_adjacency
from vipfast.data.graph.coords import coordinate_columns, coords_from_rows
from vipfast.data.graph.edge_tables import closeness, from_rows, in_order
from vipfast.data.notes import repaired, understood
from vipfast.data.options import ReadOptions
from vipfast.data.tables.cells import cell_text
from vipfast.errors import VipfastError
from vipfast.files import existing_file

_NEAREST = 8  # links for each location, from coordinates or a matrix of distances


def read_graph(source: Any, ids: list[str], options: ReadOptions | None = None) -> sparse.csr_array:
    """Symmetric link strengths with an empty diagonal, in the order of `ids`."""
    options = options or ReadOptions()
    if isinstance(source, str | os.PathLike):
        path = existing_file(source)
        with reading(path, kind := file_kind(path)):
            if kind in ("npy", "npz"):
                source = open_array(path)
            elif kind == "pickle":
                names, source = read_adjacency(path)
                if names is not None:
                    names = [cell_text(name) for name in names]
                    source = in_order(source, names, names, ids)
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        rows, usual_decimal = small_table(source, options)
        if coordinate_columns(rows[0]):
            return graph_from_coords(coords_from_rows(rows, ids))
        source = from_rows(rows, ids, options.decimal, usual_decimal)
    try:
        matrix = source if sparse.issparse(source) else np.asarray(source, np.float64)
    except (TypeError, ValueError):
        raise VipfastError("the graph must be a file, a DataFrame or a square matrix") from None
    if matrix.shape != (len(ids), len(ids)):
        raise VipfastError(f"the graph has the shape {matrix.shape}, for {len(ids)} locations")
    if not sparse.issparse(matrix) and _holds_distances(both_ways := np.maximum(matrix, matrix.T)):
        matrix = np.where(matrix > 0, matrix, both_ways)  # one triangle is enough
        repaired(f"read the graph as distances, and linked each location to its {_NEAREST} nearest")
        to_others = matrix + np.diag(np.full(len(ids), np.inf))
        nearest = np.argsort(to_others, axis=1, kind="stable")[:, :_NEAREST]
        lengths = np.take_along_axis(matrix, nearest, 1)
        return _from_nearest(np.arange(len(ids)), nearest, lengths, len(ids))
    return _symmetric(matrix)


def _holds_distances(matrix: NDArray[np.float64]) -> bool:
    """Nothing on the diagonal, something nearly everywhere else, and more than a weight's 1."""
    n = len(matrix)
    nearly_full = np.count_nonzero(matrix > 0) >= 0.95 * n * (n - 1)
    return bool(n > 2 and not matrix.diagonal().any() and nearly_full and np.nanmax(matrix) > 1)


def _symmetric(matrix: Any) -> sparse.csr_array:
    with np.errstate(over="ignore"):
        graph = sparse.coo_array(matrix).astype(np.float32)
    if not (np.isfinite(graph.data) & (graph.data >= 0)).all():
        raise VipfastError("the graph's weights must be finite and not negative")
    graph.data[graph.row == graph.col] = 0
    symmetric = sparse.csr_array(graph.maximum(graph.T))
    symmetric.eliminate_zeros()
    if not symmetric.nnz:
        repaired("the graph links no two locations")
    return symmetric


def _from_nearest(
    places: NDArray[np.int64], nearest: NDArray[np.int64], lengths: NDArray[np.float64], n: int
) -> sparse.csr_array:
    starts = np.broadcast_to(places[:, None], nearest.shape)
    real = np.isfinite(lengths) & (starts != nearest)
    ends = starts[real], nearest[real]
    return _symmetric(sparse.coo_array((closeness(lengths[real]), ends), shape=(n, n)))


def graph_from_coords(coords: NDArray[np.float64]) -> sparse.csr_array:
    from scipy.spatial import KDTree

    known = np.flatnonzero(np.isfinite(coords).all(axis=1))
    if len(known) < 2:
        return sparse.csr_array((len(coords), len(coords)), dtype=np.float32)
    latitude, longitude = np.radians(coords[known]).T
    across = np.cos(latitude)
    points = np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], 1)
    lengths, nearest = KDTree(points).query(points, min(_NEAREST + 1, len(known)))
    understood(graph=f"each location's {_NEAREST} nearest, by coordinates")
    return _from_nearest(known, known[nearest], lengths, len(coords))


def normalised_adjacency(graph: sparse.csr_array | None, locations: int) -> sparse.csr_array:
    """The paper's Â = D^-1/2 (A + I) D^-1/2. Without a graph, each location links to itself."""
    looped = sparse.eye_array(locations, dtype=np.float32, format="csr")
    if graph is not None:
        looped = looped + graph
    inverse_root = sparse.diags_array(looped.sum(axis=1) ** -0.5)
    adjacency = sparse.csr_array(inverse_root @ looped @ inverse_root).astype(np.float32)
    adjacency.sort_indices()
    return adjacency
