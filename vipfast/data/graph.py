"""Where the locations are, and which are linked: from coordinates, an edge list or a matrix."""

import os
import re
from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from vipfast.baked.reading import ReadOptions
from vipfast.data.formats import file_kind, reading, small_table
from vipfast.data.formats.arrays import open_array, read_adjacency
from vipfast.data.readings import repaired, understood
from vipfast.data.tables.cells import cell_text, looks_like_number, parse_table, plain_name
from vipfast.data.tables.roles import COUNTER_NAME
from vipfast.data.tables.sheet import Rows
from vipfast.errors import VipfastError, some
from vipfast.files import existing_file

Parser = Callable[[Rows], NDArray[np.float64]]
_NEAREST = 8  # links for each location, from coordinates or a matrix of distances
_START = re.compile(r"(from|source|src|origin|start)\b|u$")
_END = re.compile(r"(to|target|dst|dest|destination|end)\b|v$")
_EDGE_NUMBER = re.compile(r"|(edge |link )?(id|index|no)|unnamed: \d+")
_LENGTH = re.compile(r"cost|dist|length|km|mile|metre|meter")
_WEIGHT = re.compile(r"weight|strength|similarity|^w$")
_AXES = (
    "lat(itude?|itudine)?|breite(ngrad)?|纬度",
    "lon(g|gitude?|gitudine)?|lng|l(ä|ae)nge(ngrad)?|经度",
)
_FAR = 20  # times the median location's distance from the middle, and at least a degree
_PIVOTS = 32


def read_graph(source: Any, ids: list[str], options: ReadOptions | None = None) -> sparse.csr_array:
    """Return symmetric link strengths with an empty diagonal, in the order of `ids`."""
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
                    source = _in_order(source, names, names, ids)
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        rows, usual_decimal = small_table(source, options.encoding)
        if coordinate_columns(sorted(set(rows[0]) - set(ids))):
            return graph_from_coords(coords_from_rows(rows, ids))

        def numbers(cells: Rows) -> NDArray[np.float64]:
            values, is_fault, _ = parse_table(cells, options.decimal, usual_decimal)
            if is_fault.any():
                fault = np.array(cells, object)[is_fault][0]
                raise VipfastError(f"the graph holds {fault!r} where a number should be")
            return values

        source = _from_rows(rows, ids, numbers)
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
    """Return whether it has an empty diagonal, is nearly full, and passes a weight's 1."""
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
    return _symmetric(sparse.coo_array((_closeness(lengths[real]), ends), shape=(n, n)))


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
    """Return the paper's Â = D^-1/2 (A + I) D^-1/2. Without a graph, A is 0."""
    looped = sparse.eye_array(locations, dtype=np.float32, format="csr")
    if graph is not None:
        looped = looped + graph
    inverse_root = sparse.diags_array(looped.sum(axis=1) ** -0.5)
    adjacency = sparse.csr_array(inverse_root @ looped @ inverse_root).astype(np.float32)
    adjacency.sort_indices()
    return adjacency


def _from_rows(rows: Rows, ids: list[str], numbers: Parser) -> Any:
    """Return the matrix of an edge list, or of a matrix with or without labels."""
    n, width, known = len(ids), len(rows[0]), set(ids)
    titles = {i: plain_name(name) for i, name in enumerate(rows[0]) if name not in known}
    ends = [[i for i, title in titles.items() if end.match(title)] for end in (_START, _END)]
    named_edges = [columns[0] for columns in ends] if all(ends) else None
    is_square = len(rows) == n + 1 and width in (n, n + 1)
    if named_edges is None and is_square and (n > 3 or set(rows[0][-n:]) == known):
        understood(graph="a labelled matrix")
        names = rows[0][-n:]
        matrix = np.nan_to_num(numbers([row[-n:] for row in rows[1:]]), posinf=np.inf)
        row_names = [row[0] for row in rows[1:]] if width > n else names
        return _in_order(matrix, row_names, names, ids)
    all_differ = len({row[0] for row in rows}) == len(rows)
    if width > 2 and _EDGE_NUMBER.fullmatch(plain_name(rows[0][0])) and all_differ:
        return _from_rows([row[1:] for row in rows], ids, numbers)  # the first numbers the edges
    opens_with_an_edge = any(cell in known or looks_like_number(cell) for cell in rows[0])
    has_header = named_edges is not None or not opens_with_an_edge
    if len(rows) == width == n and not has_header and all(map(looks_like_number, rows[0])):
        matrix = numbers(rows)
        # An edge list of this size would have to start with distinct whole numbers.
        if n > 3 or np.array_equal(matrix, matrix.T):
            understood(graph="a matrix")
            return np.nan_to_num(matrix, posinf=np.inf)
        raise VipfastError(
            "a graph this small could be a matrix or an edge list; add a header of ids or 'from,to'"
        )
    if named_edges is None and width not in (2, 3):
        raise VipfastError(
            f"the graph has {len(rows)} rows of {width} cells; expected an edge list (from, "
            f"to, and an optional weight or distance) or a {n} x {n} matrix"
        )
    header = rows[0] if has_header else [""] * width
    return _edges(header, rows[has_header:], named_edges or [0, 1], ids, numbers)


def _edges(
    header: list[str], edges: Rows, columns: list[int], ids: list[str], numbers: Parser
) -> sparse.coo_array:
    start, end = columns
    ends_on_no_edge = edges and not {edges[-1][start], edges[-1][end]} & set(ids)
    if ends_on_no_edge and re.search(r"(?i)total|sum", " ".join(edges[-1])):
        repaired("skipped the graph's row of totals")
        edges = edges[:-1]
    if not edges:
        raise VipfastError("the graph's edge list has no edges")
    ends = _positions([edge[c] for edge in edges for c in (start, end)], ids).reshape(-1, 2)
    others = {c: plain_name(name) for c, name in enumerate(header) if c not in (start, end)}
    named = [c for c, name in others.items() if _LENGTH.search(name) or _WEIGHT.search(name)]
    lone = others if len(others) == 1 else []
    unnamed = [c for c in lone if any(looks_like_number(edge[c]) for edge in edges)]
    weights, meaning = np.full(len(edges), np.nan), "with weights"
    if column := (named or unnamed)[:1]:
        weights = numbers([[edge[column[0]]] for edge in edges])[:, 0]
    to_itself = weights[ends[:, 0] == ends[:, 1]]
    if np.isnan(weights).all():
        weights, meaning = np.ones(len(edges)), "unweighted"
    elif np.isnan(weights).any():
        raise VipfastError(f"the graph's edge {edges[np.isnan(weights).argmax()]} has no weight")
    elif _LENGTH.search(others[column[0]]):
        weights, meaning = _closeness(weights), "with distances"
    elif not named and weights.max() > 1 and len(to_itself) and not to_itself.any():
        repaired("read the graph's third column as distances, since each place is 0 from itself")
        weights, meaning = _closeness(weights), "with distances"
    understood(graph=f"an edge list, {meaning}")
    ends, first = np.unique(ends, axis=0, return_index=True)  # a repeated edge counts once
    return sparse.coo_array((weights[first], ends.T), shape=(len(ids), len(ids)))


def _closeness(lengths: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return a Gaussian kernel as wide as the root-mean-square length, so units do not matter."""
    if not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise VipfastError("the graph's distances must be finite and not negative")
    shares = lengths / (lengths.max(initial=0) or 1)
    return np.exp(-(shares**2) / (np.square(shares).sum() / max(len(shares), 1) or 1))


def _positions(names: list[str], ids: list[str]) -> NDArray[np.int64]:
    """Return the locations named: by id, or else by position from 0 throughout."""
    place = {name: position for position, name in enumerate(ids)}
    names = [name if name in place else re.sub(r"^(\d+)[.,]0+$", r"\1", name) for name in names]
    if not set(names) <= set(place) and len(plain := {plain_name(x): x for x in ids}) == len(ids):
        names = [name if name in place else plain.get(plain_name(name), name) for name in names]
    unknown = sorted(set(names) - set(place))
    if not unknown:
        return np.array([place[name] for name in names], np.int64)
    by_position = {str(position): position for position in range(len(ids))}
    # Some positions may also be ids, but a list of positions starts at 0 where ids rarely do.
    if set(names) <= set(by_position) and ("0" in unknown or len(unknown) == len(set(names))):
        if len(unknown) < len(set(names)):
            repaired("read the graph's numbers as positions from 0, although some are also ids")
        return np.array([by_position[name] for name in names], np.int64)
    raise VipfastError(
        f"the graph names {some(unknown)}, which match no column of the data; use the columns' "
        f"ids, or their positions from 0 to {len(ids) - 1} throughout"
    )


def _in_order(matrix: Any, row_names: list[str], column_names: list[str], ids: list[str]) -> Any:
    """Return a labelled matrix in the order of `ids`."""
    has_repeats = any(len(set(names)) < len(names) for names in (row_names, column_names))
    if matrix.shape != (len(row_names), len(column_names)) or has_repeats:
        raise VipfastError("the graph's labels do not match its matrix")
    ids_are_positions = ids == [str(position) for position in range(len(row_names))]
    if ids_are_positions and set(row_names) != set(ids) and row_names == column_names:
        repaired("the data has no ids of its own, so the graph's rows are taken in their order")
        return matrix
    ordered = np.zeros((len(ids), len(ids)))
    ordered[np.ix_(_positions(row_names, ids), _positions(column_names, ids))] = matrix
    return ordered


def coordinate_columns(header: list[str]) -> list[int] | None:
    """Return the latitude's and the longitude's: named so, or else the only ones like X_Lon."""
    names = [
        plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=^[XYxy])(?=[Ll])", " ", x)) for x in header
    ]
    found = []
    for axis in _AXES:
        whole = [c for c, name in enumerate(names) if re.fullmatch(axis, name)]
        within = [
            c for c, name in enumerate(names) if re.search(rf"\b({axis})(\b|\d)(?! name)", name)
        ]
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
