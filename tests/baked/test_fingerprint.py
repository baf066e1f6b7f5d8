"""`fingerprint` tells models apart, wherever they are stored."""

from dataclasses import replace
from pathlib import Path

from helpers import forecaster

import vipfast
from vipfast.backends.random_model import random_model

KEPT = Path(__file__).parents[1] / "released" / "kept"


def test_it_survives_saving_and_exporting(compact, tmp_path):
    for model in (compact, forecaster(random_model("compact", 9, missing_codes=(0,)))):
        model.save(tmp_path / "m.vip")
        model.export(tmp_path / "m.onnx")
        loaded = [vipfast.load(tmp_path / name) for name in ("m.vip", "m.onnx")]
        assert {each.fingerprint for each in loaded} == {model.fingerprint}
        for each in loaded:
            subsets = (each.subset(ids) for ids in (each.locations[:2], each.locations[1::-1]))
            assert len({each.fingerprint, *(subset.fingerprint for subset in subsets)}) == 3


def test_any_change_gives_another():
    model = random_model("compact", 9)
    changed = [
        replace(model, ids=model.ids[::-1]),
        replace(model, config=replace(model.config, highest=90.0)),
        replace(model, reading=replace(model.reading, timezone="UTC")),
        *(
            replace(model, arrays=model.arrays | {k: x + 1})
            for k, x in model.arrays.items()
            if x.size and k != "sensor_limits"
        ),
    ]
    assert len({each.fingerprint for each in (model, *changed)}) == 1 + len(changed)


def test_released_files_have_their_own():
    files = [*KEPT.glob("*.vip"), *KEPT.glob("format-[12]*.onnx")]  # later exports state theirs
    assert len({vipfast.load(file).fingerprint for file in files}) == len(files) > 3
