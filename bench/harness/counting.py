"""Parameters, counted from a model's real shapes, and the machine's arithmetic peak."""

import time
from concurrent.futures import ThreadPoolExecutor

from vipfast import _native
from vipfast.backends.random_model import ARCHITECTURES
from vipfast.baked.model import BakedModel
from vipfast.baked.schema import forecast_arrays

_PEAK_ROUNDS = 8
_PEAK_ITERATIONS = 20_000_000  # about a tenth of a second


def peak_flops(threads: int) -> float:
    """The best rate of fused multiply-adds on registers, with every thread busy."""
    isa, rates = _native.instruction_sets()[0], []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(_PEAK_ROUNDS):
            start = time.perf_counter()
            loops = pool.map(
                _native.multiply_add_loop, [isa] * threads, [_PEAK_ITERATIONS] * threads
            )
            done = sum(loops)
            rates.append(done / (time.perf_counter() - start))
    return max(rates)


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
