"""What each path answers."""

from functools import partial
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from vipfast.baked.model import Floats
from vipfast.errors import VipfastError
from vipfast.host.installation import VERSION, needing_full_install
from vipfast.serve import inference_protocol as protocol
from vipfast.serve.batcher import Batcher
from vipfast.serve.bodies import Answer, read_body
from vipfast.serve.connections import CONNECTION
from vipfast.serve.gate import VISIT
from vipfast.serve.lanes import Lanes
from vipfast.serve.last_feed import LastFeed
from vipfast.serve.limits import Limits, Refusal
from vipfast.serve.metrics import Metrics
from vipfast.serve.openapi import describe_api
from vipfast.serve.question import Question
from vipfast.serve.request_queue import Place, Queue
from vipfast.serve.served import Loaded

_NO_TABLES = "this server cannot read tables; add that with: pip install pandas charset-normalizer"


class Routes:
    """The handlers of one served model."""

    def __init__(self, name: str, limits: Limits, metrics: Metrics) -> None:
        self.name, self.limits, self.metrics = name, limits, metrics
        self.queue, self.batcher = Queue(limits), Batcher(metrics)
        self.lanes, self.reader_lanes = Lanes(), Lanes()  # so that no answer waits for a read
        metrics.queued.set_function(lambda: len(self.queue.places))
        try:
            with needing_full_install():
                from vipfast.serve import tables
            self.tables: Any = tables
        except VipfastError:
            self.tables = None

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
        protocol.refuse_table_options(request.query_params)
        loaded, place = _loaded(request), self._admit(request)
        body = await read_body(request, place)
        split = protocol.json_length(request.headers.get(protocol.HEADER_LENGTH), body)
        parse = partial(protocol.parse_inference, body, split, loaded.model.config, self.limits)
        inference = await self.lanes.by_size(split, parse)
        size = len(inference.values) * loaded.forecast_values
        size *= 4 if inference.binary_output else protocol.JSON_BYTES
        place.hold_answer(size)
        forecast = await self.batcher.forecast(loaded, inference.values, inference.last)
        newest = inference.last.argmax()
        self._note_feed(request, inference.values[newest], inference.last[newest])
        answer = partial(protocol.inference_answer, self.name, inference, forecast)
        return await self.lanes.by_size(0 if inference.binary_output else size, answer)

    async def forecast(self, request: Request) -> Response:
        if self.tables is None:
            raise Refusal(501, _NO_TABLES)
        loaded, headers = _loaded(request), request.headers
        formats = headers.get("content-type", ""), headers.get("accept", "")
        question = Question.of(request.query_params.multi_items(), *formats, loaded)
        place = self._admit(request)
        place.hold_answer(question.answer_bytes())
        body = await read_body(request, place)
        table = self.tables.PostedTable(body, question, self.limits)
        await self.reader_lanes.aside(table.size, table.read)  # even a small one may take long
        window = table.window
        forecast = await self.batcher.forecast(loaded, window.values, window.last)
        self._note_feed(request, table.values, window.last[0], table.instant)
        answer = partial(self.tables.table_answer, window, forecast, table.warnings, question)
        if question.level and window.second_opinion:  # which takes another forecast
            return await self.lanes.aside(question.work_bytes(), answer)
        return await self.lanes.by_size(question.work_bytes(), answer)

    async def metadata(self, request: Request) -> Response:
        self._check_model(request)
        loaded = _loaded(request)
        metadata = protocol.model_metadata(self.name, loaded.model, loaded.backend.name)
        return self._held(request, metadata)

    async def config(self, request: Request) -> Response:
        self._check_model(request)
        config = protocol.model_config(self.name, _loaded(request).model, self.limits)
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
        return self._held(request, describe_api(self.name, _loaded(request).model, self.limits))

    def _check_model(self, request: Request) -> None:
        asked = request.path_params
        if asked["name"] != self.name or asked.get("version", protocol.VERSION) != protocol.VERSION:
            raise Refusal(404, f"the only model here is {self.name!r}, version {protocol.VERSION}")

    def _admit(self, request: Request) -> Place:
        """The `Gate` gives the place up, once the answer has gone."""
        place = request.scope[VISIT].place = self.queue.admit(request.scope[CONNECTION])
        return place

    def _held(self, request: Request, content: Any) -> Answer:
        """For an answer that lists ids, and so grows with the model."""
        place, answer = self._admit(request), Answer.of_json(content)
        place.hold(len(answer.parts[0]))
        return answer

    def _note_feed(
        self, request: Request, values: Floats, last: Any, instant: float | None = None
    ) -> None:
        feed = LastFeed(_loaded(request).health, values, int(last), instant)
        request.scope[VISIT].feed = self.metrics.feeds.last = feed


def _loaded(request: Request) -> Loaded:
    return request.scope[VISIT].loaded
