"""Which locations are linked, from an edge list or a matrix."""

import os
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from vipfast.data.tables import ARRAY_SUFFIXES, open_array, small_table
from vipfast.errors import VipfastError, some, warn
from vipfast.files import existing_file

_LENGTH_NAMES = ("cost", "dist", "length", "km", "mile", "metre", "meter")
_START_NAMES = ("from", "source", "src", "origin", "start")


def read_graph(source: Any, ids: list[str]) -> sparse.csr_array:
    """Symmetric link strengths with an empty diagonal, in the order of `ids`."""
    if isinstance(source, str | os.PathLike) and existing_file(source).suffix in ARRAY_SUFFIXES:
        source = open_array(existing_file(source))
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        source = _from_rows(small_table(source), ids)
    try:
        graph = sparse.coo_array(source).astype(np.float32)
    except (TypeError, ValueError):
        raise VipfastError("the graph must be a file, a DataFrame or a square matrix") from None
    if graph.shape != (len(ids), len(ids)):
        raise VipfastError(f"the graph has the shape {graph.shape}, for {len(ids)} locations")
    if not (np.isfinite(graph.data) & (graph.data >= 0)).all():
        raise VipfastError("the graph's weights must be finite and not negative")
    graph.data[graph.row == graph.col] = 0
    symmetric = sparse.csr_array(graph.maximum(graph.T))
    symmetric.eliminate_zeros()
    if not symmetric.nnz:
        warn("the graph links no two locations")
    return symmetric


def normalised_adjacency(graph: sparse.csr_array | None, locations: int) -> sparse.csr_array:
    """The paper's D^-1/2 (A + I) D^-1/2. Without a graph, each location links to itself."""
    looped = sparse.eye_array(locations, dtype=np.float32, format="csr")
    if graph is not None:
        looped = looped + graph
    inverse_root = sparse.diags_array(looped.sum(axis=1) ** -0.5)
    adjacency = sparse.csr_array(inverse_root @ looped @ inverse_root).astype(np.float32)
    adjacency.sort_indices()
    return adjacency


def _from_rows(rows: list[list[str]], ids: list[str]) -> Any:
    n, width = len(ids), len(rows[0])
    if any(len(row) != width for row in rows):
        raise VipfastError("the graph's rows differ in length")
    place = {name: position for position, name in enumerate(ids)}
    if len(rows) == n + 1 and width in (n, n + 1) and set(rows[0][-n:]) == set(ids):
        columns = [place[name] for name in rows[0][-n:]]
        row_names = [row[0] for row in rows[1:]] if width > n else rows[0]
        if set(row_names) != set(ids):
            raise VipfastError("the graph matrix's row names differ from its column names")
        matrix = np.zeros((n, n))
        cells = _numbers([row[-n:] for row in rows[1:]])
        matrix[np.ix_([place[name] for name in row_names], columns)] = cells
        return matrix
    if len(rows) == width == n and not _is_header(rows[0], place):
        if n > 3:
            return _numbers(rows)
        raise VipfastError(
            "a graph this small could be a matrix or an edge list; add a header of ids or 'from,to'"
        )
    if width in (2, 3):
        return _from_edges(rows, place)
    raise VipfastError(
        f"the graph has {len(rows)} rows of {width} cells; expected an edge list (from, to and an "
        f"optional weight or cost) or a {n} x {n} matrix whose header, if any, holds the data's ids"
    )


def _is_header(row: list[str], place: dict[str, int]) -> bool:
    if row[0].lower().startswith(_START_NAMES) and row[0] not in place:
        return True
    return not any(cell in place or cell[:1].isdigit() for cell in row)


def _from_edges(rows: list[list[str]], place: dict[str, int]) -> sparse.coo_array:
    header = rows[0] if _is_header(rows[0], place) else None
    edges = rows[1:] if header else rows
    if not edges:
        raise VipfastError("the graph's edge list has no edges")
    ends = _positions([cell for edge in edges for cell in edge[:2]], place).reshape(-1, 2)
    weights = np.ones(len(edges))
    if len(rows[0]) == 3:
        weights = _numbers([edge[2:] for edge in edges])[:, 0]
        if header and any(word in header[2].lower() for word in _LENGTH_NAMES):
            weights = _closeness(weights)
    ends, first = np.unique(ends, axis=0, return_index=True)  # a repeated edge counts once
    return sparse.coo_array((weights[first], ends.T), shape=(len(place), len(place)))


def _closeness(lengths: NDArray[np.float64]) -> NDArray[np.float64]:
    """A Gaussian kernel whose width is the root-mean-square length, so that units do not matter."""
    if not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise VipfastError("the graph's distances must be finite and not negative")
    return np.exp(-(lengths**2) / (np.mean(lengths**2) or 1.0))


def _positions(names: list[str], place: dict[str, int]) -> NDArray[np.int64]:
    unknown = sorted(set(names) - set(place))
    if not unknown:
        return np.array([place[name] for name in names])
    no_ids = not any(name in place for name in names)
    if no_ids and all(name.isdecimal() and int(name) < len(place) for name in names):
        return np.array([int(name) for name in names])
    raise VipfastError(
        f"the graph names {some(unknown)}, which match no column of the data; use the columns' "
        f"ids, or their positions from 0 to {len(place) - 1} throughout"
    )


def _numbers(rows: list[list[str]]) -> NDArray[np.float64]:
    try:
        return np.array(rows, dtype=np.float64)
    except ValueError as error:
        raise VipfastError(f"the graph holds a weight that is not a number: {error}") from None
