"""Starting and stopping the HTTP server."""

import asyncio
import gc
import ipaddress
import logging
import signal
import socket
import sys
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple, cast

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.responses import Response

from vipfast.api import Forecaster
from vipfast.errors import VipfastError
from vipfast.host.memory import release_freed_memory
from vipfast.serve.access_log import AccessLog
from vipfast.serve.connections import Connection, Connections
from vipfast.serve.gate import Gate, error_answer
from vipfast.serve.limits import BODY_SECONDS, IDLE_SECONDS, Limits
from vipfast.serve.log import start_log
from vipfast.serve.metrics import Metrics
from vipfast.serve.routes import Routes
from vipfast.serve.served import Served
from vipfast.serve.token import Token

_BACKLOG, _POLL_SECONDS, _RELEASE_SECONDS = 2048, 0.5, 2
# While a thread reads a table, the event loop waits this long for the GIL, many times a request.
_SWITCH_SECONDS = 0.0002
_log = logging.getLogger("vipfast")
Chore = Callable[[], Coroutine[None, None, None]]  # runs for as long as the server does


class Address(NamedTuple):
    """Resolved once, so that what is bound is what was checked."""

    family: socket.AddressFamily
    bound: tuple[Any, ...]

    @property
    def host(self) -> str:
        return self.bound[0]


def resolve(host: str, port: int) -> Address:
    try:
        family, _, _, _, bound = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    except (OSError, UnicodeError) as error:
        raise _cannot_listen((host, port), error) from None
    return Address(family, bound)


def check_exposure(host: str) -> None:
    """Refuses a numeric address that other machines may reach."""
    if not ipaddress.ip_address(host).is_loopback:
        raise VipfastError(
            f"anyone who can reach {host} could use this server; "
            "give it a --token-file, or --no-token to allow that"
        )


def serve(
    path: Path,
    load: Callable[[], Forecaster],
    name: str,
    address: Address,
    token: Token | None,
    limits: Limits,
    logs_access: bool,
) -> None:
    """Returns after SIGTERM, once the requests in flight have their answers."""
    with _bind(address) as listener:  # first, since loading may take long
        start_log()
        host, port = listener.getsockname()[:2]
        metrics = Metrics()
        served = Served(path, load, limits.batch, metrics)
        connections = Connections(metrics)
        access_log = AccessLog(metrics) if logs_access else None
        gate = Middleware(Gate, served, token, metrics, access_log)
        chores: list[Chore] = [connections.watch, partial(_repeat, served.refresh)]
        chores += [partial(_repeat, release_freed_memory, _RELEASE_SECONDS)]
        chores += [partial(_repeat, token.refresh)] if token else []
        config = uvicorn.Config(
            _application(Routes(name, limits, metrics), gate, chores),
            http=cast(Any, partial(Connection, connections)),
            timeout_keep_alive=IDLE_SECONDS,
            ws="none",
            log_config=None,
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
        model = f"{served.current.forecaster!r}, model {served.current.fingerprint}"
        _log.info("serving %s at http://%s:%d: %s", name, shown, port, model)
        _share_the_cores(served.current.backend.name)
        server.run([listener])
        if access_log:
            access_log.close()


def _share_the_cores(backend: str) -> None:
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.freeze()  # or each full collection would stop every request, to walk the imported modules
    # NumPy's BLAS has only small products to do here, and its threads spin for a core. PyTorch may
    # share it.
    if backend != "torch" and find_spec("threadpoolctl"):
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, "blas")


def _bind(address: Address) -> socket.socket:
    try:
        listener = socket.socket(address.family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address.bound)
    except OSError as error:
        raise _cannot_listen(address.bound, error) from None
    return listener


def _listen(listener: socket.socket, address: Address) -> None:
    try:
        listener.listen(_BACKLOG)
    except OSError as error:  # another server took the port while the model loaded
        raise _cannot_listen(address.bound, error) from None


def _cannot_listen(address: tuple[Any, ...], error: Exception) -> VipfastError:
    cause = getattr(error, "strerror", None) or error
    host, port = address[:2]
    return VipfastError(f"cannot listen on {host}:{port}: {cause}; see --host and --port")


async def _repeat(work: Callable[[], None], seconds: float = _POLL_SECONDS) -> None:
    """On a thread of its own, since it may take long."""
    thread = ThreadPoolExecutor(1, "vipfast-chore")
    while True:
        await asyncio.sleep(seconds)
        await asyncio.get_running_loop().run_in_executor(thread, work)


def _application(routes: Routes, gate: Middleware, chores: list[Chore]) -> Starlette:
    @asynccontextmanager
    async def doing_the_chores(_: Starlette) -> AsyncIterator[None]:
        tasks = [asyncio.create_task(chore()) for chore in chores]
        yield
        for task in tasks:
            task.cancel()

    async def unknown_route(_: object, error: Exception) -> Response:
        return error_answer(error)

    application = Starlette(
        routes=routes.table(),
        middleware=[gate],
        exception_handlers={HTTPException: unknown_route},
        lifespan=doing_the_chores,
    )
    application.router.redirect_slashes = False
    return application
