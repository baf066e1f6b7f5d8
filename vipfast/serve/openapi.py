"""The OpenAPI description of a served model, with its own sizes and a request that works."""

from datetime import datetime, timedelta
from typing import Any

from vipfast.baked.model import BakedModel
from vipfast.baked.schema import INTERVAL_LEVELS
from vipfast.host.installation import VERSION
from vipfast.serve.gate import OPEN_PATHS
from vipfast.serve.inference_protocol import EARLIEST, LATEST
from vipfast.serve.limits import Limits

Schema = dict[str, Any]
_TEXT, _WHOLE = {"type": "string"}, {"type": "integer"}
_NUMBER = {"type": ["number", "null"]}
_CELL = {"type": ["number", "string", "null"]}
_MOST_EXAMPLE_SENSORS = 100
_ERRORS = {
    "400": "The request cannot be read",
    "401": "The token is missing or wrong",
    "408": "The body came too slowly",
    "413": "The body, the batch or the answer is over its limit",
    "415": "The body's type or encoding is unknown",
    "501": "A lean install cannot read tables",
    "503": "The queue is full, or the token's file is gone or unfit",
}


def describe_api(name: str, model: BakedModel, limits: Limits) -> Schema:
    here = f"/v2/models/{name}"
    paths = {
        "/forecast": {"post": _forecast(model)},
        f"{here}/infer": {"post": _infer(model, limits)},
        here: {"get": _operation("The tensors, and the sensors, locations, step and zone")},
        f"{here}/config": {"get": _operation("The same, as Triton Inference Server gives it")},
        f"{here}/ready": {"get": _operation("Whether the model is ready")},
        "/v2": {"get": _operation("The server's name, version and extensions")},
        "/v2/repository/index": {"post": _operation("The one model", _json(_list_of(_object())))},
        "/metrics": {"get": _operation("Prometheus metrics", {"text/plain": {"schema": _TEXT}})},
        **{path: {"get": _operation("A probe") | {"security": []}} for path in OPEN_PATHS},
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": f"vipfast: {name}", "version": VERSION},
        "paths": paths,
        "components": {"securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
        "security": [{}, {"token": []}],
    }


def _list_of(items: Schema, **more: Any) -> Schema:
    return {"type": "array", "items": items, **more}


def _object(required: Schema | None = None, optional: Schema | None = None) -> Schema:
    properties = (required or {}) | (optional or {})
    return {"type": "object", "properties": properties, "required": list(required or {})}


def _json(schema: Schema, **more: Any) -> Schema:
    return {"application/json": {"schema": schema, **more}}


def _operation(summary: str, answer: Schema | None = None, body: Schema | None = None) -> Schema:
    error = _json(_object({"error": _TEXT}))
    statuses = _ERRORS if body else ("401", "503")
    responses = {"200": {"description": "The answer", "content": answer or _json(_object())}}
    responses |= {status: {"description": _ERRORS[status], "content": error} for status in statuses}
    operation: Schema = {"summary": summary, "responses": responses}
    return operation | ({"requestBody": {"required": True, "content": body}} if body else {})


def _forecast(model: BakedModel) -> Schema:
    rows = _list_of({"type": "object", "additionalProperties": _CELL})
    columns = {"type": "object", "additionalProperties": _list_of(_CELL)}
    body = _json({"oneOf": [rows, columns]}, **_example(model)) | {"text/csv": {"schema": _TEXT}}
    about = "A list for each time, in the order of locations"
    by_step = _list_of(_list_of(_NUMBER), description=about)
    texts = _list_of(_TEXT)
    always = {"model": _TEXT, "times": texts, "locations": texts, "forecast": by_step}
    always |= {"level": _NUMBER, "warnings": texts}
    answer = _object(always, optional={"lower": by_step, "upper": by_step})
    level = {"type": "number", "exclusiveMinimum": 1, "maximum": INTERVAL_LEVELS[-1]}
    about = f"Forecast from a wide or long table of the sensors' last {model.config.history} steps"
    operation = _operation(about, _json(answer) | {"text/csv": {"schema": _TEXT}}, body)
    query = {"level": level, "locations": _TEXT | {"description": "Ids, with commas between"}}
    parameters = [{"name": name, "in": "query", "schema": each} for name, each in query.items()]
    return operation | {"parameters": parameters}


def _example(model: BakedModel) -> Schema:
    config = model.config
    if config.sensors > _MOST_EXAMPLE_SENSORS:
        return {}
    step, start = timedelta(seconds=config.step_seconds), datetime(2024, 1, 15)
    times = [(start + index * step).isoformat() for index in range(config.history)]
    return {"example": {"time": times} | {name: [1.0] * len(times) for name in model.sensor_ids}}


def _infer(model: BakedModel, limits: Limits) -> Schema:
    config, batch = model.config, _WHOLE | {"minimum": 1, "maximum": limits.batch}

    def tensor(name: str, datatype: str, sizes: list[int], element: Schema) -> Schema:
        axes = [batch, *({"const": size} for size in sizes)]
        shape = _list_of(_WHOLE, prefixItems=axes, minItems=len(axes), maxItems=len(axes))
        required = {"name": {"const": name}, "datatype": {"const": datatype}, "shape": shape}
        return _object(required, {"data": _list_of(element), "parameters": _object()})

    inputs = [
        tensor("values", "FP32", [config.history, config.sensors], _NUMBER),
        tensor("last", "INT64", [1], _WHOLE | {"minimum": EARLIEST, "maximum": LATEST - 1}),
    ]
    wanted = _object({"name": {"const": "forecast"}}, {"parameters": _object()})
    request = _object(
        {"inputs": _list_of(_object(), prefixItems=inputs, minItems=2, maxItems=2)},
        {"id": _TEXT, "parameters": _object(), "outputs": _list_of(wanted)},
    )
    output = tensor("forecast", "FP32", [config.horizon, config.locations], _NUMBER)
    answer = _object({"model_name": _TEXT, "outputs": _list_of(output)}, {"id": _TEXT})
    return _operation(
        "Forecast from tensors, by the Open Inference Protocol. Binary tensors may follow the JSON",
        _json(answer) | {"application/octet-stream": {}},
        _json(request),
    )
