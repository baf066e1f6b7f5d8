"""Clients that do as little as they can.

They share the cores with the server under test, and tritonclient copies each answer several times.
"""

import json
import re
import socket
from typing import Any

import numpy as np
import pandas as pd

from harness.servers import LOOPBACK
from vipfast import Forecaster


class _Repeater:
    """Sends the same request again and again, on one connection."""

    def __init__(self, port: int, path: str, header: str, body: bytes) -> None:
        head = (
            f"POST {path} HTTP/1.1\r\nHost: {LOOPBACK}\r\n{header}\r\nContent-Length: {len(body)}"
        )
        self.request = f"{head}\r\n\r\n".encode() + body
        self.connection = socket.create_connection((LOOPBACK, port))
        self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.body = bytearray()

    def exchange(self) -> dict[bytes, bytes]:
        """Fills `body`, and returns the lengths that the headers state."""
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
        return lengths

    def __del__(self) -> None:
        self.connection.close()


class PlainClient(_Repeater):
    """Each call sends binary tensors, and returns the forecast."""

    def __init__(self, port: int, name: str, inputs: tuple[Any, Any]) -> None:
        values, last = inputs
        arrays = {"values": ("FP32", values), "last": ("INT64", last.view(np.int64)[:, None])}
        tensors = []
        for tensor, (kind, x) in arrays.items():
            size = {"binary_data_size": x.nbytes}
            tensors.append({"name": tensor, "datatype": kind, "shape": x.shape, "parameters": size})
        described = json.dumps({"inputs": tensors, "parameters": {"binary_data_output": True}})
        body = described.encode() + b"".join(x.tobytes() for _, x in arrays.values())
        header = f"Inference-Header-Content-Length: {len(described)}"
        super().__init__(port, f"/v2/models/{name}/infer", header, body)

    def __call__(self) -> Any:
        split = int(self.exchange()[b"inference-header-content-length"])
        (output,) = json.loads(self.body[:split])["outputs"]
        return np.frombuffer(self.body, np.float32, offset=split).reshape(output["shape"])


class TableClient(_Repeater):
    """Each call sends a CSV to /forecast. The answer is parsed only when used as an array."""

    def __init__(
        self, port: int, model: Forecaster, is_long: bool, inputs: tuple[Any, Any]
    ) -> None:
        (values,), (last,) = inputs
        times = pd.date_range(end=last, periods=model.history, freq=model.step, name="time")
        table = pd.DataFrame(values, times, model.sensors)
        text = (table.melt(var_name="id", ignore_index=False) if is_long else table).to_csv()
        super().__init__(port, "/forecast", "Content-Type: text/csv", text.encode())

    def __call__(self) -> Any:
        self.exchange()
        return self

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array([json.loads(self.body)["forecast"]], np.float32)
