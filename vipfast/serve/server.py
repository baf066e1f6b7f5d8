"""Starting and stopping the HTTP server."""

import asyncio
import ipaddress
import logging
import signal
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.responses import Response
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from vipfast.api import Forecaster
from vipfast.errors import VipfastError, warn
from vipfast.serve.gate import Gate, error_answer
from vipfast.serve.limits import BODY_SECONDS, HEADER_BYTES, Limits
from vipfast.serve.metrics import Metrics
from vipfast.serve.routes import Routes
from vipfast.serve.served import Served

_BACKLOG = 2048
_log = logging.getLogger("vipfast")


def serve(
    path: Path,
    load: Callable[[], Forecaster],
    name: str,
    address: tuple[str, int],
    token: bytes | None,
    limits: Limits,
) -> None:
    """Returns after SIGTERM, once the requests in flight have their answers."""
    _log.addHandler(logging.StreamHandler())
    _log.setLevel(logging.INFO)
    with _bind(*address) as listener:  # first, since loading may take long
        host, port = listener.getsockname()[:2]
        warn_if_exposed(host, token)
        metrics = Metrics()
        served = Served(path, load, limits.batch, metrics)
        config = uvicorn.Config(
            _application(Routes(name, served, limits, metrics), token),
            http=_BoundedHeaders,
            ws="none",
            log_level="warning",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=2 * BODY_SECONDS,
        )
        server = uvicorn.Server(config)
        # uvicorn takes the signal over while it runs, and raises it again when it has finished.
        signal.signal(signal.SIGTERM, lambda *_: setattr(server, "should_exit", True))
        _listen(listener, address)
        shown = f"[{host}]" if ":" in host else host
        _log.info("serving %s at http://%s:%d: %r", name, shown, port, served.current.forecaster)
        server.run([listener])


def warn_if_exposed(address: str, token: bytes | None) -> None:
    if token is None and not ipaddress.ip_address(address).is_loopback:
        warn(f"anyone who can reach {address} can use this server; give it a --token-file")


def _bind(host: str, port: int) -> socket.socket:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, kind, protocol, _, address = found[0]
        listener = socket.socket(family, kind, protocol)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except (OSError, UnicodeError) as error:
        raise _cannot_listen((host, port), error) from None
    return listener


def _listen(listener: socket.socket, address: tuple[str, int]) -> None:
    try:
        listener.listen(_BACKLOG)
    except OSError as error:  # another server took the port while the model loaded
        raise _cannot_listen(address, error) from None


def _cannot_listen(address: tuple[str, int], error: Exception) -> VipfastError:
    cause = getattr(error, "strerror", None) or error
    host, port = address
    return VipfastError(f"cannot listen on {host}:{port}: {cause}; see --host and --port")


def _application(routes: Routes, token: bytes | None) -> Starlette:
    @asynccontextmanager
    async def following_the_file(_: Starlette) -> AsyncIterator[None]:
        task = asyncio.create_task(routes.served.follow_the_file())
        yield
        task.cancel()

    async def unknown_route(_: object, error: Exception) -> Response:
        return error_answer(error)

    application = Starlette(
        routes=routes.table(),
        middleware=[Middleware(Gate, token, routes.metrics)],
        exception_handlers={HTTPException: unknown_route},
        lifespan=following_the_file,
    )
    application.router.redirect_slashes = False
    return application


class _BoundedHeaders(HttpToolsProtocol):
    """uvicorn's quick parser would keep a request's headers however long they grew."""

    header_bytes: int | None = None  # None outside a request's headers

    def on_message_begin(self) -> None:
        self.header_bytes = 0
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self.header_bytes = None
        super().on_headers_complete()

    def data_received(self, data: bytes) -> None:
        within_headers = self.header_bytes is not None
        super().data_received(data)
        if within_headers and self.header_bytes is not None:
            self.header_bytes += len(data)
            if self.header_bytes > HEADER_BYTES and not self.transport.is_closing():
                self.send_400_response(f"the headers are over {HEADER_BYTES >> 10} KiB")
