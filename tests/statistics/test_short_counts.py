"""Rotating surveys: a few permanent counters, and a week at every other location."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import commuters, quick_fit, selector_of

import vipfast
from vipfast import VipfastWarning
from vipfast.baked.calendar import Calendar, wall_seconds
from vipfast.baked.scale import Scale
from vipfast.cli import main
from vipfast.statistics.drift import Drift
from vipfast.statistics.profile import ProfileFitter

WEEK, PERMANENT = 168, ["s0", "s1", "s2"]
TIMES = pd.date_range("2024-01-01", periods=5 * WEEK, freq="h")
WEATHER = np.repeat([1.0, 0.6, 1.4, 1.0, 1.0], WEEK)[:, None]


def rotating(frame):
    """Location i is counted in week i mod 5. The last week is the validation rows."""
    survey = frame.copy()
    for index in range(len(PERMANENT), frame.shape[1]):
        survey.iloc[np.arange(len(frame)) // WEEK != index % 5, index] = np.nan
    return survey


def weeks_of(survey):
    seconds = wall_seconds(survey.index)
    fitter = ProfileFitter(survey.to_numpy(np.float32), seconds, Calendar(3600), 4 * WEEK, 64)
    profile, _ = fitter.fit_for_training()
    slots = Calendar(3600).slots(seconds[:WEEK])
    return profile.level + profile.spread * (profile.basis[slots] @ profile.weights.T)


@pytest.mark.parametrize("signed", [False, True])
def test_a_week_is_corrected_by_the_permanent_counters(signed):
    frame = commuters(TIMES, [900] * 8)
    frame = frame - 1000 + 500 * WEATHER if signed else frame * WEATHER
    levels = weeks_of(rotating(frame)).mean(0)
    assert np.ptp(levels) < 0.2 * np.ptp(rotating(frame).mean())


def test_counts_of_earlier_seasons_are_brought_to_the_anchors_level():
    times = pd.date_range("2024-01-01", periods=20 * WEEK, freq="h")
    survey = commuters(times, [900] * 8).mul(np.linspace(1.6, 0.7, len(times)), axis=0)
    for index in range(3, 8):
        survey.iloc[np.arange(len(times)) // WEEK != 4 * index - 11, index] = np.nan
    fitter = ProfileFitter(
        survey.to_numpy(np.float32), wall_seconds(times), Calendar(3600), 16 * WEEK, 64
    )
    levels = fitter.with_all_rows().fit_for_training()[0].at(np.arange(WEEK)).mean(0)
    np.testing.assert_allclose(levels[3:], levels[0], rtol=0.08)


def test_a_count_of_two_working_days_borrows_its_weekend_from_similar_sites():
    frame = commuters(TIMES, [900, 600, 300, 300, 700, 450])
    for name in ("s2", "s3", "s5"):  # schools, with a later peak and no weekend
        frame[name] = np.roll(frame[name], 5) * (TIMES.day_of_week < 5)
    survey = frame.copy()
    survey.iloc[48:, 4:] = np.nan
    saturday = weeks_of(survey)[5 * 24 : 6 * 24].max(0)
    assert saturday[4] == pytest.approx(0.9 * 700, rel=0.1)
    assert saturday[5] < 40


def test_links_rest_on_the_rows_that_both_have():
    rng = np.random.default_rng(0)
    swings = rng.normal(size=(len(TIMES) // 24 + 1, 2)).repeat(24, axis=0)[: len(TIMES)]
    values = 100 + 10 * swings[:, [0, 1, 0]] + rng.normal(size=(len(TIMES), 3))
    values[WEEK:, 1] = values[WEEK:, 0]  # twins, but only after the third was counted
    values[WEEK:, 2] = np.nan
    regression = selector_of(vipfast.read(pd.DataFrame(values, TIMES)), 2).regression
    links = regression.shortlist(torch.tensor([0, 1]))
    own = regression.recent[links.sources[2]][:, regression.target_rows < WEEK]
    weight = (len(regression.target_rows) / own.shape[1]) ** 0.5
    assert torch.allclose(links.gram[2], weight * own @ own.T + 0.05 * torch.eye(2), atol=1e-5)
    assert links.sources[2, links.coefficients()[2].argmax()] == 0


@pytest.mark.seeds
def test_every_week_of_the_survey_serves_alike():
    levels = [900] * 13
    survey = vipfast.read(rotating(commuters(TIMES, levels) * WEATHER))
    # Longer training costs the quiet week's locations coverage: see docs/intervals.md.
    model = quick_fit(
        survey, PERMANENT, {"final_epochs": 8, "sensor_rate": 0.5}, split=(0.8, 0.2, 0)
    )
    later = commuters(TIMES + pd.Timedelta(weeks=5), levels, seed=1)
    bands = [model.predict(later[end - 12 : end], level=90) for end in range(12, 400, 13)]
    band = pd.concat(bands)
    truth = later.loc[band.index]
    errors = (band["forecast"] - truth).abs().mean()
    assert errors[["s4", "s9"]].max() < 1.15 * errors[["s3", "s8"]].min()  # all in usual weeks
    assert errors.max() < 35  # a week at 0.6, taken as it is, would miss by over 100
    inside = (band["lower"] <= truth) & (truth <= band["upper"])
    assert inside.mean(axis=None) > 0.85
    covered = inside.drop(columns=PERMANENT).mean()
    assert covered.min() > 0.75
    assert covered.mean() > 0.85
    assert covered[["s3", "s4", "s5", "s8", "s9", "s10"]].min() > 0.85  # counted in usual weeks
    widths = (band["upper"] - band["lower"]).mean()
    assert widths[["s4", "s9"]].max() < 1.5 * widths[["s3", "s8"]].min()

    with pytest.warns(VipfastWarning, match="the training rows never measured 's4', 's9'"):
        quick_fit(
            survey, PERMANENT, {"refresh_profile": False, "final_epochs": 0.1}, split=(0.8, 0.2, 0)
        )


def test_a_survey_with_no_permanent_counter_and_a_lone_reading():
    survey = rotating(commuters(TIMES, [900] * 13)).iloc[:, 3:].assign(once=np.nan, idle=np.nan)
    survey.iloc[7, -2], survey.iloc[:30, -1] = 500, 0
    model = quick_fit(vipfast.read(survey), 2, split=(0.8, 0.2, 0))
    assert np.isfinite(model.predict(survey[-12:], level=90)).all(axis=None)


def test_inspect_shows_coverage_and_a_second_fit_keeps_the_sensors(tmp_path, capsys):
    survey = rotating(commuters(TIMES, [900] * 6))
    paths = {name: str(tmp_path / name) for name in ("old.csv", "new.csv", "model.vip")}
    survey[: 4 * WEEK].to_csv(paths["old.csv"])
    survey[4 * WEEK :].to_csv(paths["new.csv"])
    main(["inspect", paths["old.csv"], "--json"])
    coverage = json.loads(capsys.readouterr().out)["coverage"]
    assert [entry["percent"] for entry in coverage] == [100, 100, 100, 25, 0, 25]
    main(["inspect", paths["old.csv"]])
    assert "25.0%  2024-01-22 to 2024-01-28  s3" in capsys.readouterr().out

    quick_fit(vipfast.read(paths["old.csv"]), ["s2", " s1 "]).save(paths["model.vip"])
    options = [
        "--sensors-of",
        paths["model.vip"],
        "--out",
        paths["model.vip"],
        "--split",
        "0.8,0.2,0",
    ]
    assert not main(["fit", paths["old.csv"], paths["new.csv"], *options, "--set", "most_steps=32"])
    model = vipfast.load(paths["model.vip"])
    assert model.sensors == ["s1", "s2"]
    assert not model._model.training.survey.unmeasured


def test_a_short_count_is_corrected_by_the_anchor_that_shares_its_weather():
    rng = np.random.default_rng(0)
    weather = rng.normal(size=(60 * 14, 9)).repeat(12, axis=0).astype(np.float32)
    anchors = weather[:, :8] + weather[:, 8:]  # each region's, and what all share
    scale, site = Scale(False, np.full(8, 3, np.float32)), anchors[:, [3]]
    drift = Drift(
        anchors, 3600 * np.arange(len(anchors)), Calendar(3600), 0 * anchors[:WEEK], scale
    )
    by_the_network = site - anchors.mean(1, keepdims=True)
    assert drift.corrected(site, 0 * site, scale.at([3])).std() < 0.5 * by_the_network.std()
