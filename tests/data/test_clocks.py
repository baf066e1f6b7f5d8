"""Times that are off their clock or their date, and cutting a span out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vipfast
from vipfast import VipfastError

pytestmark = pytest.mark.filterwarnings("ignore::vipfast.VipfastWarning")


def counts(start="2025-03-03", rows=240, freq="h", zone=None):
    times = pd.date_range(start, periods=rows, freq=freq, tz=zone, name="time")
    return pd.DataFrame(np.random.default_rng(0).poisson(80, (rows, 3)), times, list("abc"))


def as_long(frame):
    return frame.melt(ignore_index=False, var_name="site")


def moved(frame, seconds):
    return frame.set_axis(frame.index + pd.to_timedelta(np.resize(seconds, len(frame)), "s"))


def assert_is(data, expected):
    assert (data.ids, list(data.times)) == (list(expected), list(expected.index))
    np.testing.assert_array_equal(data.values, expected)


@pytest.mark.parametrize(
    "seconds",
    [
        np.arange(240) * 0.6,
        [-60] * 200 + [0] * 40,
        [0] * 200 + [-60] * 40,
        [2, 9, 5],
        [0, 240, -300],
    ],
    ids=["gaining", "mostly :59", "some :59", "late", "far"],
)
@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
def test_times_a_little_off_are_put_on_their_clock(seconds, zone, read):
    frame = counts(zone=zone)
    assert_is(read(moved(frame, seconds).to_csv()), frame)


@given(seed=st.integers(0, 99), minutes=st.sampled_from([5, 15, 60]))
def test_each_location_may_jitter_by_itself(seed, minutes):
    frame, most = counts(freq=f"{minutes}min"), 4 * minutes
    seconds = np.random.default_rng(seed).integers(-most, most, frame.size)
    assert_is(vipfast.read(moved(as_long(frame), seconds)), frame)


def test_a_clock_of_its_own_stays():
    frame = counts("2025-03-03 00:14", freq="15min")
    assert_is(vipfast.read(frame), frame)
    assert_is(vipfast.read(moved(frame, [0] * 9 + [59, -60])), frame)
    hours = vipfast.read(moved(frame, [0, 0, 0, 59]), freq="1h", repeats="sum")
    assert_is(hours, frame.resample("h").sum())


def test_a_few_rows_far_off_are_left_out_and_many_are_refused():
    frame = counts()
    data = vipfast.read(pd.concat([frame, moved(frame[7:8], 1700)]))
    assert_is(data, frame)
    assert "1 times lie too far off" in data.notes.repairs[0]
    with pytest.raises(VipfastError, match="is not on the 1h clock"):
        vipfast.read(pd.concat([frame, moved(frame[::9], 1400)]))


def newest_day_first(frame):
    return frame.iloc[np.argsort(-frame.index.normalize().asi8, kind="stable")]


@pytest.mark.parametrize("layout", [lambda x: x, lambda x: x[::-1], as_long, newest_day_first])
@pytest.mark.parametrize("freq", ["h", "15min"])
def test_midnight_under_the_date_that_it_ends(layout, freq, read):
    frame = counts(rows=241, freq=freq)[1:]
    early = np.where(frame.index == frame.index.normalize(), -86_400, 0)
    data = read(layout(moved(frame, early)).to_csv())
    assert_is(data, frame)
    assert data.options.stamped_at_end
    assert not read(layout(frame).to_csv()).options.stamped_at_end


def test_rows_in_no_order_keep_their_midnights(read):
    frame = counts(rows=30)
    for seed in range(20):
        assert_is(read(frame.sample(frac=1, random_state=seed).to_csv()), frame)


@pytest.mark.parametrize("zone", ["Europe/Madrid", "Australia/Sydney", "Asia/Kolkata"])
@pytest.mark.parametrize("rows", [20, 60])  # and so over a clock change
def test_local_midnights_in_utc_need_their_zone(zone, rows, read):
    days = counts(rows=rows, freq="D", zone=zone)
    in_utc = days.tz_convert("UTC")
    for text in (in_utc.to_csv(), in_utc.tz_localize(None).rename_axis("time_utc").to_csv()):
        with pytest.raises(VipfastError, match="--timezone"):
            read(text)
        assert_is(read(text, timezone=zone), days)


@pytest.mark.parametrize("layout", [lambda x: x, as_long])
@pytest.mark.parametrize("zone", [None, "America/Chicago"])
def test_since_and_until(layout, zone):
    frame = counts(zone=zone)
    table, expected = layout(moved(frame, [0, -4, 7])), frame["2025-03-05":"2025-03-10"]
    assert_is(vipfast.read(table, since="2025-03-05", until="2025-03-11"), expected)
    assert_is(vipfast.read(table, since=expected.index[0]), frame["2025-03-05":])
    with pytest.raises(VipfastError, match="leave no row; the data is from 2025-03-03"):
        vipfast.read(table, since="2026-01-01")
    with pytest.raises(VipfastError, match="cannot read --until 'soon'"):
        vipfast.read(table, until="soon")


def test_what_is_cut_off_cannot_be_at_fault():
    frame = counts()
    faults = [frame[:5] + 1, moved(frame[:1], -86_400 * 900), frame[:3].add_prefix("gone ")]
    table = pd.concat(map(as_long, [frame, *faults]))
    assert_is(vipfast.read(table, since="2025-03-05"), frame["2025-03-05":])


def test_a_span_of_undated_rows_or_of_gathered_ones():
    frame, span = counts(), {"since": "2025-03-05", "until": "2025-03-07"}
    expected = frame["2025-03-05":"2025-03-06"]
    undated = frame.reset_index(drop=True)
    assert_is(vipfast.read(undated, start="2025-03-03", freq="1h", **span), expected)
    assert_is(vipfast.read(frame, freq="1D", repeats="sum", **span), expected.resample("D").sum())


def test_a_cut_short_step_does_not_displace_the_one_before():
    """A road counter that stops at 14:02 stamps that step 14:02, and the one before 13:59."""
    road = counts("2025-03-03 00:14", freq="15min")[["a"]]
    seconds = np.where(np.arange(240) == 100, -720, 0)
    assert_is(vipfast.read(moved(road, seconds)), road.mask(seconds[:, None] < 0))


def test_a_logger_that_was_set_to_a_longer_step_for_a_while():
    quarters = counts(rows=960, freq="15min")
    hours = quarters.resample("h").sum()
    for change in (40, 200):
        mixed = pd.concat([hours[:change], quarters[4 * change :]])
        with pytest.raises(VipfastError, match="--freq 1h with --repeats sum"):
            vipfast.read(mixed)
        assert_is(vipfast.read(mixed, freq="1h", repeats="sum"), hours)


def test_readings_that_thin_out_for_a_while_are_no_totals():
    frame = counts().astype(float)
    frame.iloc[50:150:2, 0] = np.nan
    assert_is(vipfast.read(frame), frame)


@pytest.mark.parametrize("hours", [240, 24_000])
@pytest.mark.parametrize("freq", ["5min", "15min", "30min"])
def test_a_short_count_at_a_shorter_step(hours, freq):
    hourly, tube = counts(rows=hours), counts(rows=144, freq=freq)[["a"]].add_prefix("tube ")
    table = pd.concat(map(as_long, [hourly, tube]))
    with pytest.raises(VipfastError, match="--freq 1h with --repeats sum"):
        vipfast.read(table)
    expected = hourly.join(tube.resample("h").sum())
    assert_is(vipfast.read(table, freq="1h", repeats="sum"), expected)


@pytest.mark.parametrize("lost", ["three of four for a while", "one of four, mostly"])
def test_a_step_that_lost_parts_has_no_sum(lost):
    quarters, rows = counts(rows=960, freq="15min").astype(float), np.arange(960)
    is_lost = (rows % 4 > 0) & (rows < 200) if "three" in lost else (rows % 4 == 2) & (rows < 700)
    quarters.loc[is_lost, "a"] = np.nan
    expected = quarters.resample("h").sum(min_count=4)
    assert_is(vipfast.read(quarters, freq="1h", repeats="sum"), expected)


def test_days_that_are_counted_by_day_only_have_their_sums():
    frame = counts().between_time("07:00", "18:00")
    assert_is(vipfast.read(frame, freq="1D", repeats="sum"), frame.resample("D").sum())


def test_a_midnight_after_another_location_s_evening_stays():
    day = counts(rows=24).astype(float)
    day.iloc[0, 0] = np.nan
    assert_is(vipfast.read(as_long(day).dropna()), day)


@pytest.mark.parametrize("name", ["end_time", "Period ending", "DatetimeEnd"])
def test_times_that_are_named_as_ends_are_gathered_as_such(name):
    quarters = counts(rows=192, freq="15min")
    data = vipfast.read(moved(quarters, 900).rename_axis(name), freq="1h", repeats="sum")
    assert_is(data, quarters.resample("h").sum())


@pytest.mark.parametrize(("rows", "again"), [(24, 24), (14, 14), (14, 1), (24, 5)])
def test_a_day_that_is_sent_again_keeps_its_midnight(rows, again):
    day = counts(rows=rows)
    assert_is(vipfast.read(pd.concat([day, day[:again]])), day)
