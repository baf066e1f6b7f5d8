"""Running PyTorch on a host that it shares with others.

OpenMP's threads spin for some milliseconds when they wait for each other. On idle cores that is
the fastest way. Beside a busy process, one spins away the time that the other needs to finish.

GNU OpenMP reads its wait policy once, as it loads. But it also stops spinning whenever it manages
more threads than there are cores (see GOMP_SPINCOUNT in its manual). So while the cores are
crowded, we hold a team of idle threads. The working threads stay as many, and so results stay the
same bit for bit.
"""

import ctypes
import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import torch
from threadpoolctl import ThreadpoolController

from vipfast.host.cores import thread_count, threads_in_environment, usable_cores, visible_cores
from vipfast.host.crowding import crowded

_LOOK_SECONDS = 0.25
_LINGER_SECONDS = 2.0  # so that one watch spans a run of short calls
_USERS_POLICY = ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT")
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
    previous = torch.get_num_threads()
    if previous != count:
        torch.set_num_threads(count)
    try:
        with _watch.over(count):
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
def _gnu_openmp() -> ctypes.CDLL | None:
    """The copy that PyTorch uses. Other packages may bring their own."""
    found = ThreadpoolController().select(prefix="libgomp").lib_controllers
    bundled = [each for each in found if each.filepath.startswith(str(Path(torch.__file__).parent))]
    return (bundled or found)[0].dynlib if found else None


def openmp_entry() -> int:
    """The address of GOMP_parallel, by which our kernels can run on PyTorch's threads. Or 0."""
    openmp = _gnu_openmp()
    return (ctypes.cast(openmp.GOMP_parallel, ctypes.c_void_p).value or 0) if openmp else 0


def _hold_idle_team(openmp: ctypes.CDLL, release: threading.Event) -> None:
    """A team lasts as long as the thread that started it."""
    openmp.GOMP_parallel(openmp.omp_get_thread_num, None, len(visible_cores()) + 1, 0)
    release.wait()


class _Watch:
    """One thread for the whole process, which lives while PyTorch works for us."""

    def __init__(self) -> None:
        self.jobs: list[int] = []  # the threads of each
        self.last_job = (0, 0.0)  # its threads, and when it ended
        self.thread: threading.Thread | None = None

    @contextmanager
    def over(self, threads: int) -> Iterator[None]:
        if threads == 1 or any(name in os.environ for name in _USERS_POLICY) or not _gnu_openmp():
            yield
            return
        self.jobs.append(threads)
        try:
            if not (self.thread and self.thread.is_alive()):
                self.thread = threading.Thread(target=self._run, name="vipfast watch", daemon=True)
                self.thread.start()
            yield
        finally:
            self.last_job = threads, time.monotonic()
            self.jobs.remove(threads)

    def _wanted_threads(self) -> int:
        threads, ended = self.last_job
        return sum(self.jobs) or threads * (time.monotonic() < ended + _LINGER_SECONDS)

    def _run(self) -> None:
        release = threading.Event()
        release.set()
        while threads := self._wanted_threads():
            if not crowded(threads, _LOOK_SECONDS):
                release.set()
            elif release.is_set():
                release = threading.Event()
                arguments = _gnu_openmp(), release
                threading.Thread(target=_hold_idle_team, args=arguments, daemon=True).start()
        release.set()


_watch = _Watch()
