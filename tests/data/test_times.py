"""The date grammar, given formats, zones and steps."""

import pickle
from datetime import timedelta, timezone

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vipfast
from vipfast import VipfastError
from vipfast.data.time import parse_stamps
from vipfast.data.time.clock import parse_step
from vipfast.data.time.grammar import could_be_time, looks_like_date

pytestmark = pytest.mark.filterwarnings("ignore::vipfast.VipfastWarning")
TIMES = pd.date_range("2023-07-09", "2023-07-15", freq="6h")
DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%y", "%y-%m-%d", "%d-%b-%y", "%y-%b-%d"]
DATES += ["%d %B %Y", "%b %d, %Y", "%a %d/%m/%Y", "%Y年%m月%d日", "%Y%m%d", "%Y-%b-%d"]  # fmt: skip


def table(stamps):
    return pd.DataFrame({"when": stamps, "a": range(len(stamps))}).to_csv(index=False)


@pytest.mark.parametrize("date", DATES)
@given(
    clock=st.sampled_from([" %H:%M", " %H:%M:%S", " %I:%M %p", " %H:%M:%S.000"]),
    zoned=st.booleans(),
)
def test_what_is_found_as_a_date_can_be_read(date, clock, zoned):
    stamps = list(TIMES.strftime(date + clock + " +02:00" * zoned))
    assert all(map(looks_like_date, stamps))
    assert all(map(could_be_time, stamps))
    parsed = parse_stamps(stamps, None, None)
    assert list(pd.to_datetime(parsed.wall, unit="s")) == list(TIMES)
    assert (parsed.offset == 7200).all() == zoned


def test_the_year_may_come_first_in_files_of_one_day_each(read):
    days = [TIMES[start : start + 4] for start in (0, 4, 8)]
    assert list(read(*(table(day.strftime("%y/%m/%d %H:%M")) for day in days)).times) == list(
        TIMES[:12]
    )


def test_a_lone_date_of_short_numbers_ends_in_its_year_and_says_so(read):
    data = read(table(["23/07/15 00:00", "23/07/15 06:00"]))
    assert str(data.times[0].date()) == "2015-07-23"
    assert "--time-format" in data.notes.repairs[0]


def test_a_date_that_does_not_exist_does_not_put_the_year_first(read):
    with pytest.raises(VipfastError, match="31/06/23"):
        read(table([f"{day}/06/23" for day in range(13, 32)]))


@pytest.mark.parametrize("layout", ["%y/%m/%d %H:%M", "%Y%j-%H", "%H.%M on %d|%m|%y", "%d%m%Y%H"])
def test_a_given_format(layout, read):
    assert list(read(table(TIMES.strftime(layout)), time_format=layout).times) == list(TIMES)


@pytest.mark.parametrize("layout", ["%d|%m|%y", "%d|%m|%y %H"])
def test_a_given_format_with_the_hour_in_another_column(layout):
    frame = pd.DataFrame({"d": TIMES.strftime("%d|%m|%y"), "h": TIMES.hour, "a": 1})
    assert list(vipfast.read(frame, time=["d", "h"], time_format=layout).times) == list(TIMES)


@pytest.mark.parametrize(
    ("layout", "message"),
    [("%m/%d/%Y %H:%M", "'13/07/2023 00:00' does not"), ("%d/%m %H", "a year"), ("%Y%m%d%Q", "Q")],
)
def test_a_format_that_does_not_fit(layout, message, read):
    with pytest.raises(VipfastError, match=message):
        read(table(TIMES.strftime("%d/%m/%Y %H:%M")), time_format=layout)


@pytest.mark.parametrize(
    ("layout", "zone", "keywords"),
    [
        ("%Y%m%dT%H%M%SZ", "UTC", {}),
        ("%Y%m%dT%H%M+0530", "+05:30", {}),
        ("%Y-%m-%d %H:%M CEST", "+02:00", {}),
        ("%m/%d/%Y %I:%M %p (PDT)", "-07:00", {}),
        ("%Y-%m-%d %H:%M:%S +0900 JST", "+09:00", {}),
        ("%Y-%m-%d %H:%M GMT+8", "+08:00", {}),
        ("%Y-%m-%d %H:%M Asia/Tokyo", "Asia/Tokyo", {}),
        ("%Y-%m-%dT%H:%M+02:00[Europe/Oslo]", "Europe/Oslo", {}),
        ("%Y-%m-%d %H:%M IST", "Asia/Kolkata", {"timezone": "Asia/Kolkata"}),
        ("%d|%m|%Y %H CEST", "+02:00", {"time_format": "%d|%m|%Y %H %Z"}),
    ],
)
def test_zones_after_the_time(layout, zone, keywords, read):
    data = read(table(TIMES.strftime(layout)), **keywords)
    assert (data.options.timezone, list(data.times.tz_localize(None))) == (zone, list(TIMES))


def test_an_abbreviation_with_several_meanings_is_not_guessed(read):
    with pytest.raises(VipfastError, match=r"'IST'.*--timezone"):
        read(table(TIMES.strftime("%Y-%m-%d %H:%M IST")))


@pytest.mark.parametrize("suffix", ["CET", "IST"])
def test_a_start_that_stood_in_for_unreadable_times_still_works(suffix, read):
    text = "time" + table(TIMES.strftime(f"%Y-%m-%d %H:%M {suffix}")).removeprefix("when")
    assert list(read(text, start=TIMES[0], freq="6h").times.tz_localize(None)) == list(TIMES)


@pytest.mark.parametrize("zone", ["Australia/Perth", "dateutil/Australia/Perth"])
def test_typed_times_keep_the_name_of_their_zone(zone):
    times, readings = TIMES.tz_localize(zone), pd.DataFrame({"a": range(len(TIMES))})
    arrow = pd.Series(times.tz_convert("Australia/Perth")).convert_dtypes(dtype_backend="pyarrow")
    for data in (
        vipfast.read(readings, start=times[0], freq="6h"),
        vipfast.read(readings.set_axis(times)),
        vipfast.read(readings.assign(time=times.astype(object))),
        vipfast.read(readings.assign(time=arrow)),
        vipfast.read(readings.set_axis(pd.Index(arrow))),
    ):
        assert (data.options.timezone, list(data.times)) == ("Australia/Perth", list(times))


@pytest.mark.parametrize(
    ("stored", "zone"),
    [
        (b"EET", "EET"),
        (b"Singapore", "Singapore"),
        (b"dateutil//usr/share/zoneinfo/America/Argentina/Salta", "America/Argentina/Salta"),
        (pickle.dumps(timezone(timedelta(hours=-3.5)), 0), "-03:30"),
        (pickle.dumps(timezone(timedelta()), 0), "UTC"),
        (b"cpytz\nFixedOffset\np0\n(I480\ntp1\nRp2\n.", "+08:00"),
        (b"Atlantis", None),
    ],
)
def test_hdf5_zones(stored, zone, tmp_path):
    import h5py
    import numpy as np

    with h5py.File(tmp_path / "zoned.h5", "w") as file:
        group = file.create_group("df")
        group.attrs.update(pandas_type=b"frame", nblocks=1)
        group["axis0"] = group["block0_items"] = np.array([b"a"])
        group["axis1"], group["block0_values"] = TIMES.as_unit("ns").asi8, np.ones((len(TIMES), 1))
        group["axis1"].attrs.update(kind=b"datetime64", tz=np.bytes_(stored))
    data = vipfast.read(tmp_path / "zoned.h5")
    assert (data.options.timezone, bool(data.notes.repairs)) == (zone or "UTC", not zone)
    assert list(data.times) == list(TIMES.tz_localize("UTC"))


@pytest.mark.parametrize(
    ("text", "minutes"), [(".25h", 15), ("0,5h", 30), ("h", 60), ("1.5h", 90), ("PT5M", 5)]
)
def test_steps(text, minutes):
    assert parse_step(text) == 60 * minutes


def test_digits_with_a_short_year_are_not_taken_for_seconds(read):
    with pytest.raises(VipfastError, match="--time-format"):
        read(table(TIMES.strftime("%y%m%d%H%M")), time="when")


def test_a_minute_column_named_like_a_month():
    parts = {"Yr": 2024, "M": 3, "D": 1, "HH": 8, "MM": [0, 15], "Vol": 7}
    assert str(vipfast.read(pd.DataFrame(parts)).times[1]) == "2024-03-01 08:15:00"
