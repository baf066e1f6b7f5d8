"""PyTorch's threads: how many it gets for our work, and the way onto them for our own kernels."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import torch
from threadpoolctl import ThreadpoolController

from vipfast.host.cores import (
    is_forked_from_torch,
    thread_count,
    threads_in_environment,
    usable_cores,
    visible_cores,
)

_USERS_COUNTS = ("MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def default_torch_threads() -> int:
    """PyTorch's count, cut to a CPU quota unless the user chose it.

    PyTorch starts with all cores, or with half of them if they have two hardware threads each.
    """
    count, cores = torch.get_num_threads(), len(visible_cores())
    untouched = {share for total in (cores, os.cpu_count() or 1) for share in (total, total // 2)}
    if threads_in_environment() or "MKL_NUM_THREADS" in os.environ or count not in untouched:
        return count
    return min(count, usable_cores())


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """The thread count belongs to the host program, so it is put back."""
    previous, count = torch.get_num_threads(), 1 if is_forked_from_torch() else count
    if previous != count:
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if previous != count:
            torch.set_num_threads(previous)


@contextmanager
def fair_share() -> Iterator[None]:
    """For a long job in PyTorch and NumPy."""
    with ExitStack() as stack:
        most = thread_count(None)
        if most < len(visible_cores()) and not any(name in os.environ for name in _USERS_COUNTS):
            pools = ThreadpoolController().select(user_api="blas")
            if any(pool["num_threads"] > most for pool in pools.info()):
                stack.enter_context(pools.limit(limits=most))
        stack.enter_context(torch_threads(default_torch_threads()))
        yield


@cache
def openmp_entry() -> int:
    """Return the address of GOMP_parallel, by which our kernels run on PyTorch's threads, or 0."""
    found = ThreadpoolController().select(prefix="libgomp").lib_controllers
    if not found:
        return 0
    # Other packages may bring a copy of their own.
    bundled = [each for each in found if each.filepath.startswith(str(Path(torch.__file__).parent))]
    return ctypes.cast((bundled or found)[0].dynlib.GOMP_parallel, ctypes.c_void_p).value or 0
