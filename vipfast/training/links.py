"""The links that the bridge may use in a stage."""

import numpy as np
import torch

from vipfast.model.bridge import Links
from vipfast.training.selection.regression import Shortlist
from vipfast.training.training_set import TrainingSet


def graph_links(training_set: TrainingSet) -> Links:
    """Every entry of the normalised adjacency, for the dense bridge's graph term."""
    edges = training_set.adjacency.tocoo()
    arrays = (edges.row.astype(np.int64), edges.col.astype(np.int64), edges.data, 0 * edges.data)
    return Links(*(torch.from_numpy(array).to(training_set.device) for array in arrays))


def informative_links(training_set: TrainingSet, shortlist: Shortlist) -> Links:
    """Each location's shortlist, weighted by a ridge regression."""
    sources = shortlist.sources.flatten()
    locations = torch.arange(training_set.locations).repeat_interleave(shortlist.sources.shape[1])
    # Copies, because SciPy changes the flags of its index arrays and cannot do so on a tensor's.
    adjacency = torch.from_numpy(
        training_set.adjacency[locations.numpy().copy(), sources.numpy().copy()]
    )
    parts = locations, sources, adjacency, shortlist.coefficients().flatten()
    return Links(*(part.to(training_set.device) for part in parts))
