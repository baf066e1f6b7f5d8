"""The links that the bridge may use in a stage."""

import numpy as np
import torch
from torch import Tensor

from vipfast.model.bridge import Links
from vipfast.selection.selector import Selector
from vipfast.statistics.survey import Survey
from vipfast.training.guide import Guide
from vipfast.training.ranks import Ranks
from vipfast.training.settings import Settings

# Links beyond `neighbours` that a location lists while pruning, to stand in for any whose sensors
# a step masks. A round masks a tenth of the sensors by default, so about one link of 8.
_SPARE_LINKS = 4


def round_links(selector: Selector, sensors: Tensor, settings: Settings, ranks: Ranks) -> Links:
    """From the first shortlist, since a new search each round would cost more than the round."""
    if not settings.neighbours:
        return _graph_links(selector.survey, ranks)
    shortlist = selector.shortlist.among(sensors.cpu(), settings.neighbours + _SPARE_LINKS)
    sources, weights = shortlist.sources, shortlist.coefficients()
    return _informative_links(selector.survey, sources, weights, ranks, final=False)


def final_links(guide: Guide, settings: Settings, ranks: Ranks) -> Links:
    if not settings.neighbours:
        return _graph_links(guide.survey, ranks)
    return _informative_links(guide.survey, *guide.links(settings.neighbours), ranks, final=True)


def _graph_links(survey: Survey, ranks: Ranks) -> Links:
    """Every entry of the normalised adjacency, for the dense bridge's graph term."""
    edges = survey.adjacency.tocoo()
    arrays = (edges.row.astype(np.int64), edges.col.astype(np.int64), edges.data, 0 * edges.data)
    return Links(*(torch.from_numpy(array).to(ranks.device) for array in arrays))


def _informative_links(
    survey: Survey, sources: Tensor, weights: Tensor, ranks: Ranks, final: bool
) -> Links:
    """From each location's (n, k) places, and their weights in a ridge regression."""
    locations = torch.arange(survey.locations).repeat_interleave(sources.shape[1])
    sources = sources.flatten()
    # Copies, because SciPy changes the flags of its index arrays and cannot do so on a tensor's.
    adjacency = torch.from_numpy(survey.adjacency[locations.numpy().copy(), sources.numpy().copy()])
    parts = locations, sources, adjacency, weights.flatten()
    return Links(*map(ranks.agree, parts), final=final)
