"""Receiving a request's body and sending an answer's, within the limits."""

import asyncio
import json
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import orjson
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from vipfast.serve.limits import BODY_SECONDS, MIB, Place, Refusal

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
    except (TimeoutError, ClientDisconnect):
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


def parse_json(text: bytes) -> Any:
    """By the standard library, which takes the NaN that tritonclient writes."""
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise Refusal(400, f"the body is not valid JSON: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return entries


def to_json(content: Any) -> bytes:
    try:
        return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
    except orjson.JSONEncodeError:  # half of a surrogate pair, which only escapes can hold
        return json.dumps(content, default=lambda array: array.tolist()).encode()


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
        try:
            for piece in [*pieces, b""]:  # each send waits until the one before has been taken
                async with asyncio.timeout(BODY_SECONDS):
                    part = {"body": piece, "more_body": bool(piece)}
                    await send({"type": "http.response.body", **part})
        except TimeoutError:
            return  # uvicorn then closes the connection
