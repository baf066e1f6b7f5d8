"""Good, stalled and oversized requests together, while the model is replaced and copied over.

Run by `make test-load`. VIPFAST_SOAK_SECONDS and VIPFAST_SOAK_LOCATIONS make it heavier.
"""

import io
import itertools
import json
import os
import resource
import shutil
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from clients import (
    ask,
    connect,
    having_sent,
    infer_by_client,
    inference_json,
    metric,
    post_bytes,
    python_after,
    reply_on,
    with_open_files,
)
from helpers import forecaster
from oversized import OVERSIZED

from harness.servers import vipfast_server
from vipfast.backends.random_model import random_inputs, random_model

SECONDS = float(os.environ.get("VIPFAST_SOAK_SECONDS", "32"))
LOCATIONS = int(os.environ.get("VIPFAST_SOAK_LOCATIONS", "20000"))
INFER, HELD, ROUNDS = "/v2/models/m/infer", 1200, 4


class Soak:
    """Each method is one kind of client, or the operator, and is called again and again."""

    def __init__(self, folder):
        model = random_model("compact", LOCATIONS)
        self.path, self.files, self.expected = folder / "m.vip", [], {}
        self.values, last = random_inputs(model.config, 1)
        self.last, self.ids = last.astype("M8[h]").astype("M8[s]"), model.ids[:3]
        for shift in (0, 100):
            offset = {"offset": model.arrays["offset"] + shift}
            version = forecaster(replace(model, arrays=model.arrays | offset))
            version.save(file := folder / f"{shift}.vip")
            self.files.append(file)
            self.expected[version.fingerprint] = version.run(self.values, self.last)
        shutil.copy(self.files[0], self.path)
        times = pd.date_range(end=self.last[0], periods=12, freq="5min", name="time")
        self.table = pd.DataFrame(self.values[0], times, model.sensor_ids).to_csv().encode()
        values, last = random_inputs(model.config, -(-100_000 // LOCATIONS))  # 13 MB come back
        request = json.dumps(inference_json(values.round(), last)).encode()
        half_sent = [b"", b"POST /v2/mod", post_bytes(INFER, request)[:20_000]]
        self.stalls = itertools.cycle([*half_sent * 40, post_bytes(INFER, request)])
        self.too_large = itertools.cycle([(*x[:2], x[2]()) for x in OVERSIZED.values()])
        self.held, self.counts, self.waits, self.memory = deque(), Counter(), [], []

    def tensors(self):
        forecast = infer_by_client(self.server, "m", self.values, self.last)
        assert any(np.allclose(forecast, each, atol=5e-3) for each in self.expected.values())

    def tables(self):
        """On one connection throughout."""
        headers = {"content-type": "text/csv", "accept": "text/csv"}
        self.kept.request("POST", f"/forecast?locations={','.join(self.ids)}", self.table, headers)
        reply = reply_on(self.kept)
        assert reply.status == 200, reply.body
        forecast = pd.read_csv(io.BytesIO(reply.body), index_col=0)
        expected = self.expected[reply.headers["vipfast-model"]]
        np.testing.assert_allclose(forecast, expected[0, :, :3], atol=5e-3)

    def faulty_tables(self):
        """They need the reader, which takes seconds for 10,000 columns. So they are not among the
        timed requests, but must not hold those up."""
        body = self.table.rpartition(b",")[0] + b",ERR"
        reply = ask(self.server, "/forecast?locations=0", body, content_type="text/csv")
        assert "'ERR'" in reply.json()["warnings"][0]

    def probes(self):
        assert ask(self.server, "/v2/health/ready").status == 200
        self.memory.append(metric(self.server, "process_resident_memory_bytes") / 2**20)

    def stalled(self):
        self.held.append(having_sent(self.server, next(self.stalls)))
        if len(self.held) > HELD:
            self.held.popleft().close()

    def oversized(self):
        route, kind, body = next(self.too_large)
        assert ask(self.server, route.format("m"), body, content_type=kind).status in (400, 413)

    def reloads(self):
        """By a rename, or by copying over it twice, the second time while it loads."""
        turn = self.counts["reloads"]
        file = self.files[turn % 2]
        if turn % 3:
            shutil.copyfile(file, self.path)
            time.sleep(0.1 * (turn % 7))
            shutil.copyfile(file, self.path)
        else:
            os.replace(shutil.copyfile(file, self.path.with_suffix(".new")), self.path)

    def run(self, seconds):
        """Returns the server's MiB at rest, once the stalled clients have gone."""
        stop = threading.Event()
        good = {self.tensors: 0.2, self.tables: 0.2, self.probes: 0.2}
        pauses = good | {self.stalled: 0.004, self.oversized: 0.5, self.reloads: 2}
        pauses[self.faulty_tables] = 2

        def repeat(action):
            try:
                while not stop.wait(pauses[action]):
                    start = time.perf_counter()
                    action()
                    self.counts[action.__name__] += 1
                    if action in good:
                        self.waits.append(time.perf_counter() - start)
            finally:
                stop.set()

        with ThreadPoolExecutor(len(pauses)) as pool:
            clients = [pool.submit(repeat, action) for action in pauses]
            stop.wait(seconds)
            stop.set()
        for client in clients:
            client.result()
        while self.held:
            self.held.pop().close()
        time.sleep(4)  # for the last reload, and for freed memory to be given back
        self.probes()
        return round(self.memory[-1])


def test_no_good_request_fails_or_waits_and_memory_is_flat(tmp_path):
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (2 * HELD, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )
    soak = Soak(tmp_path)
    with vipfast_server(soak.path, python=python_after(with_open_files(1024))) as server:
        soak.server, soak.kept = server, connect(server)
        at_rest = [soak.run(SECONDS / ROUNDS) for _ in range(ROUNDS)]
        reloads = {
            x: metric(server, "vipfast_reloads_total", outcome=x) for x in ("loaded", "refused")
        }
        dropped = metric(server, "vipfast_dropped_connections_total")
        print(
            f"{dict(soak.counts)}; reloads {reloads}; {dropped:.0f} dropped; waits: "
            f"median {np.median(soak.waits):.3f} s, longest {max(soak.waits):.3f} s; MiB at "
            f"rest {at_rest}, peak {max(soak.memory):.0f}"
        )
        assert max(soak.waits) < 1
        assert at_rest[-1] < 1.15 * max(at_rest[:2])
        assert (reloads["loaded"] > 2, reloads["refused"], dropped > 0) == (True, 0, True)
        assert "Traceback" not in server.log()


@pytest.mark.parametrize("name", OVERSIZED)
def test_input_past_a_limit_is_refused_quickly_and_in_little_memory(name, compact_file):
    def peak():
        status = Path(f"/proc/{server.process.pid}/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])

    route, kind, make, _ = OVERSIZED[name]
    body = make()
    with vipfast_server(compact_file, "--name=m") as server:
        before, start = peak(), time.perf_counter()
        assert ask(server, route.format("m"), body, content_type=kind).status in (400, 413)
        seconds, growth = time.perf_counter() - start, (peak() - before) / len(body)
    print(f"{name}: {seconds:.2f} s, and {growth:.1f} times its size")
    assert (seconds < 0.5, growth <= 4) == (True, True)
