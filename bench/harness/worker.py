"""One contender in a process of its own, frozen whenever it is not its turn.

Freezing keeps a runtime's spinning threads from slowing the next, and a separate process lets one
run out of time or memory without ending the benchmark.
"""

import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from tqdm import tqdm

from harness.calls import CpuCalls, GpuCalls
from harness.contenders import Contender
from vipfast import VipfastError

_MEMORY_SHARE = 0.5  # of the machine's, for one contender
_POLL_SECONDS = 0.25


class Failure(Exception):
    """Its text goes in the table in place of a time."""


def _memory(field: str, process: int) -> int | None:
    """Return a field of the process's status in bytes, or None if this is not Linux."""
    with suppress(OSError, IndexError):
        status = Path(f"/proc/{process}/status").read_text()
        return 1024 * int(status.split(f"{field}:")[1].split()[0])
    return None


def _serve(contender: Contender, connection: Connection) -> None:
    for sent_by_a_terminal in (signal.SIGINT, signal.SIGHUP):  # the parent ends this process
        signal.signal(sent_by_a_terminal, signal.SIG_IGN)
    tqdm.set_lock(threading.RLock())  # its default lock would outlive a killed process
    calls = (GpuCalls if contender.device == "cuda" else CpuCalls)(contender)
    with suppress(EOFError):
        while True:
            method, arguments = connection.recv()
            try:
                connection.send(getattr(calls, method)(*arguments))
            except Exception as error:
                connection.send(_failure_of(error))


def _failure_of(error: Exception) -> Failure:
    text = " ".join(str(error).split())
    if isinstance(error, MemoryError) or "alloc" in text.lower():
        return Failure("out of memory")
    if isinstance(error, VipfastError):
        return Failure(f"unavailable: {text[:500]}")
    traceback.print_exception(error)
    return Failure(f"failed: {type(error).__name__}: {text[:200]}")


class Worker:
    """The parent's end. `threads` overrides those of each job."""

    def __init__(self, contender: Contender, threads: int | None = None) -> None:
        self.contender, self.threads = contender, threads
        self.process: Any = None

    def start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(self.contender, theirs))
        self.process.start()
        theirs.close()

    def send(self, method: str, *arguments: Any) -> None:
        """Wake the process, and have it call that method of its `CpuCalls` or `GpuCalls`."""
        if self.process is None:
            self.start()
        self.sent_at = time.monotonic()
        with suppress(ProcessLookupError, ConnectionError):  # `receive` reports a dead process
            os.kill(self.process.pid, signal.SIGCONT)
            self.connection.send((method, arguments))

    def receive(self, limit: float) -> Any:
        """Wait for the answer until `limit` seconds after `send`, and freeze the process."""
        deadline = self.sent_at + limit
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

    def peak_memory(self) -> int | None:
        return _memory("VmHWM", self.process.pid)

    def stop(self) -> int | None:
        process, self.process = self.process, None
        if process is None:
            return None
        process.kill()
        process.join()
        return process.exitcode


@contextmanager
def workers_for(contenders: Iterable[Contender], threads: int) -> Iterator[list[Worker]]:
    """Give each contender a worker, and each rival on the CPU a second with one thread."""
    workers = []
    for contender in contenders:
        workers.append(Worker(contender))
        if contender.is_rival and contender.device == "cpu" and threads > 1:
            workers.append(Worker(contender, threads=1))
    with ExitStack() as stack:
        for worker in workers:
            stack.callback(worker.stop)
        yield workers
