"""Starting, reloading, stopping, the token and the limits."""

import itertools
import json
import re
import signal
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from clients import (
    ask,
    connect,
    eventually,
    forecast_in,
    infer_by_client,
    inference_json,
    metric,
    python_after,
    reply_on,
)
from helpers import forecaster, run_python

from harness.servers import LOOPBACK, vipfast_server
from vipfast import VipfastError
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.cli import main
from vipfast.serve import server as server_module
from vipfast.serve.token import Token

INFER = "/v2/models/m/infer"
MODEL = random_model("compact", 170)
INPUTS = random_inputs(MODEL.config, 1)
BODY = json.dumps(inference_json(*INPUTS)).encode()


@pytest.fixture
def path(tmp_path):
    forecaster(MODEL).save(tmp_path / "m.vip")
    return tmp_path / "m.vip"


def shifted(by):
    return replace(MODEL, arrays=MODEL.arrays | {"offset": MODEL.arrays["offset"] + by})


def gives(forecast, model, inputs=INPUTS):
    return np.allclose(forecast, forecaster(model).run(*inputs), atol=5e-3, rtol=0)


def started_request(server):
    """One that lacks only its last byte."""
    connection = connect(server)
    connection.request("POST", INFER, BODY[:-1], {"content-length": str(len(BODY))})
    return connection


def finished(connection):
    connection.send(BODY[-1:])
    return reply_on(connection)


def test_no_request_of_200_clients_fails_during_reloads(path):
    versions, stop = [shifted(100 * i) for i in range(3)], threading.Event()

    def client(seed):
        inputs, connection, forecasts = random_inputs(MODEL.config, 1, seed), connect(server), []
        body = json.dumps(inference_json(*inputs))
        for _ in range(200):
            last_one = stop.is_set()
            connection.request("POST", INFER, body.encode())
            forecasts.append(forecast_in(reply_on(connection)))
            if last_one:
                break
            stop.wait(0.2)
        return inputs, forecasts

    with vipfast_server(path) as server, ThreadPoolExecutor(200) as pool:
        clients = [pool.submit(client, seed) for seed in range(200)]
        try:
            for count, version in enumerate(versions[1:], 1):
                forecaster(version).save(path)
                eventually(
                    lambda n=count: metric(server, "vipfast_reloads_total", outcome="loaded") == n
                )
        finally:
            stop.set()
        results = [client.result() for client in clients]
    runners, seen = [forecaster(version) for version in versions], set()
    for inputs, forecasts in results:
        errors = np.abs(np.array(forecasts)[:, None] - [r.run(*inputs) for r in runners]).max(
            (2, 3, 4)
        )
        assert errors.min(1).max() < 5e-3
        assert all(a <= b for a, b in itertools.pairwise(errors.argmin(1)))
        seen |= set(errors.argmin(1))
    assert {0, 2} <= seen


def test_the_old_model_stays_if_the_new_one_is_unfit(path):
    good = path.read_bytes()
    changes = [
        (lambda: path.write_bytes(good[: len(good) // 2]), "damaged"),
        (lambda: forecaster(random_model("compact", 170, seed=1)).save(path), "other sensors"),
        (lambda: forecaster(random_model("compact", 170, horizon=6)).save(path), "sensors|horizon"),
        (path.unlink, "no such file"),
    ]
    with vipfast_server(path) as server:
        for change, cause in changes:
            logged = len(server.log())
            change()
            eventually(
                lambda at=logged, cause=cause: re.search(
                    f"kept the old.*({cause})", server.log()[at:]
                )
            )
            assert gives(forecast_in(ask(server, INFER, BODY)), MODEL)
        forecaster(shifted(9)).save(path)
        eventually(lambda: gives(forecast_in(ask(server, INFER, BODY)), shifted(9)))


def test_a_reload_that_fails_is_tried_again_and_refused_once(path, tmp_path):
    (full := tmp_path / "memory is full").touch()
    failing = f"""
import os
from vipfast.cli import options
load, loads = options.load, []
def failing(*given, **named):
    loads.append(1)
    if loads[1:] and os.path.exists({str(full)!r}):
        raise MemoryError
    return load(*given, **named)
options.load = failing"""
    with vipfast_server(path, python=python_after(failing)) as server:
        forecaster(shifted(9)).save(path)
        eventually(lambda: "kept the old" in server.log())
        while_refused = metric(server, "vipfast_model_file_refused")
        time.sleep(1)
        full.unlink()
        eventually(lambda: gives(forecast_in(ask(server, INFER, BODY)), shifted(9)))
        assert (while_refused, metric(server, "vipfast_model_file_refused")) == (1, 0)
        assert metric(server, "vipfast_reloads_total", outcome="refused") == 1


def test_a_slow_copy_is_no_refusal_and_the_new_model_is_named(path, tmp_path):
    (new := forecaster(shifted(9))).save(tmp_path / "new.vip")
    with vipfast_server(path) as server:
        with path.open("wb", buffering=0) as file:
            for piece in np.array_split(np.fromfile(tmp_path / "new.vip", np.uint8), 8):
                file.write(piece)
                time.sleep(0.25)
        eventually(lambda: metric(server, "vipfast_reloads_total", outcome="loaded"))
        assert metric(server, "vipfast_reloads_total", outcome="refused") == 0
        assert ask(server, INFER, BODY).headers["vipfast-model"] == new.fingerprint
        assert metric(server, "vipfast_model_info", fingerprint=new.fingerprint) == 1
        assert metric(server, "vipfast_model_info") == 1


def test_a_copy_over_a_model_that_is_loading_cannot_kill_the_process(path):
    """The file is cut short after each line of Python in turn."""
    script = """
import itertools, os, sys, vipfast
from vipfast.baked import modelfile, tensorfile
whole = open(path := sys.argv[1], "rb").read()
for moment in range(60):
    lines = itertools.count()
    def trace(frame, event, _):
        if frame.f_code.co_filename == tensorfile.__file__:
            if next(lines) == moment:
                os.truncate(path, 0)
            return trace
    with open(path, "wb") as file:
        file.write(whole)
    sys.settrace(trace)
    try:
        print(len(modelfile.load_model(path).ids))
    except vipfast.VipfastError:
        print("refused")
"""
    assert set(run_python(script, path).stdout.split()) == {"refused", "170"}


def test_a_changed_token_is_taken_up_and_a_removed_one_is_withdrawn(path, tmp_path):
    def accepted():
        return [x for x in "ab" if ask(server, "/v2", authorization=f"Bearer {x}").status == 200]

    (token := tmp_path / "token").write_text("a")
    with vipfast_server(path, "--token-file", token) as server:
        assert accepted() == ["a"]
        token.write_text("b\n")
        eventually(lambda: accepted() == ["b"])
        token.unlink()
        eventually(lambda: "until there is a token: cannot read" in server.log())
        assert (accepted(), ask(server, "/v2/health/live").status) == ([], 200)
        reply = ask(server, "/v2")
        assert (reply.status, "token file" in reply.json()["error"]) == (503, True)
        token.write_text("a")
        eventually(lambda: accepted() == ["a"])


def test_a_token_outlasts_each_rewriting_of_its_file(tmp_path, monkeypatch):
    (file := tmp_path / "token").write_text("a")
    token = Token(file)
    for now, text in [(1, ""), (2, ""), (3, "a"), (60, ""), (61, "b")]:
        monkeypatch.setattr("vipfast.serve.token.time", SimpleNamespace(monotonic=now.__float__))
        file.write_text(text)
        token.refresh()
        assert not token.is_withdrawn


def test_sigterm_finishes_what_is_in_flight(path):
    def refuses_connections():
        with socket.socket() as probe:
            return probe.connect_ex((LOOPBACK, server.port)) != 0

    with vipfast_server(path) as server:
        connections = [started_request(server) for _ in range(5)]
        eventually(lambda: metric(server, "vipfast_queued_requests") == 5)
        server.process.send_signal(signal.SIGTERM)
        eventually(refuses_connections)
        assert all(gives(forecast_in(finished(one)), MODEL) for one in connections)
        assert server.process.wait(30) == 0


def test_a_token_guards_all_but_the_probes(path, tmp_path):
    (tmp_path / "token").write_text("s3cret\n")
    with vipfast_server(path, "--token-file", tmp_path / "token") as server:
        for route in ("/v2", "/v2/models/m", "/metrics", "/openapi.json", "/nowhere"):
            assert ask(server, route).status == 401
        for wrong in ("", "Bearer", "Bearer s3cre", "Basic s3cret", "Bearer s3cret\xe9"):
            reply = ask(server, INFER, BODY, authorization=wrong)
            assert (reply.status, reply.headers["www-authenticate"]) == (401, "Bearer")
        assert ask(server, "/v2/health/live").status == 200
        headers = {"Authorization": "Bearer s3cret"}
        assert gives(infer_by_client(server, "m", *INPUTS, headers=headers), MODEL)
        assert "s3cret" not in server.log()


def test_each_limit_refuses_with_its_cause_and_then_serves_again(path):
    limits = "--max-body", 1, "--max-batch", 50, "--max-answer", 1, "--max-queue", 3
    with vipfast_server(path, *limits) as server:
        declared = connect(server)  # refused before any of its body is sent
        declared.request("POST", INFER, None, {"content-length": str(2 << 20)})
        undeclared = iter([bytes(1 << 19)] * 3)
        batches = [inference_json(*random_inputs(MODEL.config, size)) for size in (51, 50)]
        for reply, cause in [
            (reply_on(declared), "--max-body"),
            (ask(server, INFER, undeclared), "--max-body"),
            (ask(server, INFER, batches[0]), "--max-batch"),
            (ask(server, INFER, batches[1]), "--max-answer"),
        ]:
            assert (reply.status, cause in reply.json()["error"]) == (413, True), reply.body
        waiting = [started_request(server) for _ in range(3)]
        eventually(lambda: metric(server, "vipfast_queued_requests") == 3)
        reply = ask(server, INFER, BODY)
        assert (reply.status, reply.headers["retry-after"]) == (503, "1")
        assert "--max-queue" in reply.json()["error"]
        waiting.pop().close()
        assert all(finished(connection).status == 200 for connection in waiting)
        eventually(lambda: metric(server, "vipfast_queued_requests") == 0)
        assert "Traceback" not in server.log()


def test_native_serves_tables_without_torch(city):
    reply = ask(city, "/openapi.json").json()["paths"]["/forecast"]["post"]
    example = reply["requestBody"]["content"]["application/json"]["example"]
    assert ask(city, "/forecast?level=90", example).status == 200
    if sys.platform == "linux":
        assert "torch" not in Path(f"/proc/{city.process.pid}/maps").read_text()


@pytest.mark.parametrize("backend", ["torch", "onnx", "an export"])
def test_other_backends_serve(backend, path):
    if backend == "an export":
        path, backend = path.with_suffix(".onnx"), "auto"
        forecaster(MODEL).export(path)
    with vipfast_server(path, "--backend", backend) as server:
        assert gives(infer_by_client(server, "m", *INPUTS), MODEL)


def test_a_lean_install_serves_tensors_and_says_what_tables_need(path):
    lean = "sys.modules.update(pandas=None, scipy=None, torch=None, pyarrow=None)"
    with vipfast_server(path, python=python_after(lean)) as server:
        assert gives(infer_by_client(server, "m", *INPUTS), MODEL)
        reply = ask(server, "/forecast", [{"time": "2024"}])
        assert (reply.status, "pip install" in reply.json()["error"]) == (501, True)
        assert metric(server, "vipfast_feed_age_seconds") != 0


def test_bad_arguments_get_a_short_error(path, tmp_path, capsys):
    (tmp_path / "empty").write_text("\n")
    with socket.create_server((LOOPBACK, 0)) as taken:
        for options, cause in [
            (["--port", taken.getsockname()[1]], "already in use"),
            (["--port", 70_000], "--port must be"),
            (["--name", "a/b"], "cannot name"),
            (["--token-file", tmp_path / "empty"], "must hold one token"),
            (["--token-file", tmp_path / "absent"], "cannot read"),
        ]:
            assert main(["serve", str(path), *map(str, options)]) == 1
            assert cause in capsys.readouterr().err


@pytest.fixture
def bound(monkeypatch):
    """The hosts that the server would have bound. It stops there, so none is ever listened on."""

    def instead(address):
        hosts.append(address.host)
        raise VipfastError("stopped before binding")

    hosts = []
    monkeypatch.setattr(server_module, "_bind", instead)
    return hosts


@pytest.mark.parametrize("host", ["0.0.0.0", "0", "::", "192.0.2.1", "::ffff:192.0.2.1"])
def test_another_address_needs_a_token_or_no_token(host, bound, tmp_path, capsys):
    (path := tmp_path / "m.vip").write_text("loading this would give another error")
    (tmp_path / "token").write_text("a")
    command = ["serve", str(path), "--host", host]
    assert (main(command), bound) == (1, [])
    assert re.search("--token-file.*--no-token", capsys.readouterr().err)
    main([*command, "--no-token"])
    main([*command, "--token-file", str(tmp_path / "token")])
    assert len(bound) == 2
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize("host", ["127.0.0.1", "127.0.0.2", "::1", "localhost"])
def test_loopback_needs_no_token(host, bound, path):
    main(["serve", str(path), "--host", host])
    assert len(bound) == 1


def test_a_token_and_no_token_exclude_each_other(bound, path, capsys):
    with pytest.raises(SystemExit):
        main(["serve", str(path), "--no-token", "--token-file", "token"])
    assert "not allowed with" in capsys.readouterr().err
