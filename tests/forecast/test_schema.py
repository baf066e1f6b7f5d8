"""A feed that is read by its survey's schema gives what working out its layout gives."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import commuters, forecaster, frame_of, quick_fit
from hypothesis import given
from hypothesis import strategies as st

import vipfast
from vipfast import VipfastError
from vipfast.backends.random_model import random_model
from vipfast.baked.reading import LONG, WIDE, ReadingRecord, TableSchema
from vipfast.cli import main
from vipfast.data import feed as reader
from vipfast.data.output import frame_csv
from vipfast.errors import collecting_warnings


def model_with(step_seconds=3600, **reading):
    model = random_model("compact", 9, 3, missing_codes=(-1.0,), step_seconds=step_seconds)
    return replace(model, reading=ReadingRecord(**reading))


def with_schema(model, schema):
    return replace(model, reading=replace(model.reading, schema=schema))


def feed(start="2024-01-01", rows=14, freq="1h"):
    values = np.random.default_rng(0).integers(100, 300, (rows, 9))
    return frame_of(values, list("012345678"), start, freq)


def outcome(runner, frame):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = runner.predict(frame)
        except VipfastError as error:
            result = str(error)
    return result, [str(warning.message) for warning in caught]


def assert_same_after(first, frame, model):
    used = forecaster(model)
    outcome(used, first)
    fresh = forecaster(model)
    fresh._predictor.feed.reader.schemas = []
    (got, warned), (wanted, to_warn) = outcome(used, frame), outcome(fresh, frame)
    assert warned == to_warn
    if isinstance(wanted, str):
        assert got == wanted
    else:
        pd.testing.assert_frame_equal(got, wanted, check_exact=True)


def with_row(frame, row, value):
    frame = frame.astype(float)
    frame.iloc[row] = value
    return frame


CHANGES = {
    "none": lambda f: f,
    "whole numbers": lambda f: f.astype(int),
    "nullable": lambda f: with_row(f, -2, np.nan).astype("Float64"),
    "text": lambda f: f.astype(str),
    "a code": lambda f: with_row(f, -1, -1),
    "an early infinity": lambda f: with_row(f, 0, np.inf),
    "an overflow": lambda f: with_row(f, -1, 1e300),
    "silence": lambda f: f * np.nan,
    "other columns first": lambda f: f.iloc[:, ::-1],
    "no sensors": lambda f: f.add_prefix("x"),
    "backwards": lambda f: f.iloc[::-1],
    "a gap": lambda f: f.drop(f.index[-3]),
    "a repeated row": lambda f: pd.concat([f, f.iloc[-1:] + 1]),
    "few rows": lambda f: f.iloc[:5],
    "no rows": lambda f: f.iloc[:0],
    "another step": lambda f: f.set_axis(f.index[0] + (f.index - f.index[0]) * 2),
    "late by a fraction": lambda f: f.set_axis(f.index + pd.Timedelta("700ms")),
    "late by seconds": lambda f: f.set_axis(f.index + pd.Timedelta("7s")),
    "no first time": lambda f: f.set_axis(f.index[1:].insert(0, pd.NaT)),
    "no times": lambda f: f.reset_index(drop=True),
    "in seconds": lambda f: f.set_axis(f.index.as_unit("s")),
    "in nanoseconds": lambda f: f.set_axis(f.index.as_unit("ns")),
    "in a zone": lambda f: f.tz_localize("UTC").tz_convert("Asia/Kolkata"),
    "named UTC": lambda f: f.rename_axis("time_utc"),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_a_frame_after_a_clean_one(change, zone):
    assert_same_after(feed(), CHANGES[change](feed("2024-06-01")), model_with(timezone=zone))


@given(
    change=st.sampled_from(["2024-03-31", "2024-10-27"]),
    steps_before=st.integers(0, 16),
    step=st.sampled_from([1800, 3600, 86_400]),
    zone=st.sampled_from([None, "UTC", "Europe/London"]),
)
def test_frames_around_a_clock_change(change, steps_before, step, zone):
    start = pd.Timestamp(change, tz=zone) - pd.Timedelta(seconds=steps_before * step - 3600)
    first, frame = (feed(at, freq=f"{step}s") for at in (pd.Timestamp("2024", tz=zone), start))
    assert_same_after(first, frame, model_with(step, timezone="Europe/London"))


def test_an_earlier_frame_changes_nothing():
    """In each pair, the first frame happens to read as it stands."""
    winter, summer = (feed(start).rename_axis("UTC") for start in ("2024-01", "2024-06"))
    assert_same_after(winter, summer, model_with(timezone="Europe/London"))
    flagged = feed().assign(valid=[1] * 12 + [0, 1])
    assert_same_after(flagged.assign(valid=1), flagged, model_with(where={"valid": "1"}))


@pytest.mark.parametrize("zone", [None, "Europe/London"])
@pytest.mark.parametrize("is_long", [False, True])
def test_a_feed_with_the_survey_s_columns_is_not_looked_into(monkeypatch, zone, is_long):
    time = ("when",)
    schema = TableSchema(LONG, time, ("arc",), "n") if is_long else TableSchema(WIDE, time)
    model, frame = model_with(timezone=zone), feed("2024-06-01").rename_axis("when")
    expected = outcome(forecaster(model), frame)[0]
    monkeypatch.delattr(reader, "Columns")
    frame = frame.melt(var_name="arc", value_name="n", ignore_index=False) if is_long else frame
    pd.testing.assert_frame_equal(
        outcome(forecaster(with_schema(model, schema)), frame)[0], expected
    )


def test_results_share_nothing(compact, survey):
    frame = survey.to_frame()
    for level in (None, 90):
        first = compact.predict(frame, level)
        expected = first.copy(deep=True).rename(columns=str)
        first.iloc[:], first.columns.names = 0, ["mine"] * first.columns.nlevels
        pd.testing.assert_frame_equal(compact.predict(frame, level), expected)


SURVEY = commuters(pd.date_range("2024-01-08", periods=240, freq="h", name="time"), [9000] * 4)
RECENT = SURVEY[-17:-5].clip(lower=1000)


def german(frame, separator):
    cells = frame.map(lambda value: f"{value:,.0f}".replace(",", "."))
    return cells.to_csv(sep=separator, date_format="%d.%m.%Y %H:%M")


def saved_and_loaded(data, folder):
    quick_fit(data, ["s0", "s1"], split=(0.8, 0.2, 0)).save(folder / "m.vip")
    return vipfast.load(folder / "m.vip")


def window_of(model, text):
    return model._predictor.feed.latest_posted(text.encode(), 1 << 20)[0]


@pytest.mark.parametrize("separator", [";", ","])
def test_the_decimal_mark_is_remembered(separator, tmp_path):
    (tmp_path / "s.csv").write_text(german(SURVEY, separator))
    model = saved_and_loaded(vipfast.read(tmp_path / "s.csv", decimal=","), tmp_path)
    expected = RECENT[model.sensors]
    np.testing.assert_array_equal(window_of(model, german(RECENT, separator)), expected)
    # Numbers that only a point can read, or in a kind of file that has points, keep those.
    np.testing.assert_array_equal(window_of(model, (RECENT + 0.5).to_csv()), expected + 0.5)
    if separator == ";":
        text = (RECENT / 1000).to_csv(float_format="%.3f")
        np.testing.assert_allclose(window_of(model, text), expected / 1000, rtol=1e-6)


def test_a_feed_s_repeats_go_by_the_survey_s_option(tmp_path):
    corrected = pd.concat([RECENT[-2:] + 500, RECENT]).to_csv()
    with pytest.raises(VipfastError, match="--repeats last"):
        window_of(saved_and_loaded(vipfast.read(SURVEY), tmp_path), corrected)
    model = saved_and_loaded(vipfast.read(SURVEY, repeats="last"), tmp_path)
    with collecting_warnings():
        np.testing.assert_array_equal(window_of(model, corrected), RECENT[model.sensors])


def test_a_live_feed_heeds_flags_and_goes_on_past_unknown_ones(tmp_path):
    model = saved_and_loaded(vipfast.read(SURVEY), tmp_path)
    long = RECENT.melt(ignore_index=False, var_name="id")
    text = long.assign(valid=[0, *[1] * 47], qc=[*"AB"] * 24).to_csv()
    with collecting_warnings() as said:
        assert np.isnan(window_of(model, text)).nonzero() == ([0], [0])
    assert ["'valid'" in said[0], "'qc'" in said[1]] == [True, True]


def test_a_model_from_before_averages_repeats_but_gathers_no_rows_unasked():
    model = model_with(repeats="mean")
    twice = outcome(forecaster(model), pd.concat([feed() - 1, feed() + 1]))[0]
    pd.testing.assert_frame_equal(twice, outcome(forecaster(model), feed())[0])
    with pytest.raises(VipfastError, match="--repeats sum for counts"):
        reader.ModelReader(model, model.sensor_ids, {"freq": "1h"}).read(feed(freq="15min"))


def test_an_id_that_was_stored_with_a_no_break_space_is_still_found():
    model = random_model("compact", 9, 3, step_seconds=3600)
    model = forecaster(replace(model, ids=[f"Road\xa0{name}" for name in model.ids]))
    frame = feed().add_prefix("Road\xa0")
    assert list(outcome(model, frame)[0].columns) == model.locations


def test_estimate_names_what_it_ignores(tmp_path):
    model = saved_and_loaded(vipfast.read(SURVEY), tmp_path)
    record = SURVEY.rename(columns={"s3": "S-3"})
    for data in (record, record.melt(ignore_index=False, var_name="id"), vipfast.read(record)):
        with collecting_warnings() as said:
            model.estimate(data)
        assert [text for text in said if "ignored" in text] == [
            "ignored 'S-3', which the model has no location for"
        ]


@pytest.mark.filterwarnings("ignore::vipfast.VipfastWarning")
def test_a_file_for_each_site_as_survey_and_as_feed(tmp_path, capsys):
    def files(frame, folder):
        folder.mkdir()
        for name in frame:
            pd.DataFrame({"Speed": 50, "Flow": frame[name]}).to_csv(folder / f"{name}.csv")
        return sorted(map(str, folder.iterdir()))

    data = vipfast.read(files(SURVEY, tmp_path / "a"), value="Flow", until="2024-01-17")
    model = saved_and_loaded(data, tmp_path)
    assert not main(["predict", str(tmp_path / "m.vip"), *files(RECENT, tmp_path / "b")])
    assert capsys.readouterr().out.encode() == frame_csv(model.predict(RECENT))
    wide = saved_and_loaded(vipfast.read(SURVEY), tmp_path)
    feed = files(RECENT, tmp_path / "c")
    assert not main(["predict", str(tmp_path / "m.vip"), *feed, "--value", "Flow"])
    assert capsys.readouterr().out.encode() == frame_csv(wide.predict(RECENT))
