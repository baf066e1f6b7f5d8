from datetime import date

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, TOLERANCE, forecaster, interrupt_after, quick_fit

import vipfast
from vipfast import VipfastError, VipfastWarning
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.errors import collecting_warnings
from vipfast.statistics.holidays import resolve_holidays
from vipfast.updating.check import Check

holidays = pytest.importorskip("holidays")

IRISH = holidays.country_holidays("IE", years=range(2025, 2047))
SENSORS = ["s0", "s1"]


def commuters(start, days, seed=0):
    """A morning peak on working days, and an afternoon one on days off."""
    times = pd.date_range(start, periods=24 * days, freq="h")
    is_off = (times.day_of_week >= 5) | np.array([day in IRISH for day in times.date])
    peak = np.exp(-(((times.hour - np.where(is_off, 15, 8)) / 2) ** 2))
    shape = 0.05 + peak * np.where(is_off, 0.3, 1)
    counts = np.random.default_rng(seed).poisson(np.outer(shape, [900, 500, 300, 700, 400]))
    return pd.DataFrame(counts, times, [f"s{i}" for i in range(5)])


@pytest.fixture(scope="module")
def march():
    return vipfast.read(commuters("2025-03-03", 28))  # St Patrick's Day is its third Monday


@pytest.fixture(scope="module")
def model(march):
    with collecting_warnings() as said:
        fitted = quick_fit(march, SENSORS, split=(0.8, 0.2, 0), holidays="IE")
    assert said == []
    return fitted


@pytest.mark.seeds
@pytest.mark.parametrize("eve", ["2025-05-04", "2025-12-24", "2025-12-26", "2046-06-03"])
@pytest.mark.parametrize("days_later", [0, 1])
def test_a_window_into_or_out_of_a_holiday(eve, days_later, model):
    frame = commuters(pd.Timestamp(eve) + pd.Timedelta(days=days_later), 2, seed=1)
    with collecting_warnings() as said:
        forecast = model.predict(frame[10:22])
    assert said == []
    assert np.abs(forecast - frame[22:34]).max(axis=None) < 130


@pytest.mark.seeds
def test_a_holiday_in_the_survey_spoils_neither_mondays_nor_intervals(model):
    monday = commuters("2025-04-06", 2, seed=1)
    band = model.predict(monday[10:22], level=90).loc["2025-04-07 08:00"]
    assert band["forecast"]["s3"] == pytest.approx(735, rel=0.07)
    assert band["upper"]["s3"] - band["lower"]["s3"] < 250
    past = model.estimate(commuters("2025-05-03", 4)[SENSORS])
    assert past.loc["2025-05-05", "s3"].idxmax().hour == 15


@pytest.mark.parametrize("how", ["native", "torch", "onnx", "exported", "subset"])
def test_on_every_backend_a_holiday_is_a_sunday(how, tmp_path):
    days = [date(1969, 12, 31), date(1970, 1, 1), date(2031, 7, 2), date(2031, 7, 3)]
    numbers = tuple((day - date(1970, 1, 1)).days for day in days)
    baked = random_model("compact", 20, step_seconds=1800, holidays=numbers)
    model = forecaster(baked, how if how in ("torch", "onnx") else "native")
    if how == "exported":
        model.export(tmp_path / "model.onnx")
        model = vipfast.load(tmp_path / "model.onnx")
    model = model.subset(["3", "1"]) if how == "subset" else model
    values = random_inputs(baked.config, 1)[0].repeat(4, axis=0)
    noons = np.array([*days[::2], "2031-07-06", "2031-07-09"], "datetime64[D]") + np.timedelta64(
        12, "h"
    )
    *off, sunday, wednesday = model.run(values, noons) / baked.deviation
    assert np.abs(off - sunday).max() < TOLERANCE < 0.1 < np.abs(wednesday - sunday).max()


def test_fit_suggests_holidays(march):
    with pytest.warns(VipfastWarning, match="'2025-03-17' look like Sundays.*--holidays"):
        quick_fit(march, SENSORS, QUICK | {"final_epochs": 0}, split=(0.8, 0.2, 0))


def test_past_the_last_year_predict_warns(model, tmp_path):
    last = model._model.training.holiday_years[1]
    assert last >= date.today().year + 20
    model.export(tmp_path / "model.onnx")
    for opened in (model, vipfast.load(tmp_path / "model.onnx")):
        with pytest.warns(VipfastWarning, match=f"holidays of 2015 to {last} only"):
            opened.predict(commuters(f"{last + 1}-02-10", 1))


def test_the_ways_to_give_them(march, tmp_path):
    days = tuple(np.array(["2025-03-17", "2026-12-25"], "datetime64[D]").astype(int))
    files = {
        "plain.txt": "2025-03-17\n2026-12-25\n",
        "short.txt": "17/3/25\n25/12/26\n",
        "row.csv": "2026-12-25,2025-03-17",
        "named.csv": "Holiday;Date\nSt Patrick's 2025;17.03.2025\nChristmas;25.12.2026\n\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    listed = [date(2025, 3, 17), "2026-12-25"], pd.to_datetime(["2025-03-17", "2026-12-25"])
    for given in (*listed, "2025-03-17,2026-12-25", *(tmp_path / name for name in files)):
        assert resolve_holidays(given, march).days == days
    region = resolve_holidays("ie", march).days
    assert set(days) < set(region)
    assert resolve_holidays(holidays.country_holidays("IE"), march).days == region
    assert resolve_holidays("DE-NW", march).days != resolve_holidays("DE", march).days


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("Atlantis", "is none of them"),
        ("absent.csv", "is none of them"),
        ("DE-XX", "no region 'XX'.*'NW'"),
        (["2025-03-17", "Easter"], "'Easter' is no date"),
        (["01/05/2025"], "dayfirst"),
        (["1066-10-14"], "outside the years"),
    ],
)
def test_bad_holidays_name_their_cause(given, message, march):
    with pytest.raises(VipfastError, match=message):
        quick_fit(march, holidays=given)


def test_a_file_of_periods_is_refused(march, tmp_path):
    (tmp_path / "h.csv").write_text("from,to\n2025-12-24,2025-12-26\n")
    with pytest.raises(VipfastError, match="a row of its own"):
        resolve_holidays(tmp_path / "h.csv", march)


def test_an_update_keeps_holidays_and_bounds(march, monkeypatch):
    monkeypatch.setattr(Check, "share", 0.8)
    dates = [day for day in IRISH if day.year == 2025]
    old = quick_fit(march, SENSORS, split=(0.8, 0.2, 0), holidays=dates, bounds=(None, 2000))
    record = pd.concat([march.to_frame(), commuters("2025-03-31", 14)[SENSORS]])
    new = old.update(vipfast.read(record), progress=False)._model
    assert new is not old._model
    assert (new.config.lowest, new.config.highest) == (None, 2000)
    assert new.config.holidays == old._model.config.holidays


def test_a_checkpoint_knows_its_holidays(march, tmp_path, monkeypatch):
    interrupt_after(monkeypatch, stages=1)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(march, holidays="IE", checkpoint=tmp_path / "c")
    with pytest.raises(VipfastError, match="other holidays"), collecting_warnings():
        quick_fit(march, checkpoint=tmp_path / "c", resume=True)
