"""The Open Inference Protocol, by tritonclient and by plain HTTP."""

import gzip
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tritonclient.http as triton
from clients import ask, connect, forecast_in, infer_by_client, inference_json, metric, reply_on
from helpers import TOLERANCE, forecaster
from tritonclient.utils import InferenceServerException

from harness.servers import vipfast_server
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.baked.schema import TYPICAL_DEVIATION

INFER = "/v2/models/city/infer"


def assert_same(forecast, expected):
    np.testing.assert_allclose(forecast, expected, atol=TOLERANCE * TYPICAL_DEVIATION, rtol=0)


@pytest.fixture
def inputs(compact):
    return random_inputs(compact._model.config, 2, missing=0.2)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"binary": False},
        {"model_version": "1", "request_id": "abc"},
        {"request_compression_algorithm": "gzip", "response_compression_algorithm": "gzip"},
        {"request_compression_algorithm": "deflate"},
    ],
    ids=str,
)
def test_tritonclient_gets_the_models_forecast(city, compact, inputs, keywords):
    assert_same(infer_by_client(city, "city", *inputs, **keywords), compact.run(*inputs))


def test_tritonclient_reads_the_metadata(city, compact, inputs):
    with triton.InferenceServerClient(city.address) as client:
        assert [client.is_server_live(), client.is_server_ready()] == [True, True]
        assert [client.is_model_ready(name) for name in ("city", "other")] == [True, False]
        assert client.get_server_metadata()["name"] == "vipfast"
        assert client.get_model_repository_index()[0]["name"] == "city"
        metadata, config = client.get_model_metadata("city"), client.get_model_config("city")
    assert [tensor["shape"] for tensor in metadata["inputs"]] == [[-1, 12, 3], [-1, 1]]
    found = metadata["parameters"]
    assert (found["sensors"], found["locations"]) == (compact.sensors, compact.locations)
    assert (found["step_seconds"], found["timezone"]) == (compact.step.total_seconds(), None)
    assert json.loads(config["parameters"]["sensors"]["string_value"]) == compact.sensors
    with pytest.raises(InferenceServerException, match="the only model here is 'city'"):
        infer_by_client(city, "other", *inputs)


def test_the_metadatas_properties_map_text_to_text(city, compact):
    found = ask(city, "/v2/models/city").json()["properties"]
    assert {type(value) for value in found.values()} == {str}
    assert json.loads(found["sensors"]) == compact.sensors
    assert found["fingerprint"] == compact.fingerprint


def test_a_level_for_tensors_is_refused_and_not_ignored(city, inputs):
    request = inference_json(*inputs)
    for query, more in (("?level=90", {}), ("", {"parameters": {"level": 90}})):
        reply = ask(city, INFER + query, request | more)
        assert (reply.status, "/forecast?level=" in reply.json()["error"]) == (400, True)


def test_plain_json_may_be_nested_and_hold_null(city, compact, inputs):
    request = inference_json(*inputs) | {"id": "mine"}
    request["inputs"][0]["data"] = np.where(np.isnan(inputs[0]), None, inputs[0]).tolist()
    reply = ask(city, INFER, request)
    assert reply.json()["id"] == "mine"
    assert_same(forecast_in(reply), compact.run(*inputs))


@pytest.mark.parametrize(
    ("tensor", "change", "status", "cause"),
    [
        (0, {"name": "x"}, 400, "must be 'values' and 'last'"),
        (0, {"datatype": "FP64"}, 400, "datatype FP32"),
        (0, {"shape": [2, 3, 12]}, 400, "shape [batch, 12, 3]"),
        (0, {"shape": [0, 12, 3], "data": []}, 400, "batch from 1 up"),
        (0, {"shape": [10**12, 12, 3]}, 413, "--max-batch"),
        (0, {"data": [1.0]}, 400, "does not fill"),
        (0, {"data": ["1"] * 72}, 400, "numbers or null"),
        (0, {"data": [True] * 72}, 400, "numbers or null"),
        (0, {"data": [10**400] * 72}, 400, "too large"),
        (0, {"data": np.zeros((2, 3, 12)).tolist()}, 400, "not nested as"),
        (0, {"parameters": {"binary_data_size": 288}}, 400, "both data and"),
        (0, {"parameters": {"shared_memory_region": "/etc/passwd"}}, 400, "does not offer"),
        (1, {"shape": [1], "data": [0]}, 400, "2 windows, and last 1"),
        (1, {"data": [1.7e9, 1.7e9]}, 400, "whole numbers"),
        (1, {"data": [1_700_000_000_000] * 2}, 400, "seconds since 1970"),
    ],
)
def test_a_wrong_tensor_is_refused_with_its_cause(city, inputs, tensor, change, status, cause):
    request = inference_json(*inputs)
    request["inputs"][tensor] |= change
    reply = ask(city, INFER, request)
    assert (reply.status, cause in reply.json()["error"]) == (status, True), reply.body


@pytest.mark.parametrize(
    ("body", "headers", "status", "cause"),
    [
        (b"", {}, 400, "not valid JSON"),
        (b"[" * 100_000, {}, 400, "not valid JSON"),
        (b'{"inputs": [], "inputs": []}', {}, 400, "same key twice"),
        (b"{}", {"inference_header_content_length": "3"}, 400, "within the body"),
        (b"{}", {"content_encoding": "br"}, 415, "Content-Encoding"),
        (b"{}", {"content_encoding": "gzip"}, 400, "not valid gzip"),
        (gzip.compress(b"{}")[:-4], {"content_encoding": "gzip"}, 400, "one whole gzip"),
        (gzip.compress(bytes(17 << 20)), {"content_encoding": "gzip"}, 413, "--max-body"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_body_is_refused_with_its_cause(city, body, headers, status, cause):
    reply = ask(city, INFER, body, **headers)
    assert (reply.status, cause in reply.json()["error"]) == (status, True), reply.body


@pytest.mark.parametrize(("size", "cause"), [(151, "cut short"), (153, "more bytes follow")])
def test_binary_data_must_fill_its_tensors_exactly(city, size, cause):
    tensors = [
        {"name": "last", "datatype": "INT64", "shape": [1], "parameters": {"binary_data_size": 8}},
        {
            "name": "values",
            "datatype": "FP32",
            "shape": [1, 12, 3],
            "parameters": {"binary_data_size": 144},
        },
    ]
    text = json.dumps({"inputs": tensors}).encode()
    whole, wrong = (
        ask(city, INFER, text + bytes(length), inference_header_content_length=str(len(text)))
        for length in (152, size)
    )
    assert (whole.status, wrong.status, cause in wrong.json()["error"]) == (200, 400, True)


@pytest.mark.parametrize(("path", "status"), [("/", 404), ("/v2/", 404), ("/forecast", 405)])
def test_an_unknown_path_or_method_gets_json_too(city, path, status):
    reply = ask(city, path)
    assert (reply.status, "/openapi.json" in reply.json()["error"]) == (status, True)


@pytest.mark.parametrize(("preset", "n"), [("compact", 170), ("paper", 100)], ids=["quick", "slow"])
def test_200_concurrent_requests_share_batches_and_get_their_own_answers(preset, n, tmp_path):
    model = random_model(preset, n)
    (ours := forecaster(model)).save(tmp_path / "city.vip")
    inputs = [random_inputs(model.config, 1 + seed % 3, seed) for seed in range(200)]
    bodies = [json.dumps(inference_json(*one)).encode() for one in inputs]
    with vipfast_server(tmp_path / "city.vip") as server:
        connections = [connect(server) for _ in inputs]
        # All but the last byte first, so that all 200 are in flight at once.
        for connection, body in zip(connections, bodies, strict=True):
            connection.request("POST", INFER, body[:-1], {"content-length": str(len(body))})
        for connection, body in zip(connections, bodies, strict=True):
            connection.send(body[-1:])
        with ThreadPoolExecutor(8) as pool:
            replies = list(pool.map(reply_on, connections))
        assert metric(server, "vipfast_batch_windows_count") < 200
    for reply, one in zip(replies, inputs, strict=True):
        assert_same(forecast_in(reply), ours.run(*one))


def test_an_answer_in_many_pieces_arrives_whole(tmp_path):
    model = random_model("compact", 20_000)
    (ours := forecaster(model)).save(tmp_path / "city.vip")
    inputs = random_inputs(model.config, 5)
    with vipfast_server(tmp_path / "city.vip") as server:
        for binary in (True, False):
            assert_same(infer_by_client(server, "city", *inputs, binary), ours.run(*inputs))


def test_missing_and_implausible_readings_are_counted(city, survey, compact):
    names = [f"vipfast_{kind}readings_total" for kind in ("", "missing_", "implausible_")]
    before = np.array([metric(city, name) for name in names])
    values = survey.to_frame()[compact.sensors].bfill().to_numpy()[None, :12].copy()
    values[0, :4, 0], values[0, 5, 1], values[0, 6, 2] = np.nan, 1e6, -1
    assert (
        ask(city, INFER, inference_json(values, survey.times[11:12].to_numpy("M8[s]"))).status
        == 200
    )
    assert ([metric(city, name) for name in names] - before).tolist() == [36, 4, 2]
    assert metric(city, "vipfast_requests_total", route="infer", status="200") >= 1
