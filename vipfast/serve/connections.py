"""What uvicorn leaves to a proxy: a bound on the connections, and on how long each may stall.

Granian and Hypercorn do part of this, but neither closes a client that has stopped reading, and
both are slower. docs/architecture.md has the comparison.
"""

import asyncio
import logging
import resource
import time
from collections import Counter, deque
from heapq import nsmallest
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from vipfast.serve.limits import BODY_SECONDS, HEADER_BYTES, IDLE_SECONDS
from vipfast.serve.metrics import Metrics

CONNECTION = "vipfast.connection"  # its key in a request's scope
_MOST_CONNECTIONS, _OTHER_FILES = 4096, 64
_SHED_ONE_IN = 32  # so that a flood does not cost a search for each of its connections
_MOST_PIPELINED = 256
_SWEEP_SECONDS, _LOG_SECONDS = 0.5, 60
_STOPPING_SECONDS = 3  # of silence, once the server is stopping
_log = logging.getLogger("vipfast")


class Connection(HttpToolsProtocol):
    def __init__(self, pool: "Connections", **uvicorns: Any) -> None:
        super().__init__(**uvicorns)
        self.pool, self.active_at = pool, time.monotonic()
        self.request_began: float | None = None  # None unless one is on its way in
        self.answer_blocked: float | None = None  # since when, unless the client keeps up
        self.unanswered: deque[RequestResponseCycle] = deque()
        self.was_answered = self.is_last_request = self.has_body = False
        self.unparsed_bytes = 0

    @property
    def is_working(self) -> bool:
        """Whether the next move is the server's."""
        return bool(self.unanswered) and not self.waits_on_client

    @property
    def waits_on_client(self) -> bool:
        is_receiving = self.request_began is not None and not self.flow.read_paused
        return is_receiving or self.transport.get_write_buffer_size() > 0

    def drop(self, cause: str) -> None:
        """At once. Closing would wait until the client has taken its answer."""
        if self in self.pool.open:
            self.pool.open.remove(self)
            self.pool.note_drop(cause)
            self.transport.abort()

    def sweep(self, now: float) -> None:
        if not self.transport.get_write_buffer_size():
            self.answer_blocked = None
        elif self.answer_blocked is None:
            self.answer_blocked = now
        silence = now - self.active_at
        # A body that is late gets its 408 first.
        if self.request_began and now - self.request_began > BODY_SECONDS + 2 * _SWEEP_SECONDS:
            self.drop("unfinished")
        elif self.answer_blocked and now - self.answer_blocked > BODY_SECONDS:
            self.drop("unread")
        elif self.pool.is_stopping and self.waits_on_client and silence > _STOPPING_SECONDS:
            self.drop("stopping")
        elif silence > IDLE_SECONDS and not self.unanswered:
            self.transport.close()

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.pool.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self.pool.open.discard(self)
        super().connection_lost(exc)
        self._unset_keepalive_if_required()  # after a reset, its timer would hold us for minutes
        for cycle in self.unanswered:  # uvicorn tells only the last of a pipeline
            cycle.disconnected = True
            cycle.message_event.set()
        # Each request refers back to us, and a cycle would keep its bytes until a full collection.
        self.unanswered.clear()
        self.pipeline.clear()
        self.scope = self.cycle = None  # type: ignore[assignment]

    def eof_received(self) -> bool:  # type: ignore[override]
        """A client that has closed its own side may still wait for its answers."""
        if is_owed := bool(self.unanswered) and self.request_began is None:
            self.is_last_request = True
        return is_owed

    def shutdown(self) -> None:
        self.pool.is_stopping = True
        super().shutdown()

    def resume_writing(self) -> None:
        self.active_at, self.answer_blocked = time.monotonic(), None
        super().resume_writing()

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        self.active_at = time.monotonic()
        self.unparsed_bytes += len(data)
        try:
            while data:
                data = self._parse(data)
        except httptools.HttpParserError:
            self._refuse("this is not a valid HTTP/1.1 request")
        if self.unparsed_bytes > HEADER_BYTES:  # the parser would keep them however long they grew
            self._refuse(f"the headers are over {HEADER_BYTES >> 10} KiB")

    def _parse(self, data: bytes) -> bytes:
        """Returns what is left. The parser skips the body of a request that offers an upgrade, such
        as to h2c, so a new one gets that request again without the offer."""
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            method, version = self.parser.get_method(), self.parser.get_http_version().encode()
            if method == b"CONNECT":
                raise httptools.HttpParserError from None
            kept = [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
            head = b"\r\n".join([b"%b %b HTTP/%b" % (method, self.url, version), *kept, b"", b""])
            self.parser = httptools.HttpRequestParser(self)
            return head + data[upgrade.args[0] :]
        return b""

    def _refuse(self, cause: str) -> None:
        if not self.transport.is_closing():
            self.send_400_response(cause)

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self.request_began, self.has_body = self.active_at, False
        self.scope[CONNECTION] = self  # type: ignore[literal-required]

    def on_headers_complete(self) -> None:
        self.unparsed_bytes = 0
        if len(self.unanswered) >= _MOST_PIPELINED:
            self.drop("unread")
        if self.transport.is_closing():
            raise ConnectionAbortedError  # stops the parser
        if not self.parser.should_upgrade():
            super().on_headers_complete()
            self.unanswered.append(self.cycle)
            # To close before the body is in would reset the connection, and lose an early refusal.
            self.is_last_request, self.cycle.keep_alive = not self.cycle.keep_alive, True

    def on_body(self, body: bytes) -> None:
        self.unparsed_bytes, self.has_body = 0, True
        super().on_body(body)

    def on_message_complete(self) -> None:
        self.request_began = None
        if not self.parser.should_upgrade():
            super().on_message_complete()
            if self.is_last_request:
                self.cycle.keep_alive = False
                if not self.unanswered:
                    self.transport.close()

    def on_response_complete(self) -> None:
        self.active_at, self.was_answered = time.monotonic(), True
        self.unanswered.popleft()
        # A client that was refused before its "100 Continue" may or may not send the body.
        is_unclear = self.expect_100_continue and not self.has_body
        if not self.unanswered and (is_unclear if self.request_began else self.is_last_request):
            self.transport.close()
        super().on_response_complete()


class Connections:
    """There are fewer than the process may open, so a new client can always get in."""

    def __init__(self, metrics: Metrics) -> None:
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self.most = _MOST_CONNECTIONS
        if files != resource.RLIM_INFINITY:
            self.most = min(self.most, max(files - _OTHER_FILES, files // 2))
        self.open: set[Connection] = set()
        self.metrics, self.is_stopping = metrics, False
        self.unlogged: Counter[str] = Counter()
        self.logged_at = -float("inf")
        metrics.connections.set_function(lambda: len(self.open))

    def add(self, new: Connection) -> None:
        self.open.add(new)
        if len(self.open) > self.most:
            spare = [each for each in self.open if not each.is_working]
            # A flood must not push out the clients that come back for more.
            suspects = [each for each in spare if each.waits_on_client or not each.was_answered]
            spare = suspects if 4 * len(suspects) > self.most else spare
            for each in nsmallest(1 + len(spare) // _SHED_ONE_IN, spare, lambda x: x.active_at):
                each.drop("crowded")

    def note_drop(self, cause: str) -> None:
        self.metrics.dropped.labels(cause).inc()
        self.unlogged[cause] += 1

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            now = time.monotonic()
            for connection in list(self.open):
                connection.sweep(now)
            if self.unlogged and now - self.logged_at > _LOG_SECONDS:
                counts = ", ".join(f"{count} {cause}" for cause, count in self.unlogged.items())
                message = "warning: dropped connections: %s; %d are open, of at most %d"
                _log.warning(message, counts, len(self.open), self.most)
                self.unlogged, self.logged_at = Counter(), now
