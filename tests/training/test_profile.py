import numpy as np
import pandas as pd

from vipfast.data.time.clock import wall_seconds
from vipfast.training.profile import ProfileFitter

TIMES = pd.date_range("2024-01-01", periods=24 * 35, freq="1h")
TRAIN_END = 24 * 28


def profile_of(values):
    fitter = ProfileFitter(np.float32(values), wall_seconds(TIMES), 3600, TRAIN_END, 8)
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


def test_the_profile_follows_a_drift():
    values = np.arange(len(TIMES))[:, None] / 24 + np.zeros(2)
    assert profile_of(values)[TRAIN_END:].mean() > 14 + 3  # 14 is the training rows' mean
