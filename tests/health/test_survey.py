"""Faults and real changes in a survey."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit, same_arrays
from towns import DAY, SENSORS, planted, said_by, town

import vipfast
from vipfast.baked.calendar import Calendar, wall_seconds
from vipfast.cli import main
from vipfast.errors import collecting_warnings
from vipfast.health.survey import survey_faults

WHOLE = {"split": (0.8, 0.2, 0)}


def faults_of(frame):
    values = frame.to_numpy("f4", copy=True)
    return survey_faults(values, wall_seconds(frame.index), Calendar(3600)), values


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("dead", "was dead or stuck at 0"),
        ("stuck", "was dead or stuck at 41"),
        ("a code", "gave an impossible value, such as -999,"),
        ("running total", "only rose, as a running total does,"),
        ("daily totals", "such as a daily total,"),
        ("unit", "as if in another unit,"),
        ("crossed", "was crossed with 'ring'"),
        ("clock", "ran 3 h fast"),
    ],
)
def test_a_fault_is_named_dated_and_left_out(kind, words):
    frame = planted(kind, town(), 21 * DAY)
    faults, values = faults_of(frame)
    said = "; ".join(fault.describe(list(frame), frame.index) for fault in faults)
    assert re.search(f"'quay' .*{words} from 2025-02-2[34] to 2025-03-02", said)
    assert {fault.column for fault in faults} == ({0, 2} if kind == "crossed" else {0})
    assert np.isnan(values[21 * DAY :, 0]).all()
    assert not np.isnan(values[: 20 * DAY, 0]).any()


@pytest.mark.parametrize(
    ("factor", "day", "learned"),
    [(0.25, 21, "both"), (0.25, 14, "later"), (5, 24, "both"), (5, 21, "later"), (5, 7, "later")],
)
def test_which_of_two_levels_is_learned(factor, day, learned):
    frame = town()
    frame.iloc[day * DAY :, 0] *= factor
    (fault,), values = faults_of(frame)
    assert (fault.column, fault.kind) == (0, "level")
    left_out = np.arange(len(frame)) < day * DAY * (learned == "later")
    np.testing.assert_array_equal(np.isnan(values[:, 0]), left_out)


@pytest.mark.seeds
@pytest.mark.parametrize("change", [0.25, 4, 0], ids=["fall", "rise", "always 0"])
def test_an_interval_holds_the_old_level_and_the_new(change):
    frame, later = town(), town("2025-03-03", 7, seed=1)
    frame.iloc[21 * DAY * bool(change) :, 3] *= change
    fitted, _ = said_by(quick_fit, vipfast.read(frame), SENSORS, **WHOLE)
    week = said_by(fitted.estimate, later[SENSORS], 90, totals="week")[0].iloc[0]
    levels = sorted([later["park"].sum(), change * later["park"].sum()])
    assert week["lower"]["park"] <= 1.1 * levels[0]
    assert week["upper"]["park"] >= 0.9 * levels[1]
    assert week["upper"]["gate"] < 2 * week["lower"]["gate"]


@pytest.mark.parametrize("reset", [False, True])
def test_a_location_that_is_a_running_total_all_through_was_never_measured(reset):
    frame = town()
    frame["park"] = frame["park"].groupby(frame.index.date if reset else lambda _: 0).cumsum()
    fitted, said = said_by(quick_fit, vipfast.read(frame), SENSORS)
    assert "'park' only rose" in said
    assert same_arrays(
        fitted, said_by(quick_fit, vipfast.read(frame.assign(park=np.nan)), SENSORS)[0]
    )


def test_a_survey_of_nothing_but_faults_is_refused_by_name():
    data = vipfast.read(town().cumsum())
    with pytest.raises(vipfast.VipfastError, match=r"running total.*--no-check-health"):
        quick_fit(data)
    assert said_by(quick_fit, data, check_health=False)[0]._model.training.survey.unmeasured == []


@pytest.mark.parametrize("change", [lambda x: 60 * x, lambda x: 0 * x + 7], ids=["unit", "frozen"])
def test_a_fault_of_the_whole_network_is_left_out(change):
    frame = town()
    frame[21 * DAY :] = change(frame[21 * DAY :])
    values = faults_of(frame)[1]
    assert np.isnan(values[21 * DAY + 2 : -2]).all()
    assert not np.isnan(values[: 20 * DAY]).any()


def test_degrees_that_become_fahrenheit_are_left_out():
    frame = 18 + town() / 200 + np.random.default_rng(0).normal(0, 0.3, (28 * DAY, 7))
    frame[22 * DAY :] = 32 + 1.8 * frame[22 * DAY :]
    np.testing.assert_array_equal(np.isnan(faults_of(frame)[1]).all(1), frame.index >= "2025-02-25")


def test_an_unfinished_last_row_is_left_out():
    frame = town()[: 25 * DAY + 15]
    frame.iloc[-1] //= 5
    faults, values = faults_of(frame)
    assert {fault.kind for fault in faults} == {"unfinished"}
    assert np.flatnonzero(np.isnan(values).any(1)).tolist() == [len(frame) - 1]


@pytest.mark.parametrize("seed", range(4))
def test_what_is_odd_but_sound_is_kept(seed):
    frame, rng = town(seed=seed), np.random.default_rng(seed)
    closed_on_mondays = frame.assign(mall=frame["mall"] * (frame.index.day_of_week != 0))
    lockdown = frame.mul(np.where(np.arange(len(frame)) < 15 * DAY, 1, 0.3), axis=0).round()
    sparse = pd.DataFrame(rng.poisson(0.3, (len(frame), 40)), frame.index)
    shut = frame.mul(frame.index.day != 12, axis=0)
    is_wet = (rng.random((28, 1)) < 0.2).repeat(DAY, 0) & (rng.random(frame.shape) < 0.3)
    rain = pd.DataFrame(is_wet * rng.exponential(2, frame.shape).round(1), frame.index)
    full = frame.clip(upper=frame.quantile(0.3), axis=1)
    for sound in (frame, closed_on_mondays, lockdown, sparse, frame - 300, rain, full):
        assert faults_of(sound)[0] == []
    assert {(fault.kind, fault.is_kept) for fault in faults_of(shut)[0]} <= {("closure", True)}


def test_unwell_places_and_sums_get_a_sensor_last():
    frame = planted("dead", town(), 20 * DAY).assign(ring=12)
    with collecting_warnings() as said:
        data = vipfast.read(frame.assign(everywhere=frame.sum(axis=1)))
        fitted, plan = quick_fit(data, 5), vipfast.plan(data, [5, 7], progress=False)
        unchecked = quick_fit(data, ["everywhere"], {"check_health": False, "final_epochs": 0})
    assert fitted.sensors == ["mall", "park", "dock", "hill", "gate"]
    assert set(plan["budgets"][1]["sensors"]) == set(fitted.sensors)
    assert unchecked.sensors == ["everywhere"]
    assert sum("'ring' was dead" in text and "'quay'" in text for text in said) == 2


@pytest.mark.seeds
def test_after_a_change_the_profile_is_that_of_the_later_days():
    frame = planted("crossed", town(), 12 * DAY)
    fitted, _ = said_by(quick_fit, vipfast.read(frame), ["mall"], split=(0.8, 0.2, 0))
    forecast = fitted.predict(town("2025-03-05", 1)[:12])
    assert forecast["quay"].idxmax().hour == 17
    assert 700 < forecast["quay"].max() < 1200


@pytest.mark.seeds
def test_hours_that_were_never_surveyed():
    frame = town()
    with collecting_warnings() as said:
        fitted = quick_fit(vipfast.read(frame.between_time("06:00", "19:00")), SENSORS)
    assert "no readings from 20:00 to 06:00" in " ".join(said)
    later = town("2025-03-05", 2, seed=3)
    band, said = said_by(fitted.predict, later[6:18], level=90)
    assert "no readings from 20:00 to 06:00" in said
    night = later[20:30]
    assert ((band["lower"][2:] <= night) & (night <= band["upper"][2:])).all(axis=None)
    assert (band["lower"]["hill"][:2] > 0.4 * later["hill"][18:20]).all()
    assert "20:00" not in said_by(fitted.predict, later[:7])[1]


def test_inspect_lists_the_faults(tmp_path, capsys):
    planted("dead", town(), 17 * DAY).to_csv(tmp_path / "survey.csv")
    main(["inspect", str(tmp_path / "survey.csv"), "--json"])
    (fault,) = json.loads(capsys.readouterr().out)["faults"]
    assert (fault["id"], fault["kind"], fault["first"]) == ("quay", "dead", "2025-02-20T00:00:00")


def test_dublin_s_failing_counters_are_named(real_data):
    frame = pd.read_csv(real_data / "field/dublin_footfall.csv", index_col=0, parse_dates=True)
    zeros = (frame == 0).rolling(7 * DAY).sum().eq(7 * DAY).any()
    assert zeros.sum() > 3
    assert set(np.flatnonzero(zeros)) <= {fault.column for fault in faults_of(frame)[0]}
