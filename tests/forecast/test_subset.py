import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import TOLERANCE, assert_subsets_agree, forecaster, quick_fit, small_models
from hypothesis import given, settings
from hypothesis import strategies as st

import vipfast
from vipfast import VipfastError, VipfastWarning
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.baked.modelfile import save_model
from vipfast.baked.schema import TYPICAL_DEVIATION
from vipfast.cli import main


@pytest.fixture(scope="module")
def district(compact):
    """Out of order, with one of the three sensors."""
    unsensed = [name for name in compact.locations if name not in compact.sensors]
    return [unsensed[5], compact.sensors[1], unsensed[0]]


@pytest.mark.parametrize("backend", ["native", "torch", "onnx"])
@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_every_backend_gives_the_whole_models_forecasts(backend, preset):
    model = random_model(preset, 70, 9, temporal_layers=1)
    assert_subsets_agree(forecaster(model, backend))


@settings(max_examples=15)
@given(model=small_models(), data=st.data())
def test_any_subset_of_any_shape(model, data):
    chosen = data.draw(st.lists(st.sampled_from(model.ids), min_size=1, unique=True))
    inputs = random_inputs(model.config, 2)
    expected = forecaster(model).run(*inputs)[:, :, list(map(int, chosen))]
    for backend in ("native", "torch", "onnx"):
        found = forecaster(model, backend).subset(chosen).run(*inputs)
        np.testing.assert_allclose(found, expected, atol=TOLERANCE * TYPICAL_DEVIATION, rtol=0)


def assert_same_columns(part, whole, district):
    expected = whole.loc[:, (slice(None), district)].reindex(columns=part.columns)
    pd.testing.assert_frame_equal(part, expected, atol=1e-2, rtol=0)


def test_a_saved_subset_keeps_its_sensors_and_intervals(compact, survey, district, tmp_path):
    compact.subset(district).save(tmp_path / "few.vip")
    few = vipfast.load(tmp_path / "few.vip")
    assert (few.locations, few.sensors) == (district, compact.sensors)
    frame = survey.to_frame()[compact.sensors].copy()
    frame.iloc[-3:, 1] = np.nan
    whole = compact.predict(frame, level=90)
    assert list(few.predict(frame, level=90)["lower"]) == district
    assert_same_columns(few.predict(frame, level=90), whole, district)
    assert_same_columns(few.subset(district[:1]).predict(frame, level=90), whole, district[:1])


def test_it_runs_as_the_whole_was_asked_to(compact_file, district):
    few = vipfast.load(compact_file, threads=1, isa="baseline").subset(district)
    assert "native: baseline, threads=1" in repr(few)


def test_exports(compact, survey, district, tmp_path):
    assert compact.subset(district).export(tmp_path / "few.onnx") < TOLERANCE
    compact.export(tmp_path / "all.onnx")
    expected = compact.predict(survey)[district]
    exported, whole = (vipfast.load(tmp_path / name) for name in ("few.onnx", "all.onnx"))
    for few in (exported, whole.subset(district)):
        assert few.sensors == compact.sensors
        pd.testing.assert_frame_equal(few.predict(survey), expected, atol=1e-2, rtol=0)


def test_it_is_scored_on_its_own_locations(compact, survey, district, tmp_path):
    few, kept = compact.subset(district), {*district, *compact.sensors}
    fewer_columns = vipfast.read(survey.to_frame()[[name for name in survey.ids if name in kept]])
    scores = few.evaluate(fewer_columns)
    with pytest.warns(VipfastWarning, match="not scored"):
        whole = compact.evaluate(fewer_columns)
    for ours, theirs in [
        (scores, whole),
        *((scores[k], whole[k]) for k in ("profile", "factoring")),
    ]:
        assert ours["unsensed"]["mae"] == pytest.approx(theirs["unsensed"]["mae"], rel=1e-4)
    few.report(fewer_columns, tmp_path / "few.html")
    assert "3 sensors for 3 locations" in (tmp_path / "few.html").read_text()


def test_a_location_that_was_never_measured(survey):
    values = survey.values.copy()
    values[:, 4] = np.nan
    with pytest.warns(VipfastWarning):
        model = quick_fit(replace(survey, values=values))
    with pytest.warns(VipfastWarning, match=f"never measured '{survey.ids[4]}'"):
        alone, whole = (x.predict(survey, level=90) for x in (model.subset(survey.ids[4]), model))
    np.testing.assert_allclose(alone, whole[alone.columns], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:the model was fitted without a time zone")
def test_a_location_that_an_older_model_never_measured(tmp_path):
    kept = Path(__file__).parents[1] / "released" / "kept"
    old, recent = (
        vipfast.load(kept / "format-2-release.vip")._model,
        pd.read_csv(kept / "recent.csv"),
    )
    training = replace(old.training, survey=replace(old.training.survey, unmeasured=[4]))
    model = forecaster(replace(old, training=training))
    with pytest.warns(VipfastWarning, match="spans only this subset's 2 measured"):
        few = model.subset([old.ids[i] for i in (3, 4, 1)])
    with pytest.warns(VipfastWarning, match=f"never measured '{old.ids[4]}'"):
        assert np.isfinite(few.predict(recent, level=90)).all(axis=None)
    with pytest.warns(VipfastWarning, match="this subset has no intervals"):
        model.subset(old.ids[4]).save(tmp_path / "one.vip")
    with pytest.raises(VipfastError, match="no intervals"):
        vipfast.load(tmp_path / "one.vip").predict(recent, level=90)


@pytest.mark.parametrize(
    ("locations", "message"),
    [([], "at least one"), (["1", "x"], "no location 'x'"), ([3, "3"], "'3' more than once")],
)
def test_a_bad_list(locations, message):
    with pytest.raises(VipfastError, match=message):
        forecaster(random_model("compact", 9)).subset(locations)


def test_a_file_whose_outside_place_has_no_sensor_is_refused(tmp_path):
    model = forecaster(random_model("compact", 9, 1, seed=1)).subset(["0", "1"])._model
    assert model.config.outside_sensors == 1
    model.arrays["sensors"][:] = 0
    save_model(model, tmp_path / "forged.vip")
    with pytest.raises(VipfastError, match="neither a location nor a sensor's"):
        vipfast.load(tmp_path / "forged.vip")


@pytest.mark.parametrize(
    "layout",
    [
        None,
        "{}\n{}\n{}\n",
        "{},{},{}",
        "\ufeffLocations\r\n{}\r\n\r\n{}\r\n{}",
        "note;Site ID\nx;{}\ny;{}\n;{}\n",
    ],
)
def test_the_commands(layout, compact, compact_file, survey, district, tmp_path, capsys):
    listed = ",".join(district)
    if layout:
        (listed := tmp_path / "district.csv").write_text(layout.format(*district))
    survey.to_frame().tail(12).to_csv(recent := tmp_path / "recent.csv")
    assert main(["predict", str(compact_file), str(recent), f"--locations={listed}"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)
    assert list(printed) == district
    np.testing.assert_allclose(printed, compact.predict(survey)[district], atol=1e-2)

    out = str(tmp_path / "few.onnx")
    assert main(["export", str(compact_file), "--out", out, f"--locations={listed}"]) == 0
    capsys.readouterr()
    assert main(["inspect", out, "--json"]) == 0
    described = json.loads(capsys.readouterr().out)
    assert (described["ids"], described["subset_of"]) == (district, 13)


def test_a_misspelled_first_id_is_no_header(compact_file, district, tmp_path, capsys):
    (listed := tmp_path / "district.txt").write_text("\n".join(["typo", *district]))
    out = str(tmp_path / "few.onnx")
    assert main(["export", str(compact_file), "--out", out, f"--locations={listed}"]) == 1
    assert "starts with 'typo'" in capsys.readouterr().err
