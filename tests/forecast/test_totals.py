"""A total is for a whole period."""

import pandas as pd
import pytest
from helpers import QUICK, commuters, quick_fit

import vipfast
from vipfast import VipfastError, VipfastWarning
from vipfast.errors import collecting_warnings

LEVELS, SENSORS = [900, 500, 700, 400], ["s0", "s1"]


def hours(first, last, zone=None):
    return commuters(pd.date_range(first, last, freq="h", tz=zone), LEVELS, seed=1)


def surveyed(frame, **read):
    settings = QUICK | {"round_epochs": 0}
    return quick_fit(vipfast.read(frame, **read), SENSORS, settings, split=(0.8, 0.2, 0))


SURVEY = hours("2022-11-07", "2022-12-04 23:00")
YEAR = hours("2023-01-01", "2023-12-31 23:00")


@pytest.fixture(scope="module")
def model():
    return surveyed(SURVEY)


@pytest.mark.parametrize(
    ("period", "first", "last", "whole"),
    [
        ("day", "2023-03-07 01:00", "2023-03-07 22:00", slice("2023-03-07", "2023-03-07")),
        ("week", "2023-03-06 10:00", "2023-03-12 20:00", slice("2023-03-06", "2023-03-12")),
        ("month", "2023-03-02", "2023-03-30 12:00", slice("2023-03", "2023-03")),
        ("year", "2023-01-12", "2023-12-20", slice("2023", "2023")),
    ],
)
def test_a_period_that_is_nearly_covered_is_completed(period, first, last, whole, model):
    truth, days = YEAR[whole].sum(), len(YEAR[whole]) / 24
    totals = model.estimate(YEAR[SENSORS][first:last], 90, totals=period)
    assert list(totals.index) == [YEAR[whole].index[0]]
    assert totals["estimate"][SENSORS].to_numpy()[0] == pytest.approx(truth[SENSORS], rel=0.01)
    assert totals["estimate"].to_numpy()[0] == pytest.approx(truth, rel=0.06)
    assert (totals["upper"] > totals["lower"]).all(axis=None)  # at the sensors too
    daily = model.estimate(YEAR[SENSORS][first:last], totals=period, per_day=True)
    assert daily.to_numpy() == pytest.approx(totals["estimate"].to_numpy() / days)


def test_any_other_period_is_left_out(model):
    with pytest.warns(VipfastWarning, match="left out the months from '2023-02-01', '2023-05-01'"):
        totals = model.estimate(YEAR[SENSORS]["2023-02-20":"2023-05-20"], totals="month")
    assert list(totals.index.month) == [3, 4]
    assert totals["s0"].tolist() == [YEAR["s0"][month].sum() for month in ("2023-03", "2023-04")]


@pytest.mark.parametrize("per_day", [False, True])
@pytest.mark.parametrize(
    "record",
    [
        YEAR[:"2023-08"],
        YEAR.drop(YEAR["2023-03":"2023-10"].index),
        YEAR[YEAR.index.day_of_year % 13 == 1],
        YEAR[:"2023-08"].reindex(YEAR.index),
    ],
    ids=["two thirds", "its two ends", "a day in 13", "empty rows"],
)
def test_a_part_of_a_year_is_no_aadt(record, per_day, model):
    with pytest.raises(VipfastError, match=r"no whole year.*--totals all"):
        model.estimate(record[SENSORS], totals="year", per_day=per_day)


def test_an_outage_within_the_record_is_filled(model):
    record = YEAR[SENSORS]["2023-03":"2023-03"].drop(YEAR["2023-03-10":"2023-03-15"].index)
    with collecting_warnings():
        month, days = (model.estimate(record, totals=period) for period in ("month", "day"))
    assert month["s0"].item() == pytest.approx(YEAR["s0"]["2023-03"].sum(), rel=0.01)
    assert days["s0"].sum() == pytest.approx(month["s0"].item())


def test_hours_that_nobody_reads_are_in_no_total():
    def daytime(frame):
        return frame.between_time("07:00", "18:00")

    with collecting_warnings() as said:
        model, record = surveyed(daytime(SURVEY)), daytime(YEAR["2023-03":"2023-03"])
        for period in ("month", "all"):
            total = model.estimate(record[SENSORS], totals=period).iloc[0]
            assert total.to_numpy() == pytest.approx(record.sum(), rel=0.03)
        assert "the totals leave out the hours from 19:00 to 07:00" in " ".join(said)
        with pytest.raises(VipfastError, match="a whole day's mean is not known"):
            model.estimate(record[SENSORS], totals="month", per_day=True)


def test_working_days_alone_make_no_week():
    with collecting_warnings():
        model = surveyed(SURVEY[SURVEY.index.day_of_week < 5])
        with pytest.raises(VipfastError, match="no whole week"):
            model.estimate(YEAR[SENSORS][YEAR.index.day_of_week < 5], totals="week")


def test_days_in_a_zone_whose_clocks_skip_midnight():
    days = vipfast.read(YEAR.resample("D").sum(), timezone="America/Santiago")
    assert list(days.times.date) == list(YEAR.index.normalize().unique().date)


def test_all_is_the_record_s_own_span(model):
    record = YEAR[SENSORS]["2023-03-06 07:00":"2023-03-20 09:00"]
    total = model.estimate(record, totals="all")
    assert (total.index.item(), total["s0"].item()) == (record.index[0], record["s0"].sum())
    with pytest.warns(VipfastWarning, match="left out the days"):
        daily = model.estimate(record, totals="all", per_day=True)
    assert daily["s0"].item() == pytest.approx(record["s0"]["2023-03-07":"2023-03-19"].sum() / 13)


@pytest.mark.parametrize("hour", ["{}", "{:02}:00"])
@pytest.mark.parametrize("freq", [None, "6h"])
def test_hours_1_to_24_belong_to_their_own_day(hour, freq, tmp_path):
    def written(frame):
        ends = [hour.format(each + 1) for each in frame.index.hour]
        frame.assign(date=frame.index.date, hour=ends).to_csv(tmp_path / "t.csv", index=False)
        return tmp_path / "t.csv"

    read = {"freq": freq, "repeats": "sum"} if freq else {}
    model, record = surveyed(written(SURVEY), **read), YEAR[SENSORS]["2023-03-06":"2023-03-12"]
    totals = model.estimate(pd.read_csv(written(record)), totals="day")
    assert totals["s0"].to_dict() == record["s0"].resample("D").sum().to_dict()


@pytest.mark.parametrize("step", ["2h", "3h", "8h"])
@pytest.mark.parametrize("week", ["2023-03-06", "2023-10-30"])
def test_long_steps_keep_to_the_wall_clock_when_it_changes(step, week):
    model = surveyed(SURVEY.resample(step).sum(), timezone="America/Chicago")
    record = YEAR[SENSORS][week:][: 24 * 14].resample(step).sum()
    totals = model.estimate(record, totals="day")
    assert totals["s0"].tolist() == record["s0"].resample("D").sum().tolist()
    saturday = record.index[record.index.day_of_week == 5][0]
    forecast = model.predict(record[:saturday][-12:])
    assert forecast.index[-1].tz_localize(None) == saturday + 12 * pd.Timedelta(step)
