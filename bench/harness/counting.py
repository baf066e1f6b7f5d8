"""Arithmetic and parameters, counted from models' real shapes, and the machine's peak."""

import time
from concurrent.futures import ThreadPoolExecutor

from vipfast import _native
from vipfast.runtime.baked import INDEX_ARRAYS, BakedModel, Config
from vipfast.runtime.random_model import ARCHITECTURES

_PEAK_ROUNDS = 8
_PEAK_ITERATIONS = 20_000_000  # about a tenth of a second


def operations(config: Config) -> int:
    """Multiplies and adds in one window's matrix products. Padding, exp and norms count nothing."""
    n, m, steps, q = config.locations, config.sensors, config.history, config.width
    keys, width = config.key_width, config.head_width
    per_token = config.layers * q * (2 * keys + 2 * q + 2 * config.feed_forward) + q * width
    per_token += (keys + q) * (config.temporal_layers * steps + config.spatial_layers * m)
    per_location = width * (config.context_width + width + config.horizon)
    if config.seasonal:
        per_token += config.profile_rank
        per_location += config.profile_rank * (config.horizon + 1)
    if config.dense_rank:
        per_location += m * (config.dense_rank + width)
    return 2 * (m * steps * per_token + n * per_location + config.links * width)


def peak_flops(threads: int) -> float:
    """The best rate of fused multiply-adds on registers, with every thread busy."""
    isa, rates = _native.instruction_sets()[0], []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(_PEAK_ROUNDS):
            start = time.perf_counter()
            done = sum(
                pool.map(_native.multiply_add_loop, [isa] * threads, [_PEAK_ITERATIONS] * threads)
            )
            rates.append(done / (time.perf_counter() - start))
    return max(rates)


def parameters(model: BakedModel) -> dict[str, int]:
    """By the paper's accounting: embeddings, the bridge as a stored matrix, and the rest."""
    import torch

    from vipfast.model.network import Network, Scaling

    config = model.config
    with torch.device("meta"):
        scaling = Scaling(*torch.empty(3, config.locations))
        architecture = ARCHITECTURES[model.training["preset"]]
        network = Network(
            architecture, scaling, config.history, config.horizon, config.slots_per_day
        )
    sizes = {name: parameter.numel() for name, parameter in network.named_parameters()}
    embeddings = sizes.pop("location")
    del sizes["b_hat"], sizes["bridge.correction"]  # both are part of the bridge's weights
    pruned = config.layers * 2 * (config.width - config.key_width) * (config.width + 1)
    return {
        "embeddings": embeddings,
        "bridge": config.sensors * config.locations if config.dense_rank else config.links,
        "constant": sum(sizes.values()) - pruned,
        "stored": sum(
            model.arrays[name].size for name in config.shapes() if name not in INDEX_ARRAYS
        ),
    }
