"""One contender in a process of its own, frozen whenever it is not its turn.

Freezing keeps a runtime's spinning threads from slowing the next, and a separate process lets one
run out of time or memory without ending the benchmark.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from harness.contenders import Contender, Job
from vipfast import VipfastError
from vipfast.backends.random_model import random_inputs
from vipfast.baked.trial_inputs import trial_inputs

_MEMORY_SHARE = 0.5  # of the machine's, for one contender
_POLL_SECONDS = 0.25


class Failure(Exception):
    """Its text goes in the table in place of a time."""


def _memory(field: str, process: int | str = "self") -> int | None:
    """Bytes, on Linux."""
    with suppress(OSError, IndexError):
        status = Path(f"/proc/{process}/status").read_text()
        return 1024 * int(status.split(f"{field}:")[1].split()[0])
    return None


def _compile_seconds() -> float:
    """All the time that `torch.compile` has spent compiling in this process."""
    dynamo = sys.modules.get("torch._dynamo.utils")
    return dynamo.calculate_time_spent().get("total_wall_time", 0.0) if dynamo else 0.0


class _Session:
    """The part that lives in the worker."""

    def __init__(self, contender: Contender) -> None:
        self.contender = contender

    def load(self, job: Job) -> float:
        vars(self).pop("model", None)
        start = time.perf_counter()
        self.model = self.contender.open(job)
        seconds = time.perf_counter() - start
        baked = self.model._model
        if baked.training.random_weights:
            self.values, self.last = random_inputs(baked.config, job.batch)
        else:
            self.values, last = trial_inputs(baked, job.batch)
            self.last = last.view("datetime64[s]")
        self.step = np.timedelta64(baked.config.step_seconds, "s")
        return seconds

    def first_run(self) -> tuple[float, Any]:
        start = time.perf_counter() - _compile_seconds()
        forecast = self.model.run(self.values, self.last)
        return time.perf_counter() - _compile_seconds() - start, forecast

    def time_for(self, seconds: float) -> list[float]:
        times: list[float] = []
        run, values = self.model.run, self.values
        now = time.perf_counter()
        deadline = now + seconds
        while not times or now < deadline:
            last = self.last = self.last + self.step  # as in service, where no time comes twice
            start = time.perf_counter()
            run(values, last)
            now = time.perf_counter()
            times.append(now - start)
        return times

    def peak_memory(self) -> int | None:
        return _memory("VmHWM")


def _serve(contender: Contender, connection: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends this process
    tqdm.set_lock(threading.RLock())  # its default lock would outlive a killed process
    session = _Session(contender)
    with suppress(EOFError):
        while True:
            method, arguments = connection.recv()
            try:
                connection.send(getattr(session, method)(*arguments))
            except Exception as error:
                text = " ".join(str(error).split())
                if isinstance(error, MemoryError) or "alloc" in text.lower():
                    connection.send(Failure("out of memory"))
                else:
                    kind = "unavailable" if isinstance(error, VipfastError) else "failed"
                    connection.send(Failure(f"{kind}: {text[:200]}"))


class Worker:
    def __init__(self, contender: Contender) -> None:
        self.contender = contender
        self.process: Any = None

    def send(self, method: str, *arguments: Any) -> None:
        if self.process is None:
            context = multiprocessing.get_context("spawn")
            self.connection, theirs = context.Pipe()
            self.process = context.Process(target=_serve, args=(self.contender, theirs))
            self.process.start()
            theirs.close()
        os.kill(self.process.pid, signal.SIGCONT)
        self.connection.send((method, arguments))

    def receive(self, limit: float) -> Any:
        deadline = time.monotonic() + limit
        most_memory = _MEMORY_SHARE * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        try:
            while not self.connection.poll(_POLL_SECONDS):
                if time.monotonic() > deadline:
                    raise Failure("out of time")
                if (_memory("VmRSS", self.process.pid) or 0) > most_memory:
                    raise Failure("out of memory")
            answer = self.connection.recv()
            if isinstance(answer, Failure):
                raise answer
        except (EOFError, ConnectionError):
            killed = self.stop() == -signal.SIGKILL
            raise Failure("out of memory" if killed else "failed: the process died") from None
        except Failure:
            self.stop()
            raise
        os.kill(self.process.pid, signal.SIGSTOP)
        return answer

    def ask(self, limit: float, method: str, *arguments: Any) -> Any:
        self.send(method, *arguments)
        return self.receive(limit)

    def stop(self) -> int | None:
        process, self.process = self.process, None
        if process is None:
            return None
        process.kill()
        process.join()
        return process.exitcode
