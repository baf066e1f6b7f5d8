"""Timing every contender on one model: load, warm up and check, then interleaved rounds."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from harness.contenders import Contender, Job, Route
from harness.worker import Failure, Worker
from vipfast.backends.self_check import TOLERANCE

Results = dict[str, dict[str, Any]]  # by contender
Say = Callable[[str], None]
_ROUNDS = 5
_ROUND_SECONDS = 0.1
_SECONDS_EACH = 3.0  # a slow contender gets fewer rounds, and always one
_SLOW = 5.0  # seconds a call


@dataclass(frozen=True)
class Limits:
    """Seconds for one call, and for a load. A first call may also compile."""

    peer: float = 240.0
    context: float = 5.0
    load: float = 240.0

    def for_call(self, contender: Contender) -> float:
        return self.peer if contender.role == "ours" or contender.is_rival else self.context


@dataclass(eq=False)
class Entry:
    """One worker's part in one race."""

    worker: Worker
    job: Job
    failure: str | None = None
    load_seconds: float = 0.0
    first_seconds: float = 0.0
    difference: float | None = None
    peak_bytes: int | None = None
    times: list[float] = field(default_factory=list)
    cold: bool = False  # only its first call was timed

    @property
    def contender(self) -> Contender:
        return self.worker.contender

    @property
    def median(self) -> float:
        return math.inf if self.failure else float(np.median(self.times))

    def summary(self) -> dict[str, Any]:
        if self.failure:
            return self.contender.facts() | {"failure": self.failure}
        low, median, high = np.percentile(self.times, [10, 50, 90]) * 1e3
        return self.contender.facts() | {
            "median_ms": median,
            "p10_ms": low,
            "p90_ms": high,
            "calls": len(self.times),
            "cold": self.cold,
            "threads": self.job.threads,
            "difference": self.difference,
            "load_seconds": self.load_seconds,
            "peak_bytes": self.peak_bytes,
        }


@contextmanager
def _recording_failure(entry: Entry) -> Iterator[None]:
    try:
        yield
    except Failure as failure:
        entry.failure = str(failure)


def _running(entries: list[Entry]) -> list[Entry]:
    return [entry for entry in entries if not entry.failure]


def race(
    workers: list[Worker],
    job: Job,
    deviation: float,
    limits: Limits,
    say: Say = lambda _: None,
    routes: Sequence[Route] = ("host",),
) -> Iterator[tuple[Route, Results]]:
    """Yield each route's results. A contender that has two workers gets the better time."""
    loaded = [Entry(w, replace(job, threads=w.threads or job.threads)) for w in workers]
    _load(loaded, limits, say)
    for route in routes:
        for entry in _running(loaded):
            if not entry.worker.process:
                entry.failure = "failed: its process ended on an earlier route"
        entries = [replace(e, times=[]) for e in loaded if route in e.contender.routes]
        _warm_up_and_check(entries, route, deviation, limits, say)
        _time_in_rounds(entries, route, limits, say)
        best: dict[str, Entry] = {}
        for entry in entries:
            name = entry.contender.name
            best[name] = min(best.get(name, entry), entry, key=lambda each: each.median)
        yield route, {name: entry.summary() for name, entry in best.items()}


def _load(entries: list[Entry], limits: Limits, say: Say) -> None:
    """Load a GPU's peers side by side, as they compile for long, and then the others in turn."""
    for entry in entries:
        if entry.contender.role == "ours":
            entry.worker.stop()  # a fresh process, so that its peak memory is this model's
            entry.worker.start()
    together = [e for e in entries if e.contender.device == "cuda" and e.contender.is_rival]
    for entry in together:
        entry.worker.send("load", entry.job)
    for entry in sorted(entries, key=lambda each: each not in together):
        say(f"loading {entry.contender.name}")
        with _recording_failure(entry):
            if entry not in together:
                entry.worker.send("load", entry.job)
            entry.load_seconds = entry.worker.receive(limits.load)


def _warm_up_and_check(
    entries: list[Entry], route: Route, deviation: float, limits: Limits, say: Say
) -> None:
    """Make each first call, and fail those that are wrong: a time counts only with the answer."""
    forecasts = []
    for entry in _running(entries):
        say(f"warming up {entry.contender.name}")
        with _recording_failure(entry):
            limit = limits.for_call(entry.contender)
            entry.first_seconds, forecast = entry.worker.ask(limit, "first_run", route)
            forecasts.append((entry, forecast))
    expected = next((x for entry, x in forecasts if entry.contender.is_reference), None)
    for entry, forecast in forecasts:
        if expected is not None and entry.contender.same_model:
            difference = forecast - expected[..., : entry.contender.locations]
            entry.difference = float(np.abs(difference).max()) / deviation
            # A library's own choice of precision has no bound, and is shown with its error.
            if not entry.difference <= TOLERANCE.get(entry.contender.precision, math.inf):
                entry.failure = f"wrong by {entry.difference:.0e}"


def _time_in_rounds(entries: list[Entry], route: Route, limits: Limits, say: Say) -> None:
    def times_of(entry: Entry, seconds: float) -> list[float]:
        return entry.worker.ask(limits.for_call(entry.contender), "time_for", route, seconds)

    _keep_slow_first_calls(_running(entries))
    for number in range(_ROUNDS):
        for entry in _running(entries)[:: -1 if number % 2 else 1]:
            budget = _SECONDS_EACH * (8 if entry.contender.role == "ours" else 1)
            if not entry.cold and sum(entry.times) < budget:
                say(f"round {number + 1}, {entry.contender.name}")
                with _recording_failure(entry):
                    entry.times += times_of(entry, _ROUND_SECONDS)
    # No ratio may rest on a first call.
    while cold := [entry for entry in _fastest_peers(_running(entries)) if entry.cold]:
        say(f"timing {cold[0].contender.name} warm")
        with _recording_failure(cold[0]):
            cold[0].cold, cold[0].times = False, times_of(cold[0], 0)
    for entry in _running(entries):
        if entry.contender.role == "ours":
            entry.peak_bytes = entry.worker.peak_memory()


def _fastest_peers(entries: list[Entry]) -> list[Entry]:
    """Return one for each device and precision."""
    peers = [entry for entry in entries if entry.contender.role == "peer"]
    slowest_first = sorted(peers, key=lambda entry: -entry.median)
    return list({(e.contender.device, e.contender.precision): e for e in slowest_first}.values())


def _keep_slow_first_calls(entries: list[Entry]) -> None:
    """Let slow rivals keep their first call's time, less any compiling, since warming up changes
    little there. The fastest at each precision runs again."""
    rivals = [(e, (e.contender.device, e.contender.precision)) for e in entries]
    rivals = [(entry, kind) for entry, kind in rivals if entry.contender.is_rival]
    for entry, kind in rivals:
        fastest = min(other.first_seconds for other, its_kind in rivals if its_kind == kind)
        if entry.first_seconds > max(_SLOW, fastest):
            entry.cold, entry.times = True, [entry.first_seconds]
