"""The two things that can bind a forecast on this machine: arithmetic, and reading memory."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from harness.forcing import instruction_set
from vipfast import _native

BEYOND_ANY_CACHE = 1 << 30  # bytes
_ROUNDS = 8
_ITERATIONS, _BYTES_READ = 20_000_000, 1 << 30  # each takes a thread about a tenth of a second
_FEWEST_BYTES = 1 << 17  # for a thread; on less, NumPy's own overhead would be measured


def _best_rate(work: Callable[[int], float], threads: int) -> float:
    """`work` takes a thread's number, and returns how much it did."""
    rates = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(_ROUNDS):
            start = time.perf_counter()
            done = sum(pool.map(work, range(threads)))
            rates.append(done / (time.perf_counter() - start))
    return max(rates)


def peak_flops(threads: int) -> float:
    """Fused multiply-adds on registers, with every thread busy."""
    return _best_rate(lambda _: _native.multiply_add_loop(instruction_set(), _ITERATIONS), threads)


def bandwidth(size: int, threads: int) -> float:
    """Bytes a second, as the threads read `size` bytes over and over, from cache if they fit."""
    shares = np.ones((threads, max(size // threads, _FEWEST_BYTES) // 4), np.int32)

    def read(thread: int) -> float:
        share = shares[thread]
        repeated = np.broadcast_to(share, (-(-_BYTES_READ // share.nbytes), len(share)))
        repeated.max(axis=1)
        return repeated.nbytes

    return _best_rate(read, threads)
