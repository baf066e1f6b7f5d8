import json

import numpy as np
import pytest
from helpers import TOLERANCE, forecaster

onnx = pytest.importorskip("onnx")
ort = pytest.importorskip("onnxruntime")

import vipfast
from vipfast import VipfastError
from vipfast.backends import onnx_runtime
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.cli import main
from vipfast.export import input_stage, onnx_file


@pytest.fixture
def onnx_path(compact_file, tmp_path, capsys):
    assert main(["export", str(compact_file), "--out", str(tmp_path / "m.onnx")]) == 0
    assert "largest difference" in capsys.readouterr().out
    return tmp_path / "m.onnx"


def test_an_export_loads_as_a_forecaster(onnx_path, compact, survey, capsys):
    loaded = vipfast.load(onnx_path)
    assert (loaded.backend, loaded.sensors, loaded.locations) == (
        "onnx",
        compact.sensors,
        survey.ids,
    )
    difference = loaded.predict(survey) - compact.predict(survey)
    assert np.abs(difference.to_numpy()).max() < TOLERANCE * np.nanstd(survey.values)
    assert loaded.evaluate(survey)["mae"] == pytest.approx(
        compact.evaluate(survey)["mae"], rel=1e-4
    )
    assert main(["inspect", str(onnx_path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["sensors"] == compact.sensors
    for refused in (lambda: loaded.save(onnx_path), lambda: vipfast.load(onnx_path, "native")):
        with pytest.raises(VipfastError, match=r"\.vip file"):
            refused()


def test_foreign_and_damaged_files_are_refused(onnx_path):
    proto = onnx.load(onnx_path)
    del proto.metadata_props[:]
    for content, message in [
        (proto.SerializeToString(), "not written by"),
        (b"text", "cannot load"),
    ]:
        onnx_path.write_bytes(content)
        with pytest.raises(VipfastError, match=message):
            vipfast.load(onnx_path)


def test_a_failed_check_leaves_the_folder_as_it_was(compact, onnx_path, monkeypatch):
    before = onnx_path.read_bytes()
    monkeypatch.setattr(input_stage, "EPOCH_WEEKDAY", 4)
    for path in (onnx_path, onnx_path.with_name("new.onnx")):
        with pytest.raises(VipfastError, match="no file was written"):
            compact.export(path)
    assert [path.read_bytes() for path in onnx_path.parent.iterdir()] == [before]


def test_fp16_is_refused_for_weights_that_overflow_it(tmp_path):
    model = random_model("compact", 30)
    model.arrays["layers.0.expand_weight"] *= 1e6
    with pytest.raises(VipfastError, match="export it in fp32"):
        forecaster(model).export(tmp_path / "m.onnx", precision="fp16")


def test_external_data_moves_with_its_folder(paper, tmp_path, monkeypatch):
    monkeypatch.setattr(onnx_file, "_PROTOBUF_LIMIT", 10_000)
    (tmp_path / "here").mkdir()
    paper.export(tmp_path / "here" / "m.onnx")
    moved = (tmp_path / "here").rename(tmp_path / "there")
    assert sorted(path.suffix for path in moved.iterdir()) == [".data", ".onnx"]
    onnx.checker.check_model(moved / "m.onnx", full_check=True)
    inputs = random_inputs(paper._model.config, 2)
    for runner in (vipfast.load(moved / "m.onnx"), forecaster(paper._model, "onnx")):
        np.testing.assert_allclose(runner.run(*inputs), paper.run(*inputs), atol=1e-3)


def test_io_binding_gives_the_plain_result(onnx_path, compact):
    backend = vipfast.load(onnx_path)._backend
    values, last = random_inputs(compact._model.config, 3)
    inputs = values, last.view(np.int64)
    np.testing.assert_array_equal(backend.run_bound(*inputs, "cpu", 0), backend.run(*inputs))


@pytest.mark.parametrize(
    ("wheels", "message"),
    [
        (["onnxruntime"], "CPU build"),
        (["onnxruntime", "onnxruntime-gpu"], "both installed"),
        (["onnxruntime-gpu"], "driver, CUDA or cuDNN"),
    ],
)
def test_asking_for_cuda_and_getting_the_cpu_names_the_cause(
    wheels, message, onnx_path, monkeypatch
):
    session = ort.InferenceSession(onnx_path, providers=["CPUExecutionProvider"])
    monkeypatch.setattr(ort, "get_available_providers", lambda: ["CUDAExecutionProvider"])
    monkeypatch.setattr(ort, "preload_dlls", lambda: None)
    monkeypatch.setattr(ort, "InferenceSession", lambda *_, **__: session)
    monkeypatch.setattr(onnx_runtime.metadata, "distributions", lambda name: [name in wheels])
    with pytest.raises(VipfastError, match=f"fell back to the CPU.*{message}"):
        vipfast.load(onnx_path, device="cuda")


def test_the_repository_config_parses_and_agrees_with_the_graph(compact_file, tmp_path):
    schema = pytest.importorskip("tritonclient.grpc.model_config_pb2")
    from google.protobuf import text_format

    assert main(["export", str(compact_file), "--repository", str(tmp_path / "models")]) == 0
    folder = tmp_path / "models" / "compact"
    config = text_format.Parse((folder / "config.pbtxt").read_text(), schema.ModelConfig())
    assert (config.name, config.backend, config.max_batch_size) == ("compact", "onnxruntime", 64)
    assert config.HasField("dynamic_batching")
    proto = onnx.load(folder / "1" / "model.onnx").graph
    types = {schema.TYPE_FP32: onnx.TensorProto.FLOAT, schema.TYPE_INT64: onnx.TensorProto.INT64}
    for served, tensor in zip(
        [*config.input, *config.output], [*proto.input, *proto.output], strict=True
    ):
        batch, *dims = tensor.type.tensor_type.shape.dim
        shape = served.reshape.shape if served.HasField("reshape") else served.dims
        assert (served.name, types[served.data_type]) == (
            tensor.name,
            tensor.type.tensor_type.elem_type,
        )
        assert (batch.dim_param, list(shape)) == ("batch", [dim.dim_value for dim in dims])
        assert served.dims


def test_a_repository_keeps_old_versions_and_edited_configs(compact_file, tmp_path, capsys):
    command = ["export", str(compact_file), "--repository", str(tmp_path), "--name", "city"]
    assert main(command) == 0
    (tmp_path / "city" / "config.pbtxt").write_text("edited")
    assert main(command) == 0
    assert "kept" in capsys.readouterr().err
    names = sorted(path.name for path in (tmp_path / "city").iterdir())
    assert names == ["1", "2", "config.pbtxt", "config.pbtxt.new"]
    assert (tmp_path / "city" / "config.pbtxt").read_text() == "edited"
    assert main([*command[:-1], 'a" backend: "python']) == 1
