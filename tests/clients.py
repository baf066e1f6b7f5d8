"""Asking a server, by tritonclient or by plain HTTP."""

import http.client
import json
import socket
import sys
import time
from typing import NamedTuple

import numpy as np


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)


def infer_by_client(server, name, values, last, binary=True, **keywords):
    import tritonclient.http as triton

    arrays = {"values": (values, "FP32"), "last": (last.view(np.int64)[:, None], "INT64")}
    inputs = [
        triton.InferInput(tensor, array.shape, kind).set_data_from_numpy(array, binary)
        for tensor, (array, kind) in arrays.items()
    ]
    outputs = None if binary else [triton.InferRequestedOutput("forecast", binary_data=False)]
    with triton.InferenceServerClient(server.address) as client:
        return client.infer(name, inputs, outputs=outputs, **keywords).as_numpy("forecast")


def connect(server):
    return http.client.HTTPConnection(server.address, timeout=60)


def ask(server, path, body=None, method=None, **headers):
    """A list or a dict goes as JSON. Underscores in a header's name stand for hyphens."""
    if isinstance(body, dict | list):
        body, headers = json.dumps(body), {"content_type": "application/json"} | headers
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    connection = connect(server)
    try:
        body = body.encode() if isinstance(body, str) else body
        connection.request(method or ("GET" if body is None else "POST"), path, body, headers)
        return reply_on(connection)
    finally:
        connection.close()


def reply_on(connection):
    response = connection.getresponse()
    return Reply(response.status, response.headers, response.read())


def inference_json(values, last):
    tensors = [("values", "FP32", values), ("last", "INT64", last.view(np.int64))]
    return {
        "inputs": [
            {"name": name, "datatype": kind, "shape": list(x.shape), "data": x.ravel().tolist()}
            for name, kind, x in tensors
        ]
    }


def forecast_in(reply):
    assert reply.status == 200, reply.body
    (output,) = reply.json()["outputs"]
    return np.array(output["data"], np.float32).reshape(output["shape"])


def metric(server, name, **labels):
    """The sum of its samples that have these labels."""
    from prometheus_client.parser import text_string_to_metric_families

    families = text_string_to_metric_families(ask(server, "/metrics").body.decode())
    samples = [sample for family in families for sample in family.samples if sample.name == name]
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def python_after(setup):
    """For `vipfast_server`: a Python that first runs `setup`."""
    start = "from vipfast.cli import main; sys.exit(main(sys.argv[sys.argv.index('serve') :]))"
    return sys.executable, "-c", f"import sys\n{setup}\n{start}"


def with_open_files(count):
    return f"import resource; resource.setrlimit(resource.RLIMIT_NOFILE, ({count}, {count}))"


def post_bytes(path, body, **headers):
    fields = {"host": "here", "content_length": len(body)} | headers
    lines = [f"{name.replace('_', '-')}: {value}" for name, value in fields.items() if value]
    return "\r\n".join([f"POST {path} HTTP/1.1", *lines, "", ""]).encode() + body


def having_sent(server, data):
    """A connection that takes little of an answer until it is read."""
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    connection.settimeout(60)
    connection.connect(("127.0.0.1", server.port))
    connection.sendall(data)
    return connection


def reply_on_socket(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return Reply(response.status, response.headers, response.read())
