"""Whose holidays, in which years, and what day they are like."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit

import vipfast
from vipfast import VipfastError
from vipfast.baked.calendar import Calendar, wall_seconds
from vipfast.statistics.holidays import resolve_holidays
from vipfast.statistics.weekend import find_weekend

holidays = pytest.importorskip("holidays")


def counts(start, days, weekend=(5, 6), off=(), worked=(), zone=None):
    """A morning peak on working days, and an afternoon one on days off."""
    times = pd.date_range(start, periods=24 * days, freq="h", tz=zone)
    dates = times.strftime("%F")
    is_off = (times.day_of_week.isin(weekend) | dates.isin(off)) & ~dates.isin(worked)
    peak = np.exp(-(((times.hour - np.where(is_off, 15, 8)) / 2) ** 2))
    shape = 0.05 + peak * np.where(is_off, 0.3, 1)
    values = np.random.default_rng(0).poisson(np.outer(shape, [900, 500, 300, 700]))
    return pd.DataFrame(values, times, [f"s{i}" for i in range(4)]).astype(np.float32)


def day_numbers(*days):
    return tuple(np.array(days, "datetime64[D]").astype(int))


def peak_hour(model, frame):
    """On the frame's second day."""
    return model.predict(frame[16:28])["s3"].idxmax().hour


SPRING = vipfast.read(counts("2024-03-04", 28))


@pytest.mark.parametrize("weekend", [(5, 6), (4, 5), (3, 4), (4,), (5,), (6,), (0,)])
def test_the_weekend_is_found(weekend):
    frame = counts("2024-03-04", 28, weekend)
    found = find_weekend(frame.to_numpy(), wall_seconds(frame.index), Calendar(3600))
    assert sorted(found) == list(weekend)


def test_a_second_day_off_is_found_where_the_region_has_one():
    frame, calendar = counts("2024-03-04", 28, (4, 5)), Calendar(3600, weekend=(5,))
    assert sorted(find_weekend(frame.to_numpy(), wall_seconds(frame.index), calendar)) == [4, 5]


@pytest.mark.parametrize("seed", range(5))
def test_weather_makes_no_weekend(seed):
    frame, rng = counts("2024-03-04", 28, weekend=()), np.random.default_rng(seed)
    values = frame.to_numpy() * np.exp(0.4 * rng.normal(size=(28, 1))).repeat(24, axis=0)
    assert find_weekend(values, wall_seconds(frame.index), Calendar(3600)) == (5, 6)


@pytest.mark.seeds
@pytest.mark.parametrize("given", ["EG", ["2024-04-10"]])
def test_a_holiday_is_like_the_network_s_own_day_of_rest(given, tmp_path):
    survey = vipfast.read(counts("2024-02-04", 28, (4, 5)))
    quick_fit(survey, 2, holidays=given, split=(0.8, 0.2, 0)).export(tmp_path / "m.onnx")
    model = vipfast.load(tmp_path / "m.onnx")
    assert peak_hour(model, counts("2024-04-09", 2, (4, 5), off=["2024-04-10"])) == 15
    assert peak_hour(model, counts("2024-07-27", 2, (4, 5))) == 8  # a Sunday


@pytest.mark.seeds
def test_a_weekend_day_that_is_worked():
    model = quick_fit(SPRING, 2, holidays="CN", split=(0.8, 0.2, 0))
    assert peak_hour(model, counts("2024-09-28", 2, worked=["2024-09-29"])) == 8
    assert peak_hour(model, counts("2024-09-21", 2)) == 15


@pytest.mark.parametrize(("country", "part"), [("GB", "SCT"), ("CA", "QC"), ("CH", "ZH")])
def test_a_country_whose_parts_differ_asks_for_the_part(country, part):
    with pytest.raises(VipfastError, match=f"{country}-{part}"):
        resolve_holidays(country, SPRING)
    assert resolve_holidays(f"{country}-{part}", SPRING).days


@pytest.mark.parametrize("country", ["IN", "TH", "IE", "US", "JP"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_year_that_is_claimed_has_its_days(country):
    found = resolve_holidays(country, SPRING)
    years = pd.to_datetime(found.days, unit="D").year.value_counts()
    assert found.years[1] > date.today().year
    assert years[range(2024, found.years[1] + 1)].min() > 0.65 * years[2024]


def test_holidays_on_a_utc_clock_need_a_zone():
    in_utc = counts("2024-03-04", 14, zone="America/Denver").tz_convert("UTC")
    for frame in (in_utc, in_utc.tz_localize(None).rename_axis("UTC time").reset_index()):
        with pytest.raises(VipfastError, match="--timezone"):
            resolve_holidays(["2024-03-11"], vipfast.read(frame))
        assert resolve_holidays("US", vipfast.read(frame, timezone="America/Denver")).days


@pytest.mark.parametrize(
    "text",
    [
        "date,is_holiday\n2024-03-11,1\n2024-03-12,0\n2024-03-29,1",
        "date,name,working day\n2024-03-11,Fair,no\n2024-03-16,Swap,yes\n2024-03-29,Feast,no",
        "date,holiday\n2024-03-11,Fair\n2024-03-12,\n2024-03-13,\n2024-03-14,\n2024-03-29,Feast",
        "weekday,date,name,country\nMonday,2024-03-11,Fair,IE\nFriday,2024-03-29,Feast,IE",
    ],
)
def test_a_file_s_other_columns_are_used(text, tmp_path):
    (tmp_path / "h.csv").write_text(text)
    days = resolve_holidays(tmp_path / "h.csv", SPRING).days
    assert days == day_numbers("2024-03-11", "2024-03-29")


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("region", ("North", "South")),
        ("days", (1, 3)),
        ("observed", ("yes", "no")),
        ("lower_window", (-2, -2)),
    ],
)
def test_or_refused(column, cells, tmp_path):
    text = f"date,name,{column}\n2024-03-11,Fair,{cells[0]}\n2024-03-29,Feast,{cells[1]}"
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(VipfastError, match=f"a column '{column}'"):
        resolve_holidays(tmp_path / "h.csv", SPRING)
