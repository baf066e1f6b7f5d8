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


def test_any_changed_byte_is_caught(onnx_path):
    whole = onnx_path.read_bytes()
    places = np.random.default_rng(0).integers(len(whole), size=60).tolist()
    for place in [*places, *range(len(whole) - 24, len(whole))]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        onnx_path.write_bytes(damaged)
        with pytest.raises(VipfastError, match=r"damaged|cannot load"):
            vipfast.load(onnx_path)
    onnx_path.write_bytes(whole[:-19])  # a sound ONNX file, without its last entry
    with pytest.raises(VipfastError, match="checksum"):
        vipfast.load(onnx_path)


def test_the_checksum_is_plain_metadata_that_onnx_keeps(onnx_path):
    proto = onnx.load(onnx_path)
    assert proto.metadata_props[-1].key == "crc32"
    onnx.save(proto, onnx_path)
    assert vipfast.load(onnx_path).backend == "onnx"


def test_a_changed_byte_of_external_data_is_caught(paper, tmp_path, monkeypatch):
    monkeypatch.setattr(onnx_file, "_PROTOBUF_LIMIT", 10_000)
    paper.export(tmp_path / "m.onnx")
    (data,) = tmp_path.glob("*.data")
    data.write_bytes(b"\x55" + data.read_bytes()[1:])
    with pytest.raises(VipfastError, match=r"\.data is damaged"):
        vipfast.load(tmp_path / "m.onnx")
