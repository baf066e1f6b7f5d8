import os
from dataclasses import replace

import numpy as np
import pytest
from helpers import same_arrays
from safetensors.numpy import load_file, save_file

import vipfast
from vipfast import VipfastError
from vipfast.backends.random_model import random_model
from vipfast.baked import modelfile


@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_a_saved_model_is_whole(preset, survey, tmp_path, request):
    model = request.getfixturevalue(preset)
    model.save(tmp_path / "m.vip")
    loaded = vipfast.load(tmp_path / "m.vip")
    assert same_arrays(model, loaded)
    assert loaded.predict(survey).equals(model.predict(survey))
    assert len(load_file(tmp_path / "m.vip")["graph_edges"]) == survey.graph.nnz // 2
    loaded.save(tmp_path / "again.vip")
    assert (tmp_path / "again.vip").read_bytes() == (tmp_path / "m.vip").read_bytes()


def test_damaged_files_are_refused(compact_file, tmp_path):
    whole = compact_file.read_bytes()
    for content, message in [
        (b"", "not a vipfast model"),
        (b"time,a\n1,2\n", "not a vipfast model"),
        (whole[:-100], "cut short"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), "checksum"),
        (whole.replace(b"road-03", b"road-33"), "checksum"),
        (whole.replace(b'version\\":4', b'version\\":9'), "newer vipfast"),
    ]:
        (tmp_path / "bad.vip").write_bytes(content)
        with pytest.raises(VipfastError, match=message):
            vipfast.load(tmp_path / "bad.vip")


def test_another_programs_safetensors_is_refused(tmp_path):
    save_file({"x": np.zeros(3)}, tmp_path / "other.vip")
    with pytest.raises(VipfastError, match="not a vipfast model"):
        vipfast.load(tmp_path / "other.vip")


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("link_sensors", lambda a: a + 3),
        ("link_offsets", lambda a: a[::-1]),
        ("sensors", lambda a: a * 0),
        ("scale", lambda a: a * 0),
        ("hidden_weight", lambda a: a[1:]),
        ("hidden_bias", lambda a: a * np.nan),
        ("position", lambda a: a.astype(np.float64)),
    ],
)
def test_inconsistent_arrays_are_refused(name, spoil, tmp_path):
    model = random_model("compact", 30)
    spoiled = replace(model, arrays=model.arrays | {name: spoil(model.arrays[name])})
    modelfile.save_model(spoiled, tmp_path / "m.vip")
    with pytest.raises(VipfastError, match=name.rstrip("s")):
        modelfile.load_model(tmp_path / "m.vip")


def test_a_failed_write_leaves_the_previous_file(compact, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "m.vip").write_bytes(b"previous")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(VipfastError, match="No space"):
        compact.save(tmp_path / "m.vip")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"previous"]
