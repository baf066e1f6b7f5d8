"""Live feeds that are late, short, stuck, or on another clock."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import commuters, forecaster, quick_fit

import vipfast
from vipfast import VipfastError, VipfastWarning
from vipfast.baked.upgrade import add_sensor_limits
from vipfast.errors import collecting_warnings

LEVELS = [300, 500, 400, 200, 900, 600]
SENSORS, ZONE = ["s0", "s1", "s2"], "America/New_York"


def hours(last, count=12, zone=None):
    return commuters(pd.date_range(end=last, periods=count, freq="h", tz=zone), LEVELS, seed=1)


def fitted(frame, **keywords):
    return quick_fit(vipfast.read(frame, **keywords), SENSORS, split=(0.8, 0.2, 0))


@pytest.fixture(scope="module")
def model():
    return fitted(hours("2024-02-04 23:00", 21 * 24))


def in_zone(model, zone, given=True):
    baked = model._model
    until = pd.Timestamp(baked.training.validation_until, tz=zone).isoformat()
    reading = replace(baked.reading, timezone=zone, timezone_given=given)
    training = replace(baked.training, validation_until=until, survey_until=until)
    return forecaster(replace(baked, reading=reading, training=training))


def predicted(model, frame, **keywords):
    with collecting_warnings() as said:
        return model.predict(frame, **keywords), " | ".join(said)


@pytest.mark.seeds
@pytest.mark.parametrize("exported", [False, True])
@pytest.mark.parametrize(
    "last", ["2024-03-09 23:00", "2024-11-02 23:00", "2024-03-10 06:00", "2024-11-03 06:00"]
)
def test_the_peak_keeps_its_hour_when_the_clocks_change(last, exported, model, tmp_path):
    model = in_zone(model, ZONE)
    if exported:
        model.export(tmp_path / "model.onnx")
        model = vipfast.load(tmp_path / "model.onnx")
    forecast, said = predicted(model, hours(last, zone=ZONE))
    assert (forecast["s4"].idxmax().hour, said) == (8, "")
    expected = commuters(forecast.index, [9e5])["s0"] / 1e3
    assert np.abs(forecast["s4"] - expected).max() < 70


@pytest.mark.seeds
def test_intervals_follow_the_forecast_through_a_clock_change(model):
    band = in_zone(model, ZONE).predict(hours("2024-03-09 23:00", zone=ZONE), level=90)
    assert band["upper"]["s4"].idxmax().hour == band["lower"]["s4"].idxmax().hour == 8


def test_a_survey_s_offset_does_not_outlast_its_season(model):
    summer, winter_model = hours("2024-07-02 23:00", zone=ZONE), in_zone(model, "-05:00", False)
    right = model.predict(summer.tz_localize(None)).to_numpy()
    as_text = summer.set_axis(summer.index.astype(str))
    for frame in (as_text, summer.tz_convert("-04:00"), summer.tz_convert("-04:00")):
        forecast, said = predicted(winter_model, frame)
        assert "own wall clock" in said
        assert "--timezone" in said
        np.testing.assert_array_equal(forecast, right)
    forecast, said = predicted(winter_model, summer)  # which names its zone
    assert (said, forecast.to_numpy().tolist()) == ("", right.tolist())

    with pytest.raises(VipfastError, match=r"do not tell the local hour.*--timezone"):
        winter_model.predict(summer.tz_convert("UTC"))
    forecast, said = predicted(in_zone(model, "-05:00"), as_text)
    assert (str(forecast.index[0]), said) == ("2024-07-02 23:00:00-05:00", "")


@pytest.mark.parametrize("recorded", [True, False])
def test_impossible_and_stuck_sensors_are_named(recorded, model):
    if not recorded:  # as in format 1
        arrays = model._model.arrays.copy()
        old = replace(
            model._model,
            arrays=arrays,
            stored_format=1,
            training=replace(model._model.training, survey=None),
        )
        add_sensor_limits(old)
        model = forecaster(old)
    frame = hours("2024-02-14 12:00")
    assert predicted(model, frame)[1] == ""
    assert predicted(model, frame * 2)[1] == ""
    for wrong in (frame["s1"] * 60, frame["s1"] - 400):
        assert "left out as faulty: 's1'" in predicted(model, frame.assign(s1=wrong))[1]
    for value in (0, 170):
        assert f"'s2' was dead or stuck at {value}" in predicted(model, frame.assign(s2=value))[1]
    with warnings.catch_warnings(action="error"):
        model.run(np.full((1, 12, 3), 1e6), frame.index[-1:])


def test_short_and_late_feeds(model):
    frame = hours("2024-02-14 12:00")
    for rows in (1, 7):
        forecast, said = predicted(model, frame[-rows:])
        assert f"got {rows};" in said
        assert forecast.equals(predicted(model, frame[-rows:].reindex(frame.index))[0])
    assert predicted(model, frame.iloc[[-3, -1]])[0].index[0] == pd.Timestamp("2024-02-14 13:00")
    late = frame.reindex(hours("2024-02-14 17:00", 17).index)
    assert "the last 5 rows are empty" in predicted(model, late)[1]
    assert "'s1', 's2' are late" in predicted(model, frame.assign(**frame[["s1", "s2"]][:5]))[1]
    assert "1800 s off" in predicted(model, frame.shift(freq="30min"))[1]


def test_a_long_feed_may_lack_a_dead_sensor(model):
    frame = hours("2024-02-14 12:00")
    long = frame.stack().rename_axis(["time", "site"]).rename("value").reset_index()
    without = long[long["site"] != "s1"]
    for feed in (without, vipfast.read(without)):
        forecast, said = predicted(model, feed)
        assert "from the sensors 's1'" in said
        assert forecast.equals(predicted(model, frame.assign(s1=np.nan))[0])
    with pytest.raises(VipfastError, match="'S1', where the model's sensor is 's1'"):
        model.predict(long.replace({"s1": "S1"}))
    with pytest.raises(VipfastError, match="no column for the sensors"):
        model.predict(long[~long["site"].isin(SENSORS)])


def test_a_feed_of_day_rows_counts_as_the_survey_did_and_ends_at_its_last_reading():
    def by_day(frame):
        long = frame.stack().rename_axis(["time", "site"]).reset_index(name="count")
        at = long["time"].dt
        long = long.assign(date=at.date, hour=(at.hour + 1).map("H{:02}".format))
        return long.pivot(index=["site", "date"], columns="hour", values="count").reset_index()

    with collecting_warnings():
        model = fitted(by_day(hours("2024-02-04 23:00", 240)))
    for frame in (hours("2024-02-14 09:00", 34), hours("2024-02-14 15:00")):
        forecast, said = predicted(model, by_day(frame))
        assert (said, forecast.equals(model.predict(frame))) == ("", True)


@pytest.mark.parametrize(
    ("layout", "given"),
    [("%y/%m/%d %H:%M", False), ("%d-%b-%y %H:%M", False), ("%y|%d|%m %H", True)],
)
def test_the_survey_s_way_with_dates_is_remembered(layout, given, tmp_path):
    keywords = {"time_format": layout, "drop": "s5"} if given else {}

    def as_written(frame):
        return frame.set_axis(frame.index.strftime(layout))

    with collecting_warnings():
        fitted(as_written(hours("2024-02-04 23:00", 240)), **keywords).save(tmp_path / "model.vip")
    frame = hours("2024-02-14 12:00")
    for feed in (as_written(frame), frame, frame.set_axis(frame.index.astype(str))):
        forecast, said = predicted(vipfast.load(tmp_path / "model.vip"), feed)
        assert (str(forecast.index[0]), said) == ("2024-02-14 13:00:00", "")


@pytest.mark.seeds
def test_a_location_that_was_never_measured():
    with pytest.warns(VipfastWarning, match="never measured 's5'"):
        model = fitted(hours("2024-02-04 23:00", 21 * 24).assign(s5=np.nan))
    frame = hours("2024-02-14 04:00")
    band, said = predicted(model, frame, level=90)
    assert "never measured 's5'" in said
    others = band["forecast"].drop(columns="s5")
    assert band["forecast"]["s5"].idxmax().hour == 8
    assert (band["lower"]["s5"] <= others.min(axis=1)).all()
    assert (band["upper"]["s5"] >= others.max(axis=1)).all()
    assert predicted(model, frame, level=90)[1] == ""


def test_a_survey_without_a_weekend():
    with pytest.warns(VipfastWarning, match="is short, at 4 days.*has no weekend"):
        model = fitted(hours("2024-02-01 23:00", 96))
    assert "no weekend" in predicted(model, hours("2024-02-11 04:00"))[1]
    assert predicted(model, hours("2024-02-14 04:00"))[1] == ""


@pytest.mark.parametrize("name", ["madrid_no2", "muenster_bikes"])
def test_real_windows_seldom_draw_a_warning(name, real_data):
    frame = pd.read_csv(real_data / "field" / f"{name}.csv", index_col=0, parse_dates=True)
    with collecting_warnings():
        frame = vipfast.read(frame).to_frame()
        survey = frame[: frame.index[0] + pd.Timedelta("28D")]
        model = quick_fit(vipfast.read(survey), "25%", split=(0.8, 0.2, 0))
    windows = (frame[model.sensors][end - 12 : end] for end in range(len(survey), len(frame), 13))
    said = [predicted(model, window)[1] for window in windows if window.notna().all(axis=None)]
    assert len(said) > 100
    assert np.mean([bool(text) for text in said]) < 0.01
