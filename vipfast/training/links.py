"""The links that the bridge may use in a round."""

import numpy as np
import torch
from torch import Tensor

from vipfast.model.bridge import Links
from vipfast.training.linear_probe import LinearProbe
from vipfast.training.survey import Survey


def graph_links(survey: Survey) -> Links:
    """Every entry of the normalised adjacency, for the dense bridge's graph term."""
    edges = survey.adjacency.tocoo()
    arrays = (edges.row.astype(np.int64), edges.col.astype(np.int64), edges.data, 0 * edges.data)
    return Links(*(torch.from_numpy(array).to(survey.device) for array in arrays))


def informative_links(survey: Survey, probe: LinearProbe, among: Tensor, count: int) -> Links:
    """Each location's `count` most telling places of `among`, weighted by a ridge regression."""
    sources, cross = probe.best_sources(among.cpu(), count)
    prior = torch.linalg.solve(probe.gram(sources), cross).flatten()
    locations = torch.arange(survey.locations).repeat_interleave(sources.shape[1])
    # Copies, because SciPy changes the flags of its index arrays and cannot do so on a tensor's.
    places = (locations.numpy().copy(), sources.flatten().numpy().copy())
    adjacency = torch.from_numpy(survey.adjacency[places])
    return Links(*(x.to(survey.device) for x in (locations, sources.flatten(), adjacency, prior)))
