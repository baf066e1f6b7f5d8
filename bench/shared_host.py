"""Times `fit`, `plan` and each CPU backend on an idle machine, and then beside busy processes."""

import argparse
import multiprocessing
import os
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from unittest import mock

import vipfast
from vipfast.backends import open_backend
from vipfast.backends.base import Options
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.data.synthetic import road_network
from vipfast.host.cores import thread_count, usable_cores

_LOCATIONS, _FORECAST_LOCATIONS, _FORECAST_SECONDS = 170, 10_000, 2.0
_SHORT_FIT = {"round_epochs": 0, "final_epochs": 1, "most_steps": 60}  # and as many in the refit
# The last names GNU OpenMP's own default, and vipfast leaves a policy of the user's alone.
SETUPS = {
    "one thread": {"OMP_NUM_THREADS": "1"},
    "default": {},
    "OpenMP spins": {"GOMP_SPINCOUNT": "300000"},
}


def _seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def _fit() -> float:
    fit = partial(vipfast.fit, progress=False)
    fit(road_network(10, 3), 9, settings=_SHORT_FIT | {"most_steps": 1})  # loads the libraries
    return _seconds(partial(fit, road_network(_LOCATIONS), settings=_SHORT_FIT))


def _plan() -> float:
    plan = partial(vipfast.plan, progress=False)
    plan(road_network(10, 3), [2])
    return _seconds(partial(plan, road_network(_LOCATIONS)))


def _forecast(backend: str) -> float:
    """The mean call, since a median would hide the stalls."""
    model = random_model("compact", _FORECAST_LOCATIONS)
    options = Options(thread_count(None), "cpu", threads_by_default=True)
    forecaster = vipfast.Forecaster(model, open_backend(backend, model, options))
    call = partial(forecaster.run, *random_inputs(model.config, 1))
    call()
    times = [_seconds(call)]
    while sum(times) < _FORECAST_SECONDS:
        times.append(_seconds(call))
    return statistics.mean(times)


JOBS: dict[str, Callable[[], float]] = {"fit": _fit, "plan": _plan} | {
    backend: partial(_forecast, backend) for backend in ("native", "onnx", "torch")
}


def in_a_new_process(job: Callable[[], float], environment: dict[str, str]) -> float:
    """Libraries read their thread settings once, as they load."""
    with (
        mock.patch.dict(os.environ, environment),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(job).result()


@contextmanager
def busy_processes(count: int) -> Iterator[None]:
    until_orphaned = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(100_000))"
    started = [subprocess.Popen([sys.executable, "-c", until_orphaned]) for _ in range(count)]
    try:
        yield
    finally:
        for process in started:
            process.kill()
            process.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(JOBS), default=list(JOBS))
    parser.add_argument("--busy", type=int, default=max(usable_cores() // 2, 1))
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    print("| Job | Busy processes | One thread, ms | Default, over that | If OpenMP spins |")
    print("|---" + "|--:" * 4 + "|")
    for name in arguments.only:
        for busy in (0, arguments.busy):
            times = defaultdict(list)
            with busy_processes(busy):
                for setup in list(SETUPS) * arguments.rounds:
                    if setup != "OpenMP spins" or name not in ("native", "onnx"):
                        times[setup].append(in_a_new_process(JOBS[name], SETUPS[setup]))
            alone, *others = map(statistics.median, times.values())
            ratios = " | ".join([*(f"{seconds / alone:.2f}" for seconds in others), ""][:2])
            print(f"| {name} | {busy} | {1000 * alone:,.1f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
