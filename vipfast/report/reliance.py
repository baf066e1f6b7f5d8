"""Which sensors each location relies on, and what losing each sensor costs."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtr

from vipfast.backends.base import Backend
from vipfast.baked.model import BakedModel
from vipfast.forecast.evaluation import LabelledWindows
from vipfast.forecast.metrics import ErrorTotals
from vipfast.statistics.matrices import link_matrix

_SHOWN = 4
_BLOCK_ELEMENTS = 1 << 22
_OUTAGE_OPERATIONS = 1e12  # over all the outages that are tried
_FEWEST_WINDOWS = 32  # to judge an outage on


def strongest_links(model: BakedModel) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """(n, a few) sensors with the most weight in each location's bridge, and their shares of it."""
    links, factors = link_matrix(model), model.at_locations("bridge_factors")
    sensor_factors = model.arrays["bridge_factors"][model.arrays["sensors"]]
    n, m = links.shape
    sensors, shares = np.zeros((n, min(_SHOWN, m)), np.int64), np.zeros((n, min(_SHOWN, m)))
    size = max(1, _BLOCK_ELEMENTS // m)
    for start in range(0, n, size):
        block = links[start : start + size]
        if model.config.dense_rank:
            similarity = factors[start : start + size] @ sensor_factors.T
            block = sparse.csr_array(block + similarity * ndtr(similarity))
        weights = np.abs(block.data)
        rows = np.repeat(np.arange(block.shape[0]), np.diff(block.indptr))
        order = np.lexsort((-weights, rows))
        rank = np.arange(len(rows)) - block.indptr[rows]
        top, rows, rank = (x[rank < sensors.shape[1]] for x in (order, rows, rank))
        sensors[start + rows, rank] = block.indices[top]
        shares[start + rows, rank] = weights[top] / np.maximum(abs(block).sum(axis=1), 1e-30)[rows]
    return sensors, shares


def _reach(model: BakedModel) -> sparse.csr_array:
    """(n, m): 1 where a location reads a sensor, along a link or as its own."""
    (sensors, sensed), links = model.sensed, abs(link_matrix(model))
    if model.config.own_path:
        links = links + sparse.csr_array((np.ones(len(sensors)), (sensed, sensors)), links.shape)
    return sparse.csr_array(links != 0, dtype=np.float64)


def _outage_groups(model: BakedModel, runs: int) -> list[list[int]]:
    """Sensors that share no location can fail in one run, and still be told apart.

    The network term reaches every location, so with it that is only nearly true. It is taken as
    true when there are too many sensors to try alone, each of them a small part of that term.
    """
    config = model.config
    few = config.sensors * _FEWEST_WINDOWS <= runs
    if config.dense_rank or config.spatial_layers or (config.network_term and few):
        return [[sensor] for sensor in range(config.sensors)]
    used = _reach(model)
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
    config = model.config
    runs = max(1, int(_OUTAGE_OPERATIONS / config.operations()))
    groups = _outage_groups(model, runs)
    groups, sample = groups[:runs], windows.thinned(max(1, runs // len(groups)))

    def absolute_errors(dead: list[int]) -> ErrorTotals:
        totals = ErrorTotals(config.horizon, config.locations)
        for values, last, labels in sample.batches():
            values[:, :, dead] = np.nan
            totals.add(backend.run(values, last), labels)
        return totals

    whole, reach = absolute_errors([]), sparse.csr_array(_reach(model).T)
    costs = np.full(config.sensors, np.nan)
    for group in groups:
        rise = (absolute_errors(group).absolute - whole.absolute).sum(0) / max(whole.count.sum(), 1)
        costs[group] = reach[group] @ rise if len(group) > 1 else rise.sum()
    return costs, len(sample.ends)
