"""Feeds whose times would silently move a forecast."""

import numpy as np
import pandas as pd
import pytest
from helpers import commuters, quick_fit

import vipfast
from vipfast import VipfastError
from vipfast.cli import main
from vipfast.errors import collecting_warnings

SENSORS = ["s0", "s1", "s2", "s3"]
SURVEY = commuters(pd.date_range("2024-01-08", periods=14 * 48, freq="30min"), [600] * 6)
FEED = SURVEY[SENSORS][-30:-14].rename_axis("time")


@pytest.fixture(scope="module")
def model():
    return quick_fit(vipfast.read(SURVEY), SENSORS, split=(0.8, 0.2, 0))


def in_utc(frame):
    return frame.tz_localize("Asia/Tokyo").tz_convert("UTC")


@pytest.mark.parametrize(
    "feed",
    [
        in_utc(FEED),
        FEED.set_axis(in_utc(FEED).index.strftime("%FT%TZ")),
        in_utc(FEED).tz_localize(None).rename_axis("time_utc").reset_index(),
    ],
    ids=["index", "text", "column name"],
)
def test_a_feed_in_utc_needs_a_zone_if_the_model_has_none(feed, model):
    for method in (model.predict, model.estimate):
        with pytest.raises(VipfastError, match=r"in UTC.*--timezone"):
            method(feed)


@pytest.mark.filterwarnings("ignore:the model was fitted without")
def test_the_zone_that_it_asks_for_serves(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("m.vip")
    in_utc(FEED).to_csv("feed.csv")
    assert not main(["predict", "m.vip", "feed.csv", "--timezone=Asia/Tokyo", "--out=f.csv"])
    np.testing.assert_allclose(pd.read_csv("f.csv", index_col=0), model.predict(FEED), rtol=1e-5)


def test_files_in_utc_and_in_local_time_need_a_zone(tmp_path):
    SURVEY[:-48].to_csv(local := tmp_path / "survey.csv")
    in_utc(SURVEY[-48:]).tz_localize(None).rename_axis("time_utc").to_csv(tmp_path / "since.csv")
    with pytest.raises(VipfastError, match="give --timezone"):
        vipfast.read([local, tmp_path / "since.csv"])
    data = vipfast.read([local, tmp_path / "since.csv"], timezone="Asia/Tokyo")
    np.testing.assert_array_equal(data.values, SURVEY)


def test_a_survey_in_utc_takes_a_feed_in_any_zone():
    model = quick_fit(vipfast.read(SURVEY.rename_axis("time_utc").reset_index()), SENSORS)
    in_tokyo = FEED.tz_localize("UTC").tz_convert("Asia/Tokyo")
    np.testing.assert_array_equal(model.predict(in_tokyo), model.predict(FEED))


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize(
    ("stray", "ahead"),
    [
        (FEED.iloc[-1:, :1], "3h"),
        (FEED.iloc[-2:, 1:3], "2D"),
        (FEED[-1:], "12h"),
        (SURVEY.iloc[-15:-14, 5:].rename_axis("time"), "1D"),
        (FEED[-1:], "31D"),
        (FEED[-1:], "365D"),
        (FEED.iloc[:, :1], "20000D"),
        (FEED.iloc[:, :1], "-19000D"),
    ],
)
def test_stray_rows_do_not_move_the_start(stray, ahead, is_long, model):
    feed = pd.concat([FEED, stray.shift(freq=ahead)])
    feed = feed.melt(ignore_index=False, var_name="id").dropna() if is_long else feed
    with collecting_warnings() as said:
        forecast = model.predict(feed)
    assert "left out" in " ".join(said) or (is_long and "s5" in stray)  # which is never read
    pd.testing.assert_frame_equal(forecast, model.predict(FEED))


@pytest.mark.filterwarnings("ignore::vipfast.VipfastWarning")
@pytest.mark.parametrize("rows", [1, 2])
def test_sensors_that_come_back_together_after_an_outage_do(rows, model):
    feed = pd.concat([FEED[:8], FEED[-rows:]])
    assert model.predict(feed).index[0] == model.predict(FEED).index[0]


def test_masked_values_are_missing(model):
    values, last = FEED.to_numpy()[None, -12:], FEED.index.to_numpy()[-1:]
    masked = np.ma.masked_greater(values.astype(int), np.median(values))
    expected = model.run(np.where(masked.mask, np.nan, values), last)
    assert not np.array_equal(model.run(values, last), expected)
    for given in (masked, list(masked)):
        np.testing.assert_array_equal(model.run(given, last), expected)
    with pytest.raises(VipfastError, match="NaT"):
        model.run(values, np.ma.masked_array(last, True))
