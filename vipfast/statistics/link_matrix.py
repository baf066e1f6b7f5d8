"""A baked model's links as a SciPy matrix."""

from scipy import sparse

from vipfast.baked.model import BakedModel


def link_matrix(model: BakedModel) -> sparse.csr_array:
    """(n, m): the weight of each sensor in each location's bridge."""
    arrays, config = model.arrays, model.config
    parts = (arrays[name].copy() for name in ("link_weights", "link_sensors", "link_offsets"))
    links = sparse.csr_array(tuple(parts), shape=(config.locations, config.sensors))
    links.sum_duplicates()
    return links
