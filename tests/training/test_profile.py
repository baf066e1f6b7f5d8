import numpy as np
import pandas as pd

from vipfast.data.calendar import wall_seconds
from vipfast.training.profile import fit_profile

TIMES = pd.date_range("2024-01-01", periods=24 * 35, freq="1h")
TRAIN_END = 24 * 28


def profile_of(values):
    profile, shape = fit_profile(np.float32(values), wall_seconds(TIMES), 3600, TRAIN_END, 8)
    return profile.level + profile.spread * shape


def test_a_weekly_pattern_is_recovered():
    pattern = 50 + 20 * np.sin(TIMES.hour.to_numpy() / 24 * 2 * np.pi) * (TIMES.day_of_week < 5)
    values = pattern[:, None] * [1, 3]
    np.testing.assert_allclose(profile_of(values), values, rtol=0.02)


def test_a_training_rows_profile_leaves_its_own_day_out():
    values = np.random.default_rng(0).normal(50, 1, (len(TIMES), 2))
    values[24 * 9 + 12] += 5000
    fitted = profile_of(values)
    assert abs(fitted[24 * 9 + 12, 0] - 50) < 2
    assert fitted[24 * 16 + 12, 0] > 55
