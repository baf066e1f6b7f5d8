"""What the locations read, in hindsight."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, frame_of, quick_fit, run_python, seasons

import vipfast
from vipfast import VipfastError, VipfastWarning
from vipfast.cli import main
from vipfast.forecast import estimation

SURVEY, SENSORS, OTHERS = 28 * 24, ["s0", "s1", "s2"], ["s3", "s4", "s5", "s6"]
BRIEF = QUICK | {"round_epochs": 0}  # the network plays no part


def surveyed(frame, sensors=SENSORS, **read):
    return quick_fit(vipfast.read(frame[:SURVEY], **read), sensors, BRIEF, split=(0.8, 0.2, 0))


@pytest.fixture(scope="module")
def city():
    return seasons(20, [900, 500, 700, 400, 800, 200, 600])


@pytest.fixture(scope="module")
def model(city):
    return surveyed(city)


@pytest.fixture(scope="module")
def later(city):
    return city[SURVEY:]


def test_the_sensors_carry_a_season_that_the_survey_never_saw(model, later):
    past = model.estimate(later[SENSORS])
    assert (list(past.index), list(past.columns)) == (list(later.index), model.locations)
    np.testing.assert_array_equal(past[SENSORS], later[SENSORS])
    np.testing.assert_allclose(past.sum(), later.sum(), rtol=0.04)
    # Counting noise alone is 0.8 of a count's root, and the profile's error adds to it.
    assert ((past - later).abs().mean() < 1.15 * np.sqrt(later).mean()).all()


def test_intervals_hold_most_readings_and_have_no_width_at_given_ones(model, later):
    past = model.estimate(later[SENSORS], level=90)
    assert (past["lower"][SENSORS] == past["upper"][SENSORS]).all(axis=None)
    inside = (past["lower"] <= later) & (later <= past["upper"])
    assert 0.87 < inside[OTHERS].mean(axis=None) < 0.98
    pd.testing.assert_frame_equal(past["estimate"], model.estimate(later[SENSORS]))


def test_signed_readings_move_by_degrees_and_not_by_ratios():
    rng, hours = np.random.default_rng(0), np.arange(168 * 16)
    weather = 2 * rng.normal(size=7 * 16).repeat(24) - 25 * np.clip(hours / SURVEY - 1, 0, 1)
    common = 4 * np.sin(hours / 24 * 2 * np.pi) + weather
    frame = frame_of(
        common[:, None] + [0, 3, 8, -2, 12] + 0.3 * rng.normal(size=(len(hours), 5)), freq="h"
    )
    past = surveyed(frame, ["s0", "s1"]).estimate(frame[["s0", "s1"]])
    assert (past - frame)[2 * SURVEY :].abs().mean().max() < 1.2  # of a fall by 25


def test_a_gap_keeps_the_sensors_own_level(model, later):
    fed = later[SENSORS].assign(s1=1.25 * later["s1"])
    gapped = fed.copy()
    gapped.iloc[1000:1096, 1] = np.nan
    past = model.estimate(gapped, level=90)
    gap = past.iloc[1000:1096]
    assert gap["estimate"]["s1"].sum() == pytest.approx(fed["s1"][1000:1096].sum(), rel=0.04)
    assert (gap["upper"]["s1"] > gap["lower"]["s1"]).all()


def test_a_new_count_moves_its_location_and_narrows_its_interval(model, later):
    moved, week = later.assign(s4=1.4 * later["s4"]), np.s_[2000:2168]
    fed = moved[SENSORS].assign(s4=moved["s4"][week])
    with_count, without = (model.estimate(x, 90, totals="week") for x in (fed, moved[SENSORS]))
    truth = moved["s4"][-168:].sum()
    assert with_count["estimate"]["s4"].iloc[-1] == pytest.approx(truth, rel=0.06)
    width, wider = ((x["upper"] / x["lower"])["s4"].iloc[-1] for x in (with_count, without))
    assert width < wider
    pd.testing.assert_series_equal(with_count["estimate"]["s5"], without["estimate"]["s5"])


@pytest.mark.parametrize(("factor", "verdict"), [(0, "left out"), (2.5, "kept"), (0.4, "kept")])
def test_a_faulty_sensor_misleads_no_other_location(factor, verdict, model, later):
    fed = later[SENSORS].copy()
    fed.iloc[1200:, 0] *= factor
    with pytest.warns(VipfastWarning, match=f"{verdict}.* 's0' .* from 2024-03-(1[5-9]|2[01])"):
        past = model.estimate(fed)
    assert past["s0"].sum() == pytest.approx((fed if factor else later)["s0"].sum(), rel=0.04)
    np.testing.assert_allclose(past[OTHERS][1200:].sum(), later[OTHERS][1200:].sum(), rtol=0.04)


def test_a_closure_is_believed(model, later):
    fed = later[SENSORS].copy()
    fed[1200:1272] = 0
    assert model.estimate(fed)[1224:1248].sum(axis=None) < 0.05 * later[1224:1248].sum(axis=None)


def test_rows_without_any_sensor_are_named_and_less_sure(model, later):
    fed = later[SENSORS].copy()
    fed[1200:1368] = np.nan
    with pytest.warns(VipfastWarning, match="no sensor was read in or near 16. of"):
        weeks = model.estimate(fed, 90, totals="day")
    ratio = (weeks["upper"] / weeks["lower"])["s4"]
    assert ratio.iloc[53] > 1.1 * ratio.iloc[60]


@pytest.mark.parametrize(("period", "rule"), [("day", "D"), ("week", "7D"), ("month", "MS")])
def test_totals_are_the_sums_of_the_estimates(period, rule, model, city):
    fed = city[SENSORS][: 24 * 91]
    sums = model.estimate(fed).astype(float).resample(rule).sum()
    totals = model.estimate(fed, totals=period)
    assert list(totals.index) == list(sums.index)
    np.testing.assert_allclose(totals, sums, rtol=1e-6)


def test_errors_that_persist_do_not_average_out(model, later):
    days, weeks = (model.estimate(later[SENSORS], 90, totals=x) for x in ("day", "week"))
    day, week = ((x["upper"] - x["lower"])["s4"] for x in (days, weeks))
    assert week.iloc[-1] > 0.8 * day[-7:].sum()  # independent days would give 0.38
    assert week.iloc[-1] > 1.3 * week.iloc[2]


def test_yearly_totals_of_sparse_counts():
    """A survey sees about 200 counts at each place, so 7% of error is beyond any method."""
    hours, errors, inside = np.arange(24 * (28 + 366)), [], []
    rate = 0.3 * (1 + 0.8 * np.sin(hours / 24 * 2 * np.pi))
    rate *= 1 - 0.3 * np.cos(hours / 24 / 366 * 2 * np.pi)
    for seed in range(6):
        counts = np.random.default_rng(seed).poisson(rate[:, None], (len(hours), 40))
        frame = frame_of(counts, start="2023-12-04", freq="h")
        model = surveyed(frame, 4)
        year = model.estimate(frame[model.sensors][SURVEY:], 90, totals="year").iloc[0]
        truth = frame[SURVEY:].sum().drop(model.sensors)
        errors += list((year["estimate"][truth.index] / truth - 1).abs())
        inside += list(truth.between(year["lower"][truth.index], year["upper"][truth.index]))
    assert np.mean(errors) < 0.1
    assert 0.84 < np.mean(inside) < 0.97


def test_one_erratic_counter_does_not_narrow_the_other_totals():
    frame, rng = seasons(4, [500] * 24), np.random.default_rng(1)
    frame *= np.exp(0.1 * rng.normal(size=(28, 24))).repeat(24, axis=0)
    erratic = frame.assign(s23=rng.poisson(0.02, len(frame)) * 40.0)
    later = seasons(30, [500] * 3)[SURVEY:]
    sound, spoiled = (surveyed(x).estimate(later, 90, totals="all") for x in (frame, erratic))
    widths = [(year["upper"] - year["lower"])[OTHERS] for year in (sound, spoiled)]
    np.testing.assert_allclose(*widths, rtol=0.15)


def test_pieces_and_subsets_change_nothing(model, later, monkeypatch):
    fed = later[SENSORS].assign(s4=later["s4"][500:700])
    whole = model.estimate(fed, 90)
    few = model.subset(["s4", "s1"]).estimate(fed, 90)
    np.testing.assert_allclose(few, whole[few.columns], rtol=1e-4)
    monkeypatch.setattr(estimation, "_PIECE_CELLS", 500)
    pd.testing.assert_frame_equal(model.estimate(fed, 90), whole, rtol=1e-4)


def test_days_follow_the_local_clock_and_missing_codes_are_gaps(city):
    local = city.tz_localize("UTC").tz_convert("Europe/Berlin")
    model, fed = surveyed(local, missing=-1), local[SENSORS][23:-1].copy()
    fed.iloc[100, 0] = -1
    days = model.estimate(fed.tz_convert("UTC"), totals="day")
    assert days["s1"]["2024-03-31"] == local["s1"]["2024-03-31":"2024-03-31"].sum()
    assert model.estimate(fed).iloc[100, 0] > 0


@pytest.mark.parametrize("flags", [[], ["--level=90"], ["--totals=week", "--level=80"]])
@pytest.mark.parametrize("out", [None, "past.csv", "past.parquet"])
def test_the_command_writes_what_the_method_gives(flags, out, city, tmp_path, monkeypatch, capsys):
    frame = city[: SURVEY + 168].rename(columns={"s3": "=a,b"}).tz_localize("+01:00")
    model = surveyed(frame)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(estimation, "_PIECE_CELLS", 2000)
    model.save("m.vip")
    frame[SENSORS].to_csv("record.csv")
    assert (
        main(["estimate", "m.vip", "record.csv", *flags, *([f"--out={out}"] if out else [])]) == 0
    )
    if out == "past.parquet":
        table = pd.read_parquet(out)
    else:
        table = pd.read_csv(out or io.StringIO(capsys.readouterr().out), index_col="time")
    options = dict(flag[2:].split("=") for flag in flags)
    level = float(options["level"]) if flags else None
    expected = model.estimate(frame[SENSORS], level, totals=options.get("totals"))
    names = list(table.pop("id")[:7] if flags else table.columns)
    assert names[3] == ("=a,b" if out == "past.parquet" else "'=a,b")
    expected = expected.stack().droplevel(1) if flags else expected
    assert list(pd.to_datetime(table.index)) == list(expected.index)
    np.testing.assert_allclose(table, expected, rtol=1e-6)


def test_it_needs_no_pytorch(model, later, tmp_path):
    model.save(tmp_path / "m.vip")
    later[SENSORS].to_csv(tmp_path / "r.csv")
    code = "import sys; sys.modules['torch'] = None; from vipfast.cli import main; sys.exit(main())"
    result = run_python(code, "estimate", tmp_path / "m.vip", tmp_path / "r.csv", "--level=90")
    assert result.stdout.startswith("time,id,estimate,lower,upper\n2024-01-29 00:00:00,s0,")


def test_refusals(model, later):
    for arguments, keywords, message in [
        ([later[["s0", "s4"]]], {}, "no column for the sensors 's1', 's2'"),
        ([later.to_numpy()], {}, "expected a DataFrame"),
        ([vipfast.read(later[::2])], {}, "a step of 2h"),
        ([later, 100], {}, "such as 90"),
        ([later], {"totals": "decade"}, "not by 'decade'"),
        ([later], {"per_day": True}, "needs totals"),
        ([later.assign(s0=np.nan, s1=np.nan, s2=np.nan)], {}, "no sound reading"),
    ]:
        with pytest.raises(VipfastError, match=message):
            model.estimate(*arguments, **keywords)
