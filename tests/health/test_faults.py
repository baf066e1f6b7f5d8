"""What is faulty in a later record or in a feed gives the result of a gap. What is real stays."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit
from towns import DAY, SENSORS, planted, said_by, town

import vipfast
from vipfast.cli import main

LATER = town("2025-03-03", 14, seed=1)
WINDOW = town("2025-03-05", 1, seed=2)[SENSORS][6:18]
FAULTS = ["dead", "stuck", "a code", "running total", "daily totals", "unit", "crossed", "clock"]


def blanked(frame, kind, first):
    frame = frame.copy()
    frame.loc[frame.index[first:], ["quay", "ring"] if kind == "crossed" else "quay"] = np.nan
    return frame


def totals(model, frame, period="week"):
    table, said = said_by(model.estimate, frame, 90, totals=period)
    return table.iloc[-1], said


@pytest.mark.parametrize("kind", FAULTS)
def test_a_sensor_s_fault_is_estimated_and_not_scored(kind, model):
    faulty, blank = planted(kind, LATER, 7 * DAY), blanked(LATER, kind, 7 * DAY)
    week, said = totals(model, faulty[SENSORS])
    assert re.fullmatch("left out as faulty: '(quay|ring)' [^|]* to 2025-03-16[^|]*", said)
    np.testing.assert_allclose(week, totals(model, blank[SENSORS])[0], rtol=0.01)
    assert week["lower"]["quay"] < week["estimate"]["quay"] < week["upper"]["quay"]
    scores = [said_by(model.evaluate, vipfast.read(x))[0]["mae"] for x in (faulty, blank)]
    assert scores[0] == pytest.approx(scores[1], rel=0.01)


@pytest.mark.parametrize("kind", FAULTS[:-2])
def test_a_faulty_count_elsewhere_is_as_good_as_none(kind, model):
    count = planted(kind, LATER.assign(quay=LATER["gate"]), 0)["quay"][3 * DAY : 10 * DAY]
    week, said = totals(model, LATER[SENSORS].assign(gate=count))
    assert "left out as faulty: 'gate'" in said
    np.testing.assert_allclose(week, totals(model, LATER[SENSORS])[0], rtol=0.01)


@pytest.mark.parametrize("factor", [0.1, 5])
def test_a_count_at_another_level_is_believed(factor, model):
    count = (factor * LATER["gate"][: 7 * DAY]).round()
    week, said = totals(model, LATER[SENSORS].assign(gate=count))
    assert (said, week["estimate"]["gate"] > LATER["gate"].sum() / 2) == ("", factor > 1)


def test_a_backlog_in_one_cell_is_left_out(model):
    blank = LATER[SENSORS].copy()
    blank.iloc[200:273, 0] = np.nan
    late = blank.copy()
    late.iloc[272, 0] = LATER["quay"][200:273].sum()
    assert totals(model, late)[0].equals(totals(model, blank)[0])


@pytest.mark.parametrize("change", [lambda x: 0 * x - 1, lambda x: 0 * x + 41, lambda x: 12.5 * x])
def test_a_fault_of_every_sensor_is_an_outage(change, model):
    faulty, blank = LATER[SENSORS].copy(), LATER[SENSORS].copy()
    faulty[9 * DAY :], blank[9 * DAY :] = change(faulty[9 * DAY :]), np.nan
    for period in ("all", "week"):  # which leaves out the second
        found, expected = (totals(model, x, period)[0] for x in (faulty, blank))
        np.testing.assert_allclose(found, expected, rtol=0.01)
    forecasts = (said_by(model.predict, x, 90)[0] for x in (change(WINDOW), np.nan * WINDOW))
    pd.testing.assert_frame_equal(*forecasts)


def test_counts_that_become_rates_for_an_hour_are_left_out(model):
    rates, blank = LATER[SENSORS].copy(), LATER[SENSORS].copy()
    rates[9 * DAY :], blank[9 * DAY :] = 4 * rates[9 * DAY :], np.nan
    np.testing.assert_allclose(*(totals(model, x, "all")[0] for x in (rates, blank)), rtol=0.01)


def test_a_record_of_nothing_but_faults_is_refused_by_name(model):
    with pytest.raises(vipfast.VipfastError, match=r"no sound reading.* stuck at 41"):
        model.estimate(0 * LATER[SENSORS] + 41)


@pytest.mark.seeds
def test_every_sensor_at_0_is_followed_in_an_interval_that_spans_an_outage_too(model):
    shut, blank = LATER[SENSORS].copy(), LATER[SENSORS].copy()
    shut[9 * DAY : 12 * DAY], blank[9 * DAY : 12 * DAY] = 0, np.nan
    day, usual = (said_by(model.estimate, x, 90, totals="day")[0].iloc[10] for x in (shut, blank))
    assert (day["estimate"] < 0.1 * usual["estimate"]).all()
    np.testing.assert_array_equal(day["upper"], usual["upper"])
    (band, said), (outage, _) = (said_by(model.predict, x * WINDOW, 90) for x in (0, np.nan))
    assert "as in a closure" in said
    assert band["forecast"].sum(axis=None) < outage["forecast"].sum(axis=None)
    assert (band["upper"] >= outage["upper"]).all(axis=None)


@pytest.mark.parametrize("factor", [0.05, 0.3, 2, 4])
def test_a_change_of_the_whole_network_stays(factor, model, model_file):
    changed, as_it_is = LATER[SENSORS].copy(), vipfast.load(model_file, check_health=False)
    changed[7 * DAY :] = np.random.default_rng(0).poisson(factor * changed[7 * DAY :])
    ours, theirs = (totals(each, changed)[0]["estimate"] for each in (model, as_it_is))
    np.testing.assert_allclose(ours, theirs, rtol=0.02)
    forecasts = (said_by(each.predict, factor * WINDOW)[0] for each in (model, as_it_is))
    pd.testing.assert_frame_equal(*forecasts)


def test_one_sensor_s_new_level_stays_its_own_in_wider_intervals(model):
    changed = planted("level", LATER, 7 * DAY)[SENSORS]
    (week, said), (usual, _) = totals(model, changed), totals(model, LATER[SENSORS])
    assert re.match(r"kept, though in doubt: 'quay' read [456](\.\d)? times its usual", said)
    assert week["estimate"]["quay"] == changed["quay"][7 * DAY :].sum()
    assert week["lower"]["quay"] < 1.2 * usual["estimate"]["quay"]
    assert week["estimate"]["gate"] == pytest.approx(usual["estimate"]["gate"], rel=0.05)
    assert week["upper"]["gate"] > usual["upper"]["gate"]


def test_sensors_that_all_moved_their_clocks_still_inform_an_estimate(model):
    busier, said = said_by(model.estimate, 1.5 * LATER[SENSORS].shift(2).bfill())
    assert re.match("kept, though in doubt: .* ran 2 h fast", said)
    assert busier["gate"].sum() > 1.2 * model.estimate(LATER[SENSORS])["gate"].sum()


def test_the_report_and_an_export_leave_a_fault_out_too(model, tmp_path):
    data = vipfast.read(planted("dead", LATER, 7 * DAY))
    said_by(model.report, data, tmp_path / "report.html")
    assert "was dead or stuck at 0" in (tmp_path / "report.html").read_text()
    model.export(tmp_path / "model.onnx")
    exported = vipfast.load(tmp_path / "model.onnx")
    scores = [said_by(each.evaluate, data)[0]["mae"] for each in (model, exported)]
    assert scores[1] == pytest.approx(scores[0], rel=1e-3)
    assert "'quay' was dead" in said_by(exported.predict, planted("dead", WINDOW, 0))[1]


@pytest.mark.parametrize("kind", ["dead", "stuck", "a code", "running total", "unit", "crossed"])
def test_a_window_s_fault_gives_the_forecast_and_interval_of_a_gap(kind, model):
    band, said = said_by(model.predict, planted(kind, WINDOW, 0), 90)
    assert re.fullmatch("left out as faulty: '(quay|ring)' [^|]*2025-03-05 06:00[^|]*", said)
    pd.testing.assert_frame_equal(band, said_by(model.predict, blanked(WINDOW, kind, 0), 90)[0])


def test_a_mild_morning_after_a_winter_s_survey_is_no_running_total():
    winter = vipfast.read(town() / 150 - 8 + np.random.default_rng(0).normal(0, 1, (28 * DAY, 7)))
    fitted, _ = said_by(quick_fit, winter, SENSORS)
    morning = (0 * WINDOW).add(np.linspace(8, 12, 12), axis=0)
    assert "left out" not in said_by(fitted.predict, morning)[1]
    assert re.match("kept.* in another unit", said_by(fitted.predict, 32 + 1.8 * morning)[1])


@pytest.mark.seeds
def test_a_lone_sensor_at_0_is_dead_in_an_interval_that_spans_a_closure(model):
    blank = np.nan * WINDOW
    (band, _), (outage, _) = (said_by(model.predict, x, 90) for x in (blank.assign(quay=0), blank))
    assert band["forecast"].equals(outage["forecast"])
    assert band["lower"].sum(axis=None) < outage["lower"].sum(axis=None)


def test_an_export_scores_both_sides_of_a_changed_level(model, tmp_path):
    data = vipfast.read(planted("level", town("2025-03-03", 28, seed=1), 20 * DAY))
    model.export(tmp_path / "m.onnx")
    scores = [
        said_by(x.evaluate, data)[0]["mae"] for x in (model, vipfast.load(tmp_path / "m.onnx"))
    ]
    assert scores[1] == pytest.approx(scores[0], rel=1e-3)


def test_a_car_park_that_is_full_all_day_is_not_stuck():
    room = town().quantile(0.85).round()
    fitted, _ = said_by(quick_fit, vipfast.read(town().clip(upper=room, axis=1)), SENSORS)
    full = WINDOW.clip(upper=room[SENSORS], axis=1).assign(quay=room["quay"])
    assert "left out" not in said_by(fitted.predict, full)[1]
    assert "stuck" in said_by(fitted.predict, full.assign(quay=room["quay"] - 1))[1]


def test_a_sensor_in_another_unit_is_left_out_at_any_hour(model):
    for end in range(12, 36):
        window = planted("unit", LATER[SENSORS][end - 12 : end], 0)
        assert said_by(model.predict, window)[1].startswith("left out as faulty: 'quay'")


@pytest.mark.parametrize("kind", ["sparse", "signed"])
def test_another_unit_is_found_without_busy_hours(kind):
    def readings(frame):
        rng = np.random.default_rng(len(frame))
        return 0 * frame + (
            rng.poisson(frame / 400) if kind == "sparse" else rng.normal(2, 5, frame.shape)
        )

    fitted, _ = said_by(quick_fit, vipfast.read(readings(town())), SENSORS)
    faulty, blank = readings(LATER), readings(LATER)
    faulty.loc["2025-03-09":, "ring"] *= 60
    blank.loc["2025-03-09":, "ring"] = np.nan
    assert totals(fitted, faulty)[0].equals(totals(fitted, blank)[0])


@pytest.mark.parametrize("value", [65535, 1234567])
def test_an_overflow_is_found_in_a_single_row(value, model):
    row = LATER[200:201]
    faulty, blank = (said_by(model.estimate, row.assign(quay=x))[0] for x in (value, np.nan))
    assert faulty.equals(blank)


def test_a_day_s_festival_stays(model):
    busy = LATER.copy()
    busy.loc["2025-03-14"] *= 4
    assert said_by(model.estimate, busy)[0].sum(axis=None) == busy.sum(axis=None)


def test_a_window_s_doubts(model):
    for sound in (WINDOW, 0.4 * WINDOW, 2 * WINDOW):
        assert said_by(model.predict, sound)[1] == ""
    said = said_by(model.predict, WINDOW.assign(ring=WINDOW["ring"] / 8))[1]
    assert re.match(r"kept, though in doubt: 'ring' read 0.1\d times its usual", said)
    assert re.match("kept.* ran 2 h slow", said_by(model.predict, WINDOW.shift(-2, freq="h"))[1])
    for share, verdict in {0.15: "left out", 0.35: "kept"}.items():
        fallen = WINDOW.mul([1] * 11 + [share], axis=0)
        assert re.match(f"{verdict}.* unfinished row", said_by(model.predict, fallen)[1])


@pytest.mark.parametrize("command", ["predict", "estimate", "evaluate"])
def test_one_switch_takes_readings_as_they_are(command, model_file, tmp_path, capsys):
    planted("stuck", LATER, 7 * DAY).to_csv(tmp_path / "data.csv")
    printed = []
    for flags in ([], ["--no-check-health"]):
        assert main([command, str(model_file), str(tmp_path / "data.csv"), *flags]) == 0
        printed.append(capsys.readouterr())
    assert [each.err.count("left out as faulty") for each in printed] == [1, 0]
    assert printed[0].out != printed[1].out


def test_the_switch_reaches_an_export_and_no_saved_model(model, model_file, tmp_path):
    as_it_is = vipfast.load(model_file, check_health=False)
    inputs = planted("dead", WINDOW, 0).to_numpy()[None], WINDOW.index[-1:]
    as_it_is.save(tmp_path / "m.vip")
    np.testing.assert_array_equal(vipfast.load(tmp_path / "m.vip").run(*inputs), model.run(*inputs))
    main(["export", str(model_file), "--out", str(tmp_path / "m.onnx"), "--no-check-health"])
    exported = vipfast.load(tmp_path / "m.onnx").run(*inputs)
    np.testing.assert_allclose(exported, as_it_is.run(*inputs), atol=0.02)
    assert np.abs(exported - model.run(*inputs)).max() > 1
    model.export(tmp_path / "m.onnx")
    with pytest.raises(vipfast.VipfastError, match="drops faulty readings by itself"):
        vipfast.load(tmp_path / "m.onnx", check_health=False)


def test_a_region_s_pollution_is_no_fault(real_data):
    frame = pd.read_csv(real_data / "field/china_pm25.csv", index_col=0, parse_dates=True)
    fitted, _ = said_by(quick_fit, vipfast.read(frame[: 28 * DAY]), 7, split=(0.8, 0.2, 0))
    assert "times its usual" not in said_by(fitted.estimate, frame[28 * DAY :][fitted.sensors])[1]


@pytest.mark.parametrize("fault", ["crossed", "replaced", "replaced in a long table"])
def test_following_the_advice_gives_the_sound_forecast(fault, model, tmp_path, capsys):
    window = WINDOW.rename_axis("time")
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
