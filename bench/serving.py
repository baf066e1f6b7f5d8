"""Latency and throughput of `vipfast serve`, beside calls in process and NVIDIA's tritonserver.

All run `compact` on the native kernels, with the same random weights and threads. Each client sends
one window at a time over loopback, as binary tensors or as a table, and shares the servers' cores.
`make triton-server` sets that server up; without it, its rows are left out.
"""

import argparse
import contextlib
import io
import json
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import vipfast
from harness.machine import describe_machine
from harness.options import table_parser, whole_numbers
from harness.plain_client import PlainClient, TableClient
from harness.record import show_table
from harness.servers import triton_server, vipfast_server
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.backends.self_check import TOLERANCE
from vipfast.baked.modelfile import save_model
from vipfast.cli import main as vipfast_command
from vipfast.files import write_atomically
from vipfast.host.cores import thread_count

IN_PROCESS, BATCHED = "in process", "in process, batched"
OURS, THEIRS = "vipfast serve", "tritonserver"
WIDE, LONG = "vipfast serve, wide CSV", "vipfast serve, long CSV"
_COLUMNS = {  # each one's title, and its cell from a row
    **{"Locations": "{locations:,}", "Clients": "{clients}", "Way": "{way}"},
    **{"Median, ms": "{median_ms:.2f}", "p99, ms": "{p99_ms:.2f}"},
    **{"Forecasts a second": "{per_second:,.0f}", "Of in process": "{share_of_in_process:.0%}"},
}
Inputs = tuple[Any, Any]
Connect = Callable[[Inputs], Callable[[], Any]]  # gives what makes one call with those inputs


@dataclass
class Tally:
    latencies: list[float] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)  # windows a second, in each round


def keep_calling(call: Callable[[], Any], deadline: float) -> tuple[list[float], Any]:
    latencies = []
    while True:
        start = time.perf_counter()
        forecast = call()
        latencies.append(time.perf_counter() - start)
        if start + latencies[-1] > deadline:
            return latencies, forecast


def one_round(
    connect: Connect, inputs: list[Inputs], model: vipfast.Forecaster, seconds: float, tally: Tally
) -> None:
    calls = [connect(one) for one in inputs]
    with ThreadPoolExecutor(len(calls)) as pool:
        start = time.perf_counter()
        results = list(pool.map(partial(keep_calling, deadline=start + seconds), calls))
        elapsed = time.perf_counter() - start
    for (latencies, forecast), one in zip(results, inputs, strict=True):
        error = np.abs(np.asarray(forecast) - model.run(*one)).max() / model._model.deviation
        if not error <= TOLERANCE["fp32"]:
            raise RuntimeError(f"an answer is wrong by {error:.1e} standard deviations")
        tally.latencies += latencies
    tally.rates.append(sum(len(done) for done, _ in results) * len(inputs[0][0]) / elapsed)


def measure(size: int, arguments: argparse.Namespace, folder: Path) -> list[dict[str, Any]]:
    baked, path, threads = random_model("compact", size), folder / "city.vip", arguments.threads
    save_model(baked, path)
    model = vipfast.load(path, "native", threads)
    rows = []
    with contextlib.ExitStack() as stack:
        options = ["--backend", "native", "--threads", str(threads)]
        servers = {OURS: stack.enter_context(vipfast_server(path, *options))}
        if arguments.triton_server.exists():
            models = folder / "models"
            with contextlib.redirect_stdout(io.StringIO()):
                vipfast_command(["export", str(path), "--repository", str(models), *options])
            servers[THEIRS] = stack.enter_context(triton_server(arguments.triton_server, models))
        ways: dict[str, Connect] = {IN_PROCESS: lambda inputs: partial(model.run, *inputs)}
        for name, server in servers.items():
            ways[name] = partial(PlainClient, server.port, "city")
        for name in (WIDE, LONG):
            ways[name] = partial(TableClient, servers[OURS].port, model, name == LONG)
        for clients in arguments.clients:
            drawn = (random_inputs(baked.config, 1, seed) for seed in range(clients))
            # On the hour, since /forecast moves a time that is just off the model's clock onto it.
            windows = [(values, last.astype("M8[h]").astype("M8[s]")) for values, last in drawn]
            entries = {name: (connect, windows) for name, connect in ways.items()}
            if clients > 1:
                entries[BATCHED] = ways[IN_PROCESS], [random_inputs(baked.config, clients)]
            tallies = {name: Tally() for name in entries}
            for number in range(1 + arguments.rounds):  # the first warms up
                for name, entry in entries.items():
                    tally = tallies[name] if number else Tally()
                    one_round(*entry, model, arguments.seconds, tally)
            rows += summarise(size, clients, tallies)
    return rows


def summarise(size: int, clients: int, tallies: dict[str, Tally]) -> list[dict[str, Any]]:
    """The share is of the better of the two ways in process."""
    rates = {name: float(np.median(tally.rates)) for name, tally in tallies.items()}
    best = max(rates[IN_PROCESS], rates.get(BATCHED, 0))
    return [
        {
            **{"locations": size, "clients": clients, "way": name},
            "median_ms": 1e3 * float(np.median(tally.latencies)),
            "p99_ms": 1e3 * float(np.percentile(tally.latencies, 99)),
            **{"per_second": rates[name], "share_of_in_process": rates[name] / best},
        }
        for name, tally in tallies.items()
    ]


def main(argv: list[str] | None = None) -> None:
    parser = table_parser(__doc__)
    parser.add_argument("--sizes", type=whole_numbers, default="170,100000")
    parser.add_argument("--clients", type=whole_numbers, default="1,8")
    parser.add_argument("--threads", type=int, default=thread_count(None))
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--seconds", type=float, default=1.0, help="of each round")
    built = Path(__file__).parents[1] / "build"
    parser.add_argument("--triton-server", type=Path, default=built / "triton-server")
    parser.add_argument("--json", type=Path, help="also write the rows to this file")
    arguments = parser.parse_args(argv)
    if not arguments.triton_server.exists():
        print(f"there is no {THEIRS}; run `make triton-server`", file=sys.stderr)
    machine, rows = describe_machine(arguments.threads), []
    for size in arguments.sizes:
        with tempfile.TemporaryDirectory() as folder:
            rows += measure(size, arguments, Path(folder))
    served = [row for row in rows if row["way"] not in (IN_PROCESS, BATCHED)]
    cells = [[cell.format(**row) for cell in _COLUMNS.values()] for row in served]
    show_table("serving", list(_COLUMNS), cells, arguments.record)
    if arguments.json:
        write_atomically(arguments.json, json.dumps({"machine": machine, "rows": rows}).encode())


if __name__ == "__main__":
    main()
