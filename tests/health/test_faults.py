"""Each kind of fault, in a survey, in a later record and in a feed's window."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit

import vipfast
from vipfast.baked.calendar import Calendar, wall_seconds
from vipfast.cli import main
from vipfast.errors import collecting_warnings
from vipfast.health.survey import survey_faults

PEAKS = {"quay": (8, 500), "mall": (13, 300), "ring": (17, 900), "park": (15, 150)}
PEAKS |= {"dock": (7, 200), "hill": (18, 400), "gate": (9, 700)}
SENSORS, DAY = ["quay", "mall", "ring"], 24


def town(start="2025-02-03", days=28, seed=0):
    times, rng = pd.date_range(start, periods=days * DAY, freq="h"), np.random.default_rng(seed)
    busy = np.where(times.day_of_week < 5, 1, 0.5) * rng.lognormal(0, 0.08, days).repeat(DAY)
    means = {
        name: size * busy * (0.05 + np.exp(-(((times.hour - hour) / 2.5) ** 2)))
        for name, (hour, size) in PEAKS.items()
    }
    return pd.DataFrame(
        {name: rng.poisson(mean) for name, mean in means.items()}, times, dtype="f4"
    )


def planted(kind, frame, first):
    frame, own = frame.copy(), frame["quay"]
    faulty = {
        "dead": 0 * own,
        "stuck": 0 * own + 41,
        "level": 5 * own,
        "crossed": frame["ring"].copy(),
        "clock": own.shift(3).bfill(),
        "running total": 90_000 + own.cumsum(),
    }
    if kind == "crossed":
        frame.loc[frame.index[first:], "ring"] = own[first:]
    frame.loc[frame.index[first:], "quay"] = faulty[kind][first:]
    return frame


def said_by(call, *arguments, **keywords):
    with collecting_warnings() as said:
        result = call(*arguments, **keywords)
    return result, " | ".join(said)


def faults_of(frame):
    values = frame.to_numpy("f4", copy=True)
    return survey_faults(values, wall_seconds(frame.index), Calendar(3600)), values


@pytest.fixture(scope="module")
def model():
    fitted, said = said_by(quick_fit, vipfast.read(town()), SENSORS, split=(0.8, 0.2, 0))
    assert said == ""
    return fitted


@pytest.mark.parametrize(
    ("kind", "words", "left_out"),
    [
        ("dead", "'quay' was dead or stuck at 0 from 2025-02-20 to 2025-03-02", "later"),
        ("stuck", "'quay' was dead or stuck at 41 from 2025-02-20", "later"),
        ("level", r"'quay' began to read [45](\.\d)? times as much on 2025-02-20", "earlier"),
        ("crossed", "'quay' was crossed with 'ring' on 2025-02-20", "earlier"),
        ("clock", r"'quay' moved its clock by \+3 h on 2025-02-20", "earlier"),
    ],
)
def test_a_survey_s_fault_is_named_dated_and_left_out(kind, words, left_out):
    frame = planted(kind, town(), 17 * DAY)
    faults, values = faults_of(frame)
    assert re.search(words, "; ".join(f.describe(list(frame), frame.index) for f in faults))
    assert {fault.sensor for fault in faults} == ({0, 2} if kind == "crossed" else {0})
    is_later = np.arange(len(frame)) >= 17 * DAY
    assert (np.isnan(values[:, 0]) == (is_later == (left_out == "later"))).all()


def test_a_festival_at_the_survey_s_end_does_not_replace_the_weeks_before():
    (fault,), values = faults_of(planted("level", town(), 24 * DAY))
    assert (fault.kind, fault.detail) == ("level", pytest.approx(5, rel=0.2))
    assert np.isnan(values[:, 0]).tolist() == [False] * 24 * DAY + [True] * 4 * DAY


@pytest.mark.parametrize("reset", [False, True])
def test_a_running_total_is_named_and_kept(reset):
    frame = town()
    frame["park"] = frame["park"].groupby(frame.index.date if reset else lambda _: 0).cumsum()
    (fault,), values = faults_of(frame)
    assert (fault.sensor, fault.kind, np.isnan(values).any()) == (3, "running total", False)


def test_a_survey_s_unfinished_last_row_is_left_out():
    frame = town()[: 25 * DAY + 15]
    frame.iloc[-1] //= 5
    (fault,), values = faults_of(frame)
    assert (fault.kind, np.flatnonzero(np.isnan(values).all(1))) == ("unfinished", len(frame) - 1)


@pytest.mark.parametrize("seed", range(4))
def test_what_is_odd_but_sound_is_no_fault(seed):
    frame, rng = town(seed=seed), np.random.default_rng(seed)
    closed_on_mondays = frame.assign(mall=frame["mall"] * (frame.index.day_of_week != 0))
    lockdown = frame.mul(np.where(np.arange(len(frame)) < 15 * DAY, 1, 0.3), axis=0).round()
    sparse = pd.DataFrame(rng.poisson(0.3, (len(frame), 40)), frame.index)
    shut = frame.mul(frame.index.day != 12, axis=0)
    for sound in (frame, closed_on_mondays, lockdown, sparse, shut, frame - 300):
        assert faults_of(sound)[0] == []


def test_unwell_places_and_sums_get_a_sensor_last():
    frame = planted("dead", town(), 20 * DAY).assign(ring=12)
    with collecting_warnings() as said:
        data = vipfast.read(frame.assign(everywhere=frame.sum(axis=1)))
        fitted, plan = quick_fit(data, 5), vipfast.plan(data, [5, 7], progress=False)
        unchecked = quick_fit(data, ["everywhere"], {"check_health": False, "final_epochs": 0})
    assert fitted.sensors == ["mall", "park", "dock", "hill", "gate"]
    assert set(plan["budgets"][1]["sensors"]) == set(fitted.sensors)
    assert unchecked.sensors == ["everywhere"]
    assert sum("'quay' was dead" in text and "'ring' was dead" in text for text in said) == 2


@pytest.mark.seeds
def test_after_a_change_the_profile_is_that_of_the_later_days():
    frame = planted("crossed", town(), 17 * DAY)
    fitted, _ = said_by(quick_fit, vipfast.read(frame), ["mall"], split=(0.8, 0.2, 0))
    forecast = fitted.predict(town("2025-03-05", 1)[:12])
    assert forecast["quay"].idxmax().hour == 17
    assert 700 < forecast["quay"].max() < 1200


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("dead", "was dead or stuck at 0"),
        ("level", r"read [456](\.\d)? times its usual"),
        ("crossed", "was crossed with 'ring'"),
        ("clock", "ran 3 h fast"),
    ],
)
def test_a_later_record_s_fault_is_named_by_all_that_read_it(kind, words, model, tmp_path):
    data = vipfast.read(planted(kind, town("2025-03-03", 14, seed=1), 7 * DAY))
    for call in (model.evaluate, model.estimate):
        assert re.search(f"'quay' {words} from 2025-03-10 to 2025-03-16", said_by(call, data)[1])
    if kind == "dead":
        said_by(model.report, data, tmp_path / "report.html")
        assert "was dead or stuck at 0" in (tmp_path / "report.html").read_text()
        model.export(tmp_path / "model.onnx")
        assert words in said_by(vipfast.load(tmp_path / "model.onnx").evaluate, data)[1]


def test_sensors_that_all_moved_their_clocks_still_inform_an_estimate(model):
    frame = town("2025-03-03", 14, seed=1)[SENSORS]
    busier, said = said_by(model.estimate, 1.5 * frame.shift(2).bfill())
    assert "ran 2 h fast" in said
    assert "used all the same" in said
    assert busier["gate"].sum() > 1.2 * model.estimate(frame)["gate"].sum()


def test_a_window_s_faults(model):
    window = town("2025-03-05", 1, seed=2)[SENSORS][6:18]
    since = "since 2025-03-05 06:00"
    for sound in (window, 0.4 * window, 2 * window):
        assert said_by(model.predict, sound)[1] == ""
    for kind, words in {
        "dead": f"'quay' seem stuck, with one value {since}",
        "running total": f"'quay' only rose {since}",
        "crossed": f"crossed with '(quay|ring)' {since}",
    }.items():
        assert re.search(words, said_by(model.predict, planted(kind, window, 0))[1])
    said = said_by(model.predict, window.assign(ring=window["ring"] / 8))[1]
    assert re.search(rf"'ring' read 0.1\d times its usual {since}", said)
    assert "clock ran 2 h slow" in said_by(model.predict, window.shift(-2, freq="h"))[1]
    window.iloc[-1] /= 5
    assert "the last row, of 17:00, looks unfinished" in said_by(model.predict, window)[1]


@pytest.mark.parametrize("fault", ["crossed", "replaced", "replaced in a long table"])
def test_following_the_advice_gives_the_sound_forecast(fault, model, tmp_path, capsys):
    window = town("2025-03-05", 1, seed=2)[SENSORS][6:18].rename_axis("time")
    wrong = window.rename(columns={"mall": "mall (B)"})
    if fault == "crossed":
        wrong = planted("crossed", window, 0)
    elif fault.endswith("table"):
        wrong = wrong.rename_axis(columns="site").stack().rename("value")
    model.save(tmp_path / "m.vip")
    printed = []
    for table in (window, wrong, wrong):
        table.to_csv(tmp_path / "feed.csv")
        advice = re.findall(r"--rename (?:'[^']+'|\S+)", printed[-1].err) if printed else []
        paths = (str(tmp_path / name) for name in ("m.vip", "feed.csv"))
        main(["predict", *paths, *shlex.split(" ".join(advice))])
        printed.append(capsys.readouterr())
    assert printed[2] == printed[0] != printed[1]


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
    assert set(np.flatnonzero(zeros)) <= {fault.sensor for fault in faults_of(frame)[0]}
