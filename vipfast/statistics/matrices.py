"""A baked model's links and graph as SciPy matrices."""

from scipy import sparse

from vipfast.baked.model import BakedModel


def link_matrix(model: BakedModel) -> sparse.csr_array:
    """(n, m): the weight of each sensor in each location's bridge."""
    arrays, config = model.arrays, model.config
    parts = (arrays[name].copy() for name in ("link_weights", "link_sensors", "link_offsets"))
    links = sparse.csr_array(tuple(parts), shape=(config.locations, config.sensors))
    links.sum_duplicates()
    return links


def stored_graph(model: BakedModel) -> sparse.csr_array | None:
    """(places, places): the survey's graph, if it had one."""
    if "graph_edges" not in model.arrays:
        return None
    n, arrays = model.config.places, model.arrays
    half = sparse.coo_array((arrays["graph_weights"], arrays["graph_edges"].T), shape=(n, n))
    return sparse.csr_array(half + half.T)
