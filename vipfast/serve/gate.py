"""What every request passes through: the token, the metrics, and errors as JSON."""

import hmac
import logging
import time

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from vipfast.errors import VipfastError
from vipfast.serve.bodies import Answer
from vipfast.serve.limits import Refusal
from vipfast.serve.metrics import Metrics

OPEN_PATHS = ("/v2/health/live", "/v2/health/ready")  # a probe carries no token
_EXTRA_HEADERS = {401: {"www-authenticate": "Bearer"}, 503: {"retry-after": "1"}}
_LONGEST_MESSAGE = 2000  # one may quote the request
_log = logging.getLogger("vipfast")


class Gate:
    """ASGI middleware around the routes."""

    def __init__(self, app: ASGIApp, token: bytes | None, metrics: Metrics) -> None:
        self.app, self.token, self.metrics = app, token, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        start, status = time.perf_counter(), 0

        async def noting_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            self._check_token(scope)
            await self.app(scope, receive, noting_status)
        except Exception as error:
            if status:
                raise
            await error_answer(error)(scope, receive, noting_status)
        finally:
            if place := scope.get("vipfast.place"):
                place.leave()
            route = getattr(scope.get("endpoint"), "__name__", "other")
            self.metrics.requests.labels(route, status).inc()
            self.metrics.seconds.labels(route).observe(time.perf_counter() - start)

    def _check_token(self, scope: Scope) -> None:
        if self.token is None or scope["path"] in OPEN_PATHS:
            return
        scheme, _, given = Headers(scope=scope).get("authorization", "").partition(" ")
        right = hmac.compare_digest(given.strip().encode("latin-1"), self.token)
        if not (right and scheme.lower() == "bearer"):
            raise Refusal(401, "send this server's token as: Authorization: Bearer TOKEN")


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
