"""The paper's grid baseline: sensors spread evenly over the map."""

import numpy as np
from numpy.typing import NDArray


def one_per_cell(positions: NDArray[np.float64], count: int) -> NDArray[np.int64]:
    """The first point in each of the `count` fullest cells of the coarsest grid that has as many.

    If no grid does, because points coincide or have no position, the earliest others fill up.
    """
    known = np.flatnonzero(np.isfinite(positions).all(axis=1))
    chosen = known[:0]
    if len(known):
        shifted = positions[known] - positions[known].min(0)
        unit = shifted / (shifted.max() * 1.000001 or 1)
        for side in np.unique(np.geomspace(1, 4096, 200).astype(int)):
            cells = (unit * side).astype(int) @ [side, 1]
            _, first, sizes = np.unique(cells, return_index=True, return_counts=True)
            chosen = known[first[np.argsort(-sizes, kind="stable")[:count]]]
            if len(chosen) == count:
                break
    return np.append(chosen, np.setdiff1d(np.arange(len(positions)), chosen)[: count - len(chosen)])
