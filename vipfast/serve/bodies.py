"""Receiving a request's body and sending an answer's, within the limits."""

import asyncio
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from vipfast.serve.json_text import to_json
from vipfast.serve.limits import BODY_SECONDS, MIB, Refusal
from vipfast.serve.request_queue import Place

_WINDOW_BITS = {"gzip": 16 + zlib.MAX_WBITS, "deflate": zlib.MAX_WBITS}
_PIECE = 2 * MIB


async def read_body(request: Request, place: Place) -> bytes:
    limits, encoding = place.queue.limits, request.headers.get("content-encoding", "identity")
    if encoding not in ("identity", *_WINDOW_BITS):
        raise Refusal(415, f"unknown Content-Encoding {encoding!r}; use gzip, deflate or none")
    limits.check_body(int(request.headers.get("content-length", 0)))
    chunks, size = [], 0
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for chunk in request.stream():
                limits.check_body(size := size + len(chunk))
                place.hold(len(chunk))
                chunks.append(chunk)
    except ClientDisconnect:
        raise Refusal(499, "the client has gone") from None  # as nginx counts it
    except TimeoutError:
        raise Refusal(408, f"the body did not arrive within {BODY_SECONDS} seconds") from None
    body = b"".join(chunks)
    return body if encoding == "identity" else _unpacked(body, encoding, place)


def _unpacked(packed: bytes, encoding: str, place: Place) -> bytes:
    limits, unpacker = place.queue.limits, zlib.decompressobj(_WINDOW_BITS[encoding])
    try:
        body = unpacker.decompress(packed, limits.body_mib * MIB + 1)
    except zlib.error as error:
        raise Refusal(400, f"the body is not valid {encoding}: {error}") from None
    limits.check_body(len(body))
    if not unpacker.eof or unpacker.unused_data:
        raise Refusal(400, f"the body is not one whole {encoding} stream")
    place.hold(len(body))
    return body


class Answer(Response):
    """Sent uncopied, and piece by piece, so that a slow client keeps its place in the queue."""

    def __init__(
        self,
        parts: Sequence[bytes | memoryview],
        media_type: str,
        headers: Mapping[str, str] | None = None,
        status: int = 200,
    ) -> None:
        length = {"content-length": str(sum(map(len, parts)))}
        super().__init__(None, status, {**length, **(headers or {})}, media_type)
        self.parts = parts

    @staticmethod
    def of_json(
        content: Any, status: int = 200, headers: Mapping[str, str] | None = None
    ) -> "Answer":
        return Answer([to_json(content)], "application/json", headers, status)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = {"status": self.status_code, "headers": self.raw_headers}
        await send({"type": "http.response.start", **start})
        if sum(map(len, self.parts)) < _PIECE // 8:
            await send({"type": "http.response.body", "body": b"".join(self.parts)})
            return
        views = [memoryview(part) for part in self.parts]
        pieces = [view[at : at + _PIECE] for view in views for at in range(0, len(view), _PIECE)]
        for piece in [*pieces, b""]:  # each send waits until the one before has been taken
            await send({"type": "http.response.body", "body": piece, "more_body": bool(piece)})
