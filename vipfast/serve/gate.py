"""What every request passes through: the token, the model's name, the records, and errors."""

import logging
import time
from dataclasses import dataclass
from traceback import clear_frames

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from vipfast.errors import VipfastError
from vipfast.serve.access_log import AccessLog
from vipfast.serve.bodies import Answer
from vipfast.serve.last_feed import LastFeed
from vipfast.serve.limits import Refusal
from vipfast.serve.metrics import Metrics
from vipfast.serve.request_queue import Place
from vipfast.serve.served import Loaded, Served
from vipfast.serve.token import Token

VISIT = "vipfast.visit"  # its key in a request's scope
OPEN_PATHS = ("/v2/health/live", "/v2/health/ready")  # a probe carries no token
_EXTRA_HEADERS = {401: {"www-authenticate": "Bearer"}, 503: {"retry-after": "1"}}
_LONGEST_MESSAGE = 2000  # one may quote the request
_log = logging.getLogger("vipfast")


@dataclass
class Visit:
    """What a route tells the gate of its request."""

    loaded: Loaded  # the model that answers, also if another is loaded meanwhile
    place: Place | None = None
    feed: LastFeed | None = None


@dataclass
class Gate:
    """ASGI middleware around the routes."""

    app: ASGIApp
    served: Served
    token: Token | None
    metrics: Metrics
    access_log: AccessLog | None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        start, status = time.perf_counter(), 0
        visit = scope[VISIT] = Visit(self.served.current)

        async def naming_the_model(message: Message) -> None:
            nonlocal status
            if "status" in message:
                status, name = message["status"], visit.loaded.fingerprint.encode()
                message["headers"] = [*message["headers"], (b"vipfast-model", name)]
            await send(message)

        try:
            self._check_token(scope)
            await self.app(scope, receive, naming_the_model)
        except Exception as error:
            if status:
                raise
            answer = error_answer(error)
            clear_frames(error.__traceback__)  # or a cycle would hold the body for a while
            await answer(scope, receive, naming_the_model)
        finally:
            del scope[VISIT]  # an idle connection keeps its last scope
            self._record(scope, visit, status, time.perf_counter() - start)

    def _check_token(self, scope: Scope) -> None:
        if self.token is None or scope["path"] in OPEN_PATHS:
            return
        if self.token.is_withdrawn:
            raise Refusal(503, "this server's token file is gone or unfit; its log says more")
        if not self.token.is_in(Headers(scope=scope).get("authorization", "")):
            raise Refusal(401, "send this server's token as: Authorization: Bearer TOKEN")

    def _record(self, scope: Scope, visit: Visit, status: int, seconds: float) -> None:
        if visit.place:
            visit.place.leave()
        route = getattr(scope.get("endpoint"), "__name__", "other")
        self.metrics.requests.labels(route, status).inc()
        self.metrics.seconds.labels(route).observe(seconds)
        if self.access_log:
            self.access_log.add(scope, status, seconds, visit.loaded.fingerprint, visit.feed)


def error_answer(error: Exception) -> Answer:
    if isinstance(error, HTTPException):  # from the router
        message = f"{error.detail.lower()}; /openapi.json lists the paths and their methods"
        return Answer.of_json({"error": message}, error.status_code, error.headers)
    if isinstance(error, Refusal):
        status, message = error.status, error.message
    elif isinstance(error, VipfastError):
        status, message = 400, str(error)
    elif isinstance(error, MemoryError):
        status, message = 503, "the server is out of memory"
    else:
        _log.error("a request failed", exc_info=error)
        status, message = 500, "the server failed; its log says why"
    return Answer.of_json({"error": message[:_LONGEST_MESSAGE]}, status, _EXTRA_HEADERS.get(status))
