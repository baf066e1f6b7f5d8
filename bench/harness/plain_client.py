"""A client of the Open Inference Protocol that does as little as it can.

It shares the cores with the server under test, and tritonclient copies each answer several times.
"""

import json
import re
import socket
from typing import Any

import numpy as np

from harness.servers import LOOPBACK


class PlainClient:
    """Each call sends the same binary request on one connection, and returns the forecast."""

    def __init__(self, port: int, name: str, inputs: tuple[Any, Any]) -> None:
        values, last = inputs
        arrays = {"values": ("FP32", values), "last": ("INT64", last.view(np.int64)[:, None])}
        tensors = []
        for tensor, (kind, x) in arrays.items():
            size = {"binary_data_size": x.nbytes}
            tensors.append({"name": tensor, "datatype": kind, "shape": x.shape, "parameters": size})
        described = json.dumps({"inputs": tensors, "parameters": {"binary_data_output": True}})
        body = described.encode() + b"".join(x.tobytes() for _, x in arrays.values())
        self.request = (
            f"POST /v2/models/{name}/infer HTTP/1.1\r\nHost: {LOOPBACK}\r\n"
            f"Inference-Header-Content-Length: {len(described)}\r\n"
            f"Content-Length: {len(body)}\r\n\r\n"
        ).encode() + body
        self.connection = socket.create_connection((LOOPBACK, port))
        self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.body = bytearray()

    def __call__(self) -> Any:
        self.connection.sendall(self.request)
        received = b""
        while b"\r\n\r\n" not in received:
            if not (more := self.connection.recv(1 << 14)):
                raise ConnectionError("the server hung up")
            received += more
        head, _, start = received.partition(b"\r\n\r\n")
        if not head.startswith(b"HTTP/1.1 200"):
            raise RuntimeError(received.decode(errors="replace"))
        lengths = dict(re.findall(rb"\n([\w-]*content-length): *(\d+)", head.lower()))
        if len(self.body) != (size := int(lengths[b"content-length"])):
            self.body = bytearray(size)
        self.body[: len(start)] = start
        if rest := memoryview(self.body)[len(start) :]:
            self.connection.recv_into(rest, len(rest), socket.MSG_WAITALL)
        split = int(lengths[b"inference-header-content-length"])
        (output,) = json.loads(self.body[:split])["outputs"]
        return np.frombuffer(self.body, np.float32, offset=split).reshape(output["shape"])

    def __del__(self) -> None:
        self.connection.close()
