"""Which sensors each location relies on, and what losing each sensor costs."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtr

from vipfast.backends.base import Backend
from vipfast.baked.model import BakedModel
from vipfast.forecast.evaluation import LabelledWindows
from vipfast.forecast.metrics import ErrorTotals

_SHOWN = 4
_BLOCK_ELEMENTS = 1 << 22
_OUTAGE_OPERATIONS = 1e12  # over all the outages that are tried


def link_matrix(model: BakedModel) -> sparse.csr_array:
    arrays, config = model.arrays, model.config
    parts = (arrays[name].copy() for name in ("link_weights", "link_sensors", "link_offsets"))
    links = sparse.csr_array(tuple(parts), shape=(config.locations, config.sensors))
    links.sum_duplicates()
    return links


def strongest_links(model: BakedModel) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """(n, a few) sensors with the most weight in each location's bridge, and their shares of it."""
    links, factors = link_matrix(model), model.arrays["bridge_factors"]
    n, m = links.shape
    sensors, shares = np.zeros((n, min(_SHOWN, m)), np.int64), np.zeros((n, min(_SHOWN, m)))
    size = max(1, _BLOCK_ELEMENTS // m)
    for start in range(0, n, size):
        block = links[start : start + size]
        if model.config.dense_rank:
            similarity = factors[start : start + size] @ factors[model.arrays["sensors"]].T
            block = sparse.csr_array(block + similarity * ndtr(similarity))
        weights, rows = (
            np.abs(block.data),
            np.repeat(np.arange(block.shape[0]), np.diff(block.indptr)),
        )
        order = np.lexsort((-weights, rows))
        rank = np.arange(len(rows)) - block.indptr[rows]
        top, rows, rank = (x[rank < sensors.shape[1]] for x in (order, rows, rank))
        sensors[start + rows, rank] = block.indices[top]
        shares[start + rows, rank] = weights[top] / np.maximum(abs(block).sum(axis=1), 1e-30)[rows]
    return sensors, shares


def _outage_groups(model: BakedModel) -> list[list[int]]:
    """Sensors that share no location can fail in one run, and still be told apart."""
    config = model.config
    if config.dense_rank or config.spatial_layers:
        return [[sensor] for sensor in range(config.sensors)]
    used = abs(link_matrix(model))
    clashes = sparse.csr_array(used.T @ used)
    colours = np.full(config.sensors, -1)
    for sensor in range(config.sensors):
        taken = colours[clashes.indices[clashes.indptr[sensor] : clashes.indptr[sensor + 1]]]
        colours[sensor] = np.setdiff1d(np.arange(len(taken) + 1), taken)[0]
    return [np.flatnonzero(colours == colour).tolist() for colour in range(colours.max() + 1)]


def outage_costs(
    model: BakedModel, backend: Backend, windows: LabelledWindows
) -> tuple[NDArray[np.float64], int]:
    """The rise in overall MAE without each sensor, and the number of windows behind it.

    NaN for the sensors that a very large dense model leaves no time for.
    """
    config, groups = model.config, _outage_groups(model)
    runs = max(1, int(_OUTAGE_OPERATIONS / config.operations()))
    groups, sample = groups[:runs], windows.thinned(max(1, runs // len(groups)))

    def absolute_errors(dead: list[int]) -> ErrorTotals:
        totals = ErrorTotals(config.horizon, config.locations)
        for values, last, labels in sample.batches():
            values[:, :, dead] = np.nan
            totals.add(backend.run(values, last), labels)
        return totals

    whole, reach = absolute_errors([]), sparse.csr_array(link_matrix(model).T != 0)
    costs = np.full(config.sensors, np.nan)
    for group in groups:
        rise = (absolute_errors(group).absolute - whole.absolute).sum(0) / max(whole.count.sum(), 1)
        costs[group] = reach[group] @ rise if len(group) > 1 else rise.sum()
    return costs, len(sample.ends)
