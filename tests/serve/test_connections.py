"""Clients that offer upgrades, idle, stall or stop reading."""

import json
import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import ExitStack

import numpy as np
import pytest
from clients import (
    ask,
    connect,
    eventually,
    forecast_in,
    having_sent,
    inference_json,
    metric,
    post_bytes,
    python_after,
    reply_on,
    reply_on_socket,
    with_open_files,
)
from helpers import forecaster

from harness.servers import vipfast_server
from vipfast.backends.random_model import random_inputs, random_model

INFER = "/v2/models/m/infer"
MODEL = random_model("compact", 5000, 5)
SMALL, LARGE = (
    json.dumps(inference_json(*random_inputs(MODEL.config, batch))).encode() for batch in (1, 16)
)
H2C = {"connection": "Upgrade, HTTP2-Settings", "upgrade": "h2c", "http2_settings": "AAMAAABk"}
STALLS = {
    "idle": b"",
    "half a header": b"POST /v2/mod",
    "half a body": post_bytes(INFER, SMALL)[:-9],
    "not reading": post_bytes(INFER, LARGE),
    "refused, with half a body": post_bytes("/nowhere", SMALL)[:-9],
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    forecaster(MODEL).save(file := tmp_path_factory.mktemp("connections") / "m.vip")
    return file


@pytest.fixture(scope="module")
def server(path):
    with vipfast_server(path, python=python_after(with_open_files(400))) as running:
        yield running
        assert "Traceback" not in running.log()


def open_files(server):
    return len(os.listdir(f"/proc/{server.process.pid}/fd"))


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("split", [0, 30, -len(SMALL), -1])
def test_an_offer_of_h2c_is_declined_and_the_body_is_read(server, chunked, split):
    request = post_bytes(INFER, SMALL, **H2C)
    if chunked:
        body = b"%x\r\n%b\r\n0\r\n\r\n" % (len(SMALL), SMALL)
        request = post_bytes(INFER, body, content_length=0, transfer_encoding="chunked", **H2C)
    expected = forecast_in(ask(server, INFER, SMALL))
    with having_sent(server, b"") as connection:
        for _ in range(2):
            connection.sendall(request[:split])
            time.sleep(0.01)
            connection.sendall(request[split:])
            np.testing.assert_array_equal(forecast_in(reply_on_socket(connection)), expected)


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_curl_with_http2_gets_its_forecast(server):
    command = ["curl", "-sS", "--noproxy", "*", "--http2", "--data-binary", "@-"]
    printed = subprocess.check_output([*command, f"http://{server.address}{INFER}"], input=SMALL)
    assert json.loads(printed) == ask(server, INFER, SMALL).json()


@pytest.mark.parametrize("stall", ["idle", "half a header", "half a body"])
def test_more_stalled_connections_than_open_files_keep_nobody_out(server, stall):
    regular = connect(server)
    regular.request("POST", INFER, SMALL)
    assert reply_on(regular).status == 200
    with ExitStack() as stack:
        for _ in range(450):
            stack.enter_context(having_sent(server, STALLS[stall]))
        assert ask(server, INFER, SMALL).status == 200
        regular.request("POST", INFER, SMALL)
        assert reply_on(regular).status == 200
    eventually(lambda: "dropped connections" in server.log())
    eventually(lambda: metric(server, "vipfast_queued_requests") == 0)


def test_a_stalled_client_is_cut_off(path):
    impatient = "from vipfast.serve import limits; limits.BODY_SECONDS = limits.IDLE_SECONDS = 1"
    with vipfast_server(path, python=python_after(impatient)) as server, ExitStack() as stack:
        before = open_files(server)
        stalled = {name: stack.enter_context(having_sent(server, x)) for name, x in STALLS.items()}
        assert reply_on_socket(stalled["half a body"]).status == 408
        eventually(lambda: open_files(server) <= before)
        assert metric(server, "vipfast_dropped_connections_total", cause="unread") == 1
        assert "Traceback" not in server.log()


def test_clients_that_stop_reading_make_room_and_do_not_hold_up_sigterm(path):
    with vipfast_server(path, "--max-body=1", "--max-answer=11") as server, ExitStack() as stack:
        for stall in ("not reading", "not reading", "half a body"):
            stack.enter_context(having_sent(server, STALLS[stall]))
        eventually(lambda: metric(server, "vipfast_queued_requests") == 3)
        eventually(lambda: ask(server, INFER, LARGE).status == 200)
        assert metric(server, "vipfast_dropped_connections_total", cause="crowded") >= 1
        server.process.send_signal(signal.SIGTERM)
        assert server.process.wait(20) == 0  # a stalled client has 30 s otherwise
        assert "Traceback" not in server.log()


def test_keep_alive_outlasts_five_seconds(server):
    with having_sent(server, request := post_bytes(INFER, SMALL)) as connection:
        assert reply_on_socket(connection).status == 200
        time.sleep(6)
        connection.sendall(request)
        assert reply_on_socket(connection).status == 200


def test_a_pipeline_is_answered_in_order_and_has_a_limit(server):
    ready, live = (b"GET /v2/health/%b HTTP/1.1\r\n\r\n" % name for name in (b"ready", b"live"))
    with having_sent(server, ready + live) as connection:
        received = b""
        while b'"live"' not in received:
            received += connection.recv(4096)
        assert b'"ready"' in received.partition(b'"live"')[0]
    before = metric(server, "vipfast_dropped_connections_total", cause="unread")
    with having_sent(server, ready * 1000):
        eventually(
            lambda: metric(server, "vipfast_dropped_connections_total", cause="unread") > before
        )


@pytest.mark.parametrize(
    "start",
    [
        b"GET /v2 HTTP/1.1\r\nx: ",
        post_bytes(INFER, b"0\r\nx: ", content_length=0, transfer_encoding="chunked"),
    ],
    ids=["header", "trailer"],
)
def test_endless_headers_are_cut_off(server, start):
    with having_sent(server, start) as connection, pytest.raises(ConnectionError):
        all(connection.send(b"a" * 65536) for _ in range(1000))


def test_a_client_that_half_closes_gets_its_answer(server):
    with having_sent(server, post_bytes(INFER, SMALL)) as connection:
        connection.shutdown(socket.SHUT_WR)
        assert reply_on_socket(connection).status == 200
        assert connection.recv(1) == b""


@pytest.mark.parametrize(
    ("body", "status"), [(bytes(17 << 20), 413), (SMALL, 200)], ids=["413", "200"]
)
def test_a_last_request_gets_its_answer_before_the_connection_closes(server, body, status):
    with having_sent(server, post_bytes(INFER, body, connection="close")) as connection:
        assert reply_on_socket(connection).status == status
        assert connection.recv(1) == b""


def test_a_refusal_in_place_of_100_continue_ends_the_connection(server):
    with having_sent(
        server, post_bytes("/no", b"", content_length=9, expect="100-continue")
    ) as one:
        assert reply_on_socket(one).status == 404
        assert one.recv(1) == b""
