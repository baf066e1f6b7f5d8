import numpy as np
import pandas as pd
import pytest

from vipfast.baked.calendar import Calendar, wall_seconds
from vipfast.statistics import profile as profiles
from vipfast.statistics.profile import ProfileFitter

TIMES = pd.date_range("2024-01-01", periods=24 * 35, freq="1h")
TRAIN_END = 24 * 28


def profile_of(values):
    fitter = ProfileFitter(np.float32(values), wall_seconds(TIMES), Calendar(3600), TRAIN_END, 8)
    profile, seasonal_values = fitter.fit_for_training()
    return profile.level + profile.spread * seasonal_values


def test_a_weekly_pattern_is_recovered():
    pattern = 50 + 20 * np.sin(TIMES.hour.to_numpy() / 24 * 2 * np.pi) * (TIMES.day_of_week < 5)
    values = pattern[:, None] * [1, 3]
    np.testing.assert_allclose(profile_of(values), values, rtol=0.02)


def test_a_training_rows_profile_leaves_its_own_day_out():
    noise = np.random.default_rng(0).normal(size=(len(TIMES), 300))
    fitted = profile_of(noise)[:TRAIN_END]
    # A profile that had seen the noise would follow it.
    centred = (fitted - fitted.mean(0)).ravel()
    assert np.corrcoef(centred, noise[:TRAIN_END].ravel())[0, 1] < 0.01


def test_an_outlying_day_barely_moves_the_profile():
    values = np.random.default_rng(0).normal(50, 1, (len(TIMES), 2))
    values[24 * 20 : 24 * 21] += 280  # would lift a mean by 10
    assert abs(profile_of(values)[TRAIN_END:].mean() - 50) < 1


@pytest.mark.parametrize(("drift", "later_days", "days"), [(0, 7, 42), (1, 7, 21), (1, 6, 42)])
def test_only_a_later_week_can_shorten_the_half_life(drift, later_days, days):
    times = TIMES[: TRAIN_END + 24 * later_days]
    values = np.random.default_rng(0).normal(50, 1, (len(times), 20))
    values += drift * np.arange(len(times))[:, None] / 24
    fitter = ProfileFitter(np.float32(values), wall_seconds(times), Calendar(3600), TRAIN_END, 8)
    fitter.choose_half_life()
    assert fitter.with_all_rows().smoothing.half_life == days * 86_400


def test_the_profile_follows_a_drift():
    times, cut = pd.date_range("2024-01-01", periods=24 * 175, freq="h"), 24 * 168
    days = np.arange(len(times), dtype=np.float32)[:, None] / 24 + np.zeros(2, np.float32)
    profile, _ = ProfileFitter(
        days, wall_seconds(times), Calendar(3600), cut, 64
    ).fit_for_training()
    assert profile.at(np.arange(168)).mean() > 84 + 30  # 84 is the training rows' mean


@pytest.mark.parametrize(
    ("patterns", "later_days", "rank"), [(3, 7, 8), (12, 7, 16), (60, 7, 64), (3, 6, 64)]
)
def test_a_large_network_gets_the_rank_that_a_whole_week_asks_for(
    monkeypatch, patterns, later_days, rank
):
    monkeypatch.setattr(profiles, "_BASIS_LOCATIONS", 199)
    rng = np.random.default_rng(0)
    week = rng.normal(size=(168, patterns)) @ rng.normal(size=(patterns, 200))
    values = np.float32(np.tile(week, (5, 1)) + rng.normal(size=(len(TIMES), 200)))
    rows = TRAIN_END + 24 * later_days
    fitter = ProfileFitter(values[:rows], wall_seconds(TIMES[:rows]), Calendar(3600), TRAIN_END, 64)
    assert fitter.with_all_rows().fit_for_training()[0].weights.shape == (200, rank)
