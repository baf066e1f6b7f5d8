"""A place in the plane for each location: from its coordinates, or else from the graph."""

from typing import TypeGuard

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

_PIVOTS = 32


def has_coords(coords: NDArray[np.float64] | None) -> TypeGuard[NDArray[np.float64]]:
    return coords is not None and bool(np.isfinite(coords).any())


def has_positions(coords: NDArray[np.float64] | None, graph: sparse.csr_array | None) -> bool:
    """Whether `plane_positions` gives any, without the work of a layout."""
    return has_coords(coords) or (graph is not None and graph.nnz > 0)


def plane_positions(
    coords: NDArray[np.float64] | None, graph: sparse.csr_array | None
) -> NDArray[np.float64] | None:
    """(n, 2) east and north, on one scale. NaN where a location has no coordinates."""
    if has_coords(coords):
        latitude, longitude = coords.T
        return np.stack([longitude * np.cos(np.radians(np.nanmean(latitude))), latitude], axis=1)
    return _graph_layout(graph) if has_positions(coords, graph) else None


def _graph_layout(graph: sparse.csr_array) -> NDArray[np.float64]:
    """Pivot MDS: the main axes of the hop counts from a few far-apart locations."""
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
