"""Parameters and bytes, counted from a model's real shapes."""

from vipfast.backends.random_model import ARCHITECTURES
from vipfast.baked.model import BakedModel
from vipfast.baked.schema import forecast_arrays

# Of these a window reads only a few rows, or none.
_HARDLY_READ = ("profile_basis", "profile_level", "time_of_day", "weekday")


def bytes_moved(model: BakedModel, batch: int) -> int:
    """The least for one call: every table read once, the readings, and the forecast."""
    config = model.config
    unread = {*_HARDLY_READ, *(() if config.seasonal else ("profile_weights",))}
    tables = sum(model.arrays[name].nbytes for name in forecast_arrays(config).keys() - unread)
    window = config.history * config.sensors + config.horizon * config.locations
    return tables + 4 * batch * window


def parameters(model: BakedModel) -> dict[str, int]:
    """By the paper's accounting: embeddings, the bridge as a stored matrix, and the rest."""
    import torch

    from vipfast.model.network import BY_LOCATION, Network, Scaling

    config = model.config
    with torch.device("meta"):
        scaling = Scaling(*torch.empty(4, config.locations))
        architecture = ARCHITECTURES[model.training.preset or ""]
        sizes_in_time = config.history, config.horizon, config.slots_per_day
        network = Network(architecture, scaling, *sizes_in_time)
    sizes = {name: parameter.numel() for name, parameter in network.named_parameters()}
    embeddings = sizes.pop("location")
    for name in (*BY_LOCATION, "bridge.correction"):  # counted with the bridge
        sizes.pop(name, None)
    stored = [name for name, array in forecast_arrays(config).items() if array.below is None]
    pruned = config.layers * 2 * (config.width - config.key_width) * (config.width + 1)
    return {
        "embeddings": embeddings,
        "bridge": config.sensors * config.locations if config.dense_rank else config.links,
        "constant": sum(sizes.values()) - pruned,
        "stored": sum(model.arrays[name].size for name in stored),
    }
