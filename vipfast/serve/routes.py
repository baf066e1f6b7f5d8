"""What each path answers."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from vipfast.errors import VipfastError
from vipfast.host.installation import VERSION, needing_full_install
from vipfast.serve import inference_protocol as protocol
from vipfast.serve.batcher import Batcher
from vipfast.serve.bodies import Answer, read_body
from vipfast.serve.limits import Limits, Place, Queue, Refusal
from vipfast.serve.metrics import Metrics
from vipfast.serve.openapi import describe_api
from vipfast.serve.served import Served

_QUICK_BYTES = 1 << 16  # of JSON; more is read and written off the event loop


class Routes:
    """The handlers of one served model."""

    def __init__(self, name: str, served: Served, limits: Limits, metrics: Metrics) -> None:
        self.name, self.served, self.limits, self.metrics = name, served, limits, metrics
        self.queue, self.batcher = Queue(limits), Batcher(metrics)
        metrics.queued.set_function(lambda: self.queue.requests)
        # One thread, so that only one table or long text at a time takes its working memory.
        self.text_thread = ThreadPoolExecutor(1, "vipfast-text")
        try:
            with needing_full_install():
                from vipfast.serve import tables
            self.tables: Any = tables
        except VipfastError as advice:
            self.tables, self.lean_advice = None, str(advice)

    def table(self) -> list[Route]:
        by_model = [
            Route(f"/v2/models/{{name}}{version}{ending}", handler, methods=[method])
            for ending, handler, method in [
                ("/infer", self.infer, "POST"),
                ("", self.metadata, "GET"),
                ("/config", self.config, "GET"),
                ("/ready", self.model_ready, "GET"),
            ]
            for version in ("", "/versions/{version}")
        ]
        return [
            *by_model,
            Route("/forecast", self.forecast, methods=["POST"]),
            Route("/v2/health/live", self.live),
            Route("/v2/health/ready", self.ready),
            Route("/v2", self.server_metadata),
            Route("/v2/repository/index", self.index, methods=["POST"]),
            Route("/metrics", self.prometheus),
            Route("/openapi.json", self.openapi),
        ]

    async def infer(self, request: Request) -> Response:
        self._check_model(request)
        place = self._admit(request)
        body = await read_body(request, place)
        loaded = self.served.current
        split = protocol.json_length(request.headers.get(protocol.HEADER_LENGTH), body)
        parse = partial(protocol.parse_inference, body, split, loaded.model.config, self.limits)
        inference = parse() if split < _QUICK_BYTES else await self._aside(parse)
        size = len(inference.values) * loaded.forecast_values
        size *= 4 if inference.binary_output else protocol.JSON_BYTES
        place.hold_answer(size)
        forecast = await self.batcher.forecast(loaded, inference.values, inference.last)
        answer = partial(protocol.inference_answer, self.name, inference, forecast)
        quick = inference.binary_output or size < _QUICK_BYTES
        return answer() if quick else await self._aside(answer)

    async def forecast(self, request: Request) -> Response:
        if self.tables is None:
            raise Refusal(501, self.lean_advice)
        loaded, headers = self.served.current, request.headers
        formats = headers.get("content-type", ""), headers.get("accept", "")
        question = self.tables.Question.of(request.query_params.multi_items(), *formats, loaded)
        place = self._admit(request)
        place.hold_answer(question.answer_bytes(loaded))
        body = await read_body(request, place)
        window, warnings = await self._aside(self.tables.read_window, body, question, loaded)
        forecast = await self.batcher.forecast(loaded, window.values, window.last)
        write = self.tables.table_answer
        return await self._aside(write, window, forecast, warnings, question, loaded)

    async def metadata(self, request: Request) -> Response:
        self._check_model(request)
        loaded = self.served.current
        metadata = protocol.model_metadata(self.name, loaded.model, loaded.backend.name)
        return self._held(request, metadata)

    async def config(self, request: Request) -> Response:
        self._check_model(request)
        config = protocol.model_config(self.name, self.served.current.model, self.limits)
        return self._held(request, config)

    async def model_ready(self, request: Request) -> Response:
        self._check_model(request)
        return Answer.of_json({"name": self.name, "ready": True})

    async def live(self, request: Request) -> Response:
        return Answer.of_json({"live": True})

    async def ready(self, request: Request) -> Response:
        """The port opens only once the model is warm, and closes first on the way out."""
        return Answer.of_json({"ready": True})

    async def server_metadata(self, request: Request) -> Response:
        extensions = ["binary_tensor_data", "model_configuration"]
        return Answer.of_json({"name": "vipfast", "version": VERSION, "extensions": extensions})

    async def index(self, request: Request) -> Response:
        return Answer.of_json([{"name": self.name, "version": protocol.VERSION, "state": "READY"}])

    async def prometheus(self, request: Request) -> Response:
        return Answer([generate_latest(self.metrics.registry)], CONTENT_TYPE_LATEST)

    async def openapi(self, request: Request) -> Response:
        return self._held(request, describe_api(self.name, self.served.current.model, self.limits))

    def _check_model(self, request: Request) -> None:
        asked = request.path_params
        if asked["name"] != self.name or asked.get("version", protocol.VERSION) != protocol.VERSION:
            raise Refusal(404, f"the only model here is {self.name!r}, version {protocol.VERSION}")

    def _admit(self, request: Request) -> Place:
        """The `Gate` gives the place up, once the answer has gone."""
        place = request.scope["vipfast.place"] = self.queue.admit()
        return place

    def _held(self, request: Request, content: Any) -> Answer:
        """For an answer that lists ids, and so grows with the model."""
        place, answer = self._admit(request), Answer.of_json(content)
        place.hold(len(answer.parts[0]))
        return answer

    async def _aside(self, work: Callable[..., Any], *arguments: Any) -> Any:
        return await asyncio.get_running_loop().run_in_executor(self.text_thread, work, *arguments)
