"""The server under a bounded overload, and under schemathesis. Run by `make test-load`."""

import json
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
from clients import ask, connect, inference_json, metric, reply_on
from helpers import forecaster

from harness.servers import vipfast_server
from vipfast.backends.random_model import random_inputs, random_model

MIB = 1 << 20


def resident_mib(server):
    return metric(server, "process_resident_memory_bytes") / MIB


def assert_no_failure(server):
    assert metric(server, "vipfast_requests_total", status="500") == 0
    assert "Traceback" not in server.log()


def test_memory_stays_flat_under_overload(tmp_path):
    model = random_model("compact", 5000)
    forecaster(model).save(tmp_path / "m.vip")
    values, last = random_inputs(model.config, 2)
    table = pd.DataFrame(
        values[0], pd.date_range("2024", periods=12, freq="5min"), model.sensor_ids
    )
    requests = [
        *[("/v2/models/m/infer", json.dumps(inference_json(values, last)).encode())] * 5,
        ("/forecast", table.to_csv(index_label="time").encode()),
        ("/v2/models/m/infer", bytes(3 * MIB)),
        ("/v2/models/m/infer", b"{"),
    ]

    def client(number):
        statuses = Counter()
        for turn in range(number, number + 12):
            connection = connect(server)
            connection.request(
                "POST", *requests[turn % len(requests)], {"content-type": "text/csv"}
            )
            if turn % 7:  # the others hang up
                statuses[reply_on(connection).status] += 1
            connection.close()
        return statuses

    with vipfast_server(tmp_path / "m.vip", "--max-queue", 16, "--max-body", 2) as server:
        memory, statuses = [], Counter()
        for _ in range(8):
            with ThreadPoolExecutor(64) as pool:
                statuses += sum(pool.map(client, range(64)), Counter())
            memory.append(resident_mib(server))
        print(f"MiB after each round: {[round(m) for m in memory]}; {statuses}")
        assert {200, 503} <= set(statuses) <= {200, 400, 413, 503}
        assert max(memory[4:]) < max(memory[:4]) + 16
        assert ask(server, *requests[0]).status == 200
        assert_no_failure(server)


def test_javas_default_client_gets_its_forecasts(city, compact):
    request = inference_json(*random_inputs(compact._model.config, 1))
    url = f"http://{city.address}/v2/models/city/infer"
    command = ["java", Path(__file__).with_name("Client.java"), url]
    printed = subprocess.check_output(command, input=json.dumps(request).encode(), timeout=120)
    expected = ask(city, "/v2/models/city/infer", request).json()
    assert list(map(json.loads, printed.splitlines())) == [expected] * 2


def test_schemathesis_finds_no_server_error_and_memory_stays_flat(compact_file, tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    with vipfast_server(compact_file) as server:
        memory = []
        for seed in range(3):
            command = [
                *(Path(sys.executable).with_name("schemathesis"), "run"),
                *(f"http://{server.address}/openapi.json", "--max-examples", "100"),
                *("--checks", f"{checks},response_schema_conformance", "--seed", str(seed)),
                *("--phases", "examples,coverage,fuzzing", "--generation-database", "none"),
            ]
            result = subprocess.run(
                command, cwd=tmp_path, capture_output=True, text=True, timeout=600
            )
            assert result.returncode == 0, result.stdout + result.stderr
            memory.append(resident_mib(server))
        total = metric(server, "vipfast_requests_total")
        print(f"MiB after each run: {[round(m) for m in memory]}; {total:.0f} requests")
        assert total > 1000
        assert metric(server, "vipfast_requests_total", route="forecast", status="200")
        assert memory[-1] < memory[0] + 8
        assert_no_failure(server)
