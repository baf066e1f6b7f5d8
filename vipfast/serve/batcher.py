"""Running the windows of concurrent requests together.

Nothing waits for company: whatever arrives while one batch runs makes up the next.
"""

import asyncio
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import Floats
from vipfast.serve.metrics import Metrics
from vipfast.serve.served import Loaded


class _Job(NamedTuple):
    loaded: Loaded
    values: Floats
    last: NDArray[np.int64]
    result: asyncio.Future[Floats]


class Batcher:
    """A quick model runs on the event loop, and any other on a thread of its own."""

    def __init__(self, metrics: Metrics) -> None:
        self.metrics, self.thread = metrics, ThreadPoolExecutor(1, "vipfast-batches")
        self.quick: deque[_Job] = deque()
        self.slow: deque[_Job] = deque()

    def forecast(
        self, loaded: Loaded, values: Floats, last: NDArray[np.int64]
    ) -> asyncio.Future[Floats]:
        loop = asyncio.get_running_loop()
        job = _Job(loaded, values, last, loop.create_future())
        if len(values) <= loaded.quick_windows:
            self.quick.append(job)
            loop.call_soon(self._run_quick)  # after the other requests that have just come in
        else:
            self.slow.append(job)
            self.thread.submit(self._run_slow, loop)
        return job.result

    def _run_quick(self) -> None:
        if self.quick:
            loaded = self.quick[0].loaded
            jobs = _take(self.quick, min(loaded.quick_windows, loaded.batch_windows))
            _deliver(jobs, self._run(jobs))

    def _run_slow(self, loop: asyncio.AbstractEventLoop) -> None:
        if self.slow:
            jobs = _take(self.slow, self.slow[0].loaded.batch_windows)
            loop.call_soon_threadsafe(_deliver, jobs, self._run(jobs))

    def _run(self, jobs: list[_Job]) -> Floats | Exception:
        loaded, values, last, _ = jobs[0]
        try:
            if len(jobs) > 1:
                values = np.concatenate([job.values for job in jobs])
                last = np.concatenate([job.last for job in jobs])
            self.metrics.batches.observe(len(values))
            self.metrics.count_readings(values, loaded.health)
            return loaded.backend.run(values, last)
        except Exception as error:  # or its requests would wait for ever
            return error


def _take(waiting: deque[_Job], most_windows: int) -> list[_Job]:
    """The first job, and as many after it as fit and are for the same version of the model."""
    jobs = [waiting.popleft()]
    windows = len(jobs[0].values)
    while waiting and waiting[0].loaded is jobs[0].loaded:
        if (windows := windows + len(waiting[0].values)) > most_windows:
            break
        jobs.append(waiting.popleft())
    return jobs


def _deliver(jobs: list[_Job], outcome: Floats | Exception) -> None:
    start = 0
    for job in jobs:
        part = slice(start, start := start + len(job.values))
        if job.result.cancelled():
            continue
        if isinstance(outcome, Exception):
            job.result.set_exception(outcome)
        else:
            job.result.set_result(outcome[part])
