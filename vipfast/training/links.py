"""The links that the bridge may use in a stage."""

import numpy as np
import torch
from torch import Tensor

from vipfast.model.bridge import Links
from vipfast.training.ranks import Ranks
from vipfast.training.selection.regression import LaggedRegression
from vipfast.training.selection.selector import Selector
from vipfast.training.selection.shortlist import Shortlist
from vipfast.training.settings import Settings
from vipfast.training.training_set import TrainingSet

# Links beyond `neighbours` that a location lists while pruning, to stand in for any whose sensors
# a step masks. A round masks a tenth of the sensors by default, so about one link of 8.
_SPARE_LINKS = 4


def round_links(selector: Selector, sensors: Tensor, settings: Settings, ranks: Ranks) -> Links:
    """From the first shortlist, since a new search each round would cost more than the round."""
    if not settings.neighbours:
        return _graph_links(selector.training_set)
    shortlist = selector.shortlist.among(sensors.cpu(), settings.neighbours + _SPARE_LINKS)
    return _informative_links(selector.training_set, shortlist, ranks, final=False)


def final_links(
    training_set: TrainingSet, sensors: Tensor, settings: Settings, ranks: Ranks
) -> Links:
    if not settings.neighbours:
        return _graph_links(training_set)
    regression = LaggedRegression(training_set, training_set.train_windows)
    shortlist = regression.shortlist(sensors.cpu(), settings.neighbours)
    return _informative_links(training_set, shortlist, ranks, final=True)


def _graph_links(training_set: TrainingSet) -> Links:
    """Every entry of the normalised adjacency, for the dense bridge's graph term."""
    edges = training_set.adjacency.tocoo()
    arrays = (edges.row.astype(np.int64), edges.col.astype(np.int64), edges.data, 0 * edges.data)
    return Links(*(torch.from_numpy(array).to(training_set.device) for array in arrays))


def _informative_links(
    training_set: TrainingSet, shortlist: Shortlist, ranks: Ranks, final: bool
) -> Links:
    """Each location's shortlist, weighted by a ridge regression."""
    sources = shortlist.sources.flatten()
    locations = torch.arange(training_set.locations).repeat_interleave(shortlist.sources.shape[1])
    # Copies, because SciPy changes the flags of its index arrays and cannot do so on a tensor's.
    adjacency = torch.from_numpy(
        training_set.adjacency[locations.numpy().copy(), sources.numpy().copy()]
    )
    parts = locations, sources, adjacency, shortlist.coefficients().flatten()
    return Links(*map(ranks.agree, parts), final=final)
