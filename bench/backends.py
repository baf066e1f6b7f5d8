"""Time `native` beside `torch` on a model file, or on a random `paper` model."""

import argparse
import statistics
import time

import numpy as np

from vipfast import Forecaster
from vipfast.runtime.backends import open_backend, thread_count
from vipfast.runtime.backends.base import Options
from vipfast.runtime.modelfile import load_model
from vipfast.runtime.random_model import random_inputs, random_model


def median_seconds(model: Forecaster, inputs: tuple[object, object]) -> float:
    times: list[float] = []
    while len(times) < 5 or sum(times) < 1:
        start = time.perf_counter()
        model.run(*inputs)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", help="default: the paper shape at n = 10,000")
    path = parser.parse_args().model
    model = load_model(path) if path else random_model("paper", 10_000)
    inputs, options = random_inputs(model.config, 1), Options(thread_count(None))
    ours, peer = (Forecaster(model, open_backend(n, model, options)) for n in ("native", "torch"))
    error = np.abs(ours.run(*inputs) - peer.run(*inputs)).max() / model.deviation
    fast, slow = median_seconds(ours, inputs), median_seconds(peer, inputs)
    print(f"native {fast * 1e3:.3f} ms, torch {slow * 1e3:.3f} ms: {slow / fast:.1f} times faster")
    print(f"largest difference: {error:.1e} standard deviations")


if __name__ == "__main__":
    main()
