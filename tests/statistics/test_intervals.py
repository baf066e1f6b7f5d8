import io

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, forecaster, frame_of, quick_fit, seasons

import vipfast
from vipfast.backends.random_model import random_model
from vipfast.cli import main
from vipfast.statistics import intervals

DEVIATIONS = np.array([1, 1, 5, 20])


@pytest.fixture(scope="module")
def noise():
    return vipfast.read(
        frame_of(500 + DEVIATIONS * np.random.default_rng(0).normal(size=(6000, 4)), freq="1h")
    )


@pytest.fixture(scope="module")
def model(noise):
    return quick_fit(noise, 1, QUICK | {"round_epochs": 0, "final_epochs": 2})


@pytest.mark.seeds
@pytest.mark.parametrize(("level", "z"), [(30, 0.385), (75, 1.150), (90, 1.645), (99, 2.576)])
def test_normal_noise_gets_each_locations_own_width_and_the_stated_coverage(model, noise, level, z):
    # Each window has widths of its own.
    results = [model.predict(noise.to_frame()[row : row + 12], level) for row in range(0, 360, 12)]
    half_width = pd.concat(result["upper"] - result["lower"] for result in results).mean() / 2
    assert half_width.to_numpy() == pytest.approx(z * DEVIATIONS, rel=0.15)
    assert model.evaluate(noise, level=level)["coverage"] == pytest.approx(level, abs=2.5)
    pd.testing.assert_frame_equal(model.predict(noise, level)["forecast"], model.predict(noise))


def test_taking_a_few_steps_at_a_time_changes_nothing(model, noise, monkeypatch):
    whole = model.predict(noise, 90)
    monkeypatch.setattr(intervals, "_CACHED_CELLS", 5 * len(DEVIATIONS))
    pd.testing.assert_frame_equal(model.predict(noise, 90), whole)


@pytest.mark.seeds
def test_a_sensed_random_walk_is_surer_of_its_next_step():
    steps = np.random.default_rng(0).normal(size=4000)
    walk = vipfast.read(frame_of(pd.Series(steps).ewm(alpha=0.05).mean().to_numpy()[:, None]))
    result = quick_fit(walk, 1, QUICK | {"final_epochs": 2}).predict(walk, level=90)
    width = (result["upper"] - result["lower"]).to_numpy()[:, 0]
    assert width[0] < 0.6 * width[-1]
    assert result["lower"].min(axis=None) < result["forecast"].min(axis=None)


def test_counts_get_no_negative_bound():
    counts = vipfast.read(frame_of(np.random.default_rng(0).exponential(size=(1500, 2))))
    assert quick_fit(counts, 1).predict(counts, level=99)["lower"].min(axis=None) == 0


def test_the_command_writes_a_long_table(model, noise, tmp_path, capsys):
    model.save(tmp_path / "m.vip")
    noise.to_frame().tail(20).to_csv(tmp_path / "r.csv")
    assert main(["predict", str(tmp_path / "m.vip"), str(tmp_path / "r.csv"), "--level", "90"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(table.columns) == ["time", "id", "forecast", "lower", "upper"]
    np.testing.assert_allclose(
        table["upper"], model.predict(noise, 90)["upper"].to_numpy().ravel(), rtol=1e-6
    )


def test_refusals(model, noise):
    for level in (0.9, 100, "high"):
        with pytest.raises(vipfast.VipfastError, match="such as 90"):
            model.predict(noise, level=level)
    untrained = forecaster(random_model("compact", 4))
    with pytest.raises(vipfast.VipfastError, match="no intervals"):
        untrained.predict(frame_of(np.ones((12, 4)), untrained.locations), level=90)


@pytest.mark.seeds
def test_skewed_errors_get_skewed_bounds_with_equal_tails():
    frame = frame_of(100 * np.random.default_rng(0).lognormal(0, 0.6, (3000, 4)), freq="1h")
    model = quick_fit(vipfast.read(frame), 1, QUICK | {"round_epochs": 0, "final_epochs": 2})
    band = pd.concat(model.predict(frame[end - 12 : end], 90) for end in range(2400, 2980, 12))
    truth = frame.loc[band.index]
    assert (truth < band["lower"]).mean(axis=None) == pytest.approx(0.05, abs=0.02)
    assert (truth > band["upper"]).mean(axis=None) == pytest.approx(0.05, abs=0.02)
    above, below = band["upper"] - band["forecast"], band["forecast"] - band["lower"]
    assert (above > 2 * below).all(axis=None)


@pytest.mark.seeds
def test_they_widen_with_the_time_since_a_location_was_counted():
    counts = seasons(4, [900, 500, 700, 400])
    model, recent = quick_fit(vipfast.read(counts), 1, split=(0.8, 0.2, 0)), counts.tail(12)
    soon, late = (model.predict(recent.shift(weeks, freq="7D"), 90) for weeks in (0, 104))
    late = late.set_axis(soon.index)
    growth = ((late["upper"] - late["lower"]) / (soon["upper"] - soon["lower"])).mean()
    assert growth.drop(model.sensors).min() > 1.1
    assert growth[model.sensors].item() < growth.drop(model.sensors).min()
    pd.testing.assert_frame_equal(late["forecast"], soon["forecast"])
