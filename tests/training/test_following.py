"""A model in service: other levels than the survey's, faulty sensors, and its intervals then."""

import numpy as np
import pytest
from helpers import QUICK, frame_of, quick_fit

import vipfast

SIZES = np.array([1, 2, 3, 1, 2, 3, 1, 2])
NOON = 24 * 23 + 13  # rows up to a test day's noon


def usual(rows):
    return (60 - 50 * np.cos(np.arange(rows) / 24 * 2 * np.pi))[:, None] * SIZES


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    levels = np.exp(0.1 * rng.normal(size=28)).repeat(24)[:, None]
    return frame_of(rng.poisson(usual(672) * levels), freq="1h")


@pytest.fixture(scope="module")
def model(counts):
    return quick_fit(vipfast.read(counts), ["s0", "s1", "s2"], {"sensor_rate": 0.5})


def widths(model, recent):
    result = model.predict(recent, level=90)
    return (result["upper"] - result["lower"]).to_numpy()


def afternoons(model, counts):
    """Each location's forecasts, summed over the afternoons of the five test days."""
    return sum(model.predict(counts[: NOON + 24 * day]).to_numpy()[:6].sum(0) for day in range(5))


@pytest.mark.seeds
@pytest.mark.parametrize("factor", [0.5, 1.5])
def test_the_defaults_follow_the_networks_level(model, counts, factor):
    # Over 8 seeds it misses by at most 0.07, and by 0.2 or more without shifts.
    ratio = afternoons(model, counts * factor).sum() / afternoons(model, counts).sum()
    assert ratio == pytest.approx(factor, abs=0.12)


@pytest.mark.seeds
@pytest.mark.filterwarnings("ignore:the sensors .* seem stuck")
def test_shifts_teach_every_location_to_follow_the_sensors_down_to_a_closure(counts):
    # So short a survey shows the defaults few closures. Over 8 seeds this misses by at most 0.09.
    settings = {"sensor_rate": 0.5, "shift_rate": 0.9, "sensor_shift_rate": 0}
    settings["statistical_share"] = 0  # so that the shifts alone teach it
    model = quick_fit(vipfast.read(counts), ["s0", "s1", "s2"], settings)
    for factor in (0, 0.5, 1.5):
        ratios = afternoons(model, counts * factor) / afternoons(model, counts)
        np.testing.assert_allclose(ratios, factor, atol=0.12)


@pytest.mark.seeds
def test_one_sensor_is_followed_at_its_own_location_and_not_by_the_network(model, counts):
    recent = counts[:NOON].assign(s1=counts["s1"] * 0.4)
    change = (model.predict(recent) / model.predict(counts[:NOON])).iloc[0]
    assert change["s1"] == pytest.approx(0.4, abs=0.15)
    assert change[3:].min() > 0.85  # their mean would give 0.8


@pytest.mark.seeds
def test_intervals_widen_with_the_level(model, counts):
    result = widths(model, counts[:NOON])
    assert (result[0] > 2 * result[-1]).all()  # 13:00 against midnight
    assert (widths(model, counts[:NOON] * 2) > 1.3 * result).all()


@pytest.mark.seeds
def test_intervals_widen_with_an_unusual_window(model, counts):
    jumpy = counts[:NOON] * np.resize([0.5, 1.5], NOON)[:, None]
    assert widths(model, jumpy)[:, 3:].mean() > 1.1 * widths(model, counts[:NOON])[:, 3:].mean()


@pytest.mark.seeds
@pytest.mark.filterwarnings("ignore:no reading in the last")
def test_intervals_widen_as_sensors_go_down(model, counts):
    names = [[], ["s0", "s1"], ["s0", "s1", "s2"]]
    recents = (counts[:NOON].assign(**dict.fromkeys(down, np.nan)) for down in names)
    # As shares of the forecast, which itself falls back on the usual day.
    none, most, every = (widths(model, x).mean() / np.mean(model.predict(x)) for x in recents)
    assert 1.1 * none < 1.05 * most < every


@pytest.mark.seeds
@pytest.mark.parametrize("shift", [0, -3], ids=["counts", "signed"])
def test_only_a_survey_with_a_negative_reading_gives_a_negative_forecast(shift, tmp_path):
    sparse = frame_of(np.random.default_rng(0).poisson(usual(672) / 150) + shift, freq="1h")
    quick_fit(vipfast.read(sparse), 2).save(tmp_path / "m.vip")
    vipfast.load(tmp_path / "m.vip").export(tmp_path / "m.onnx")
    values = np.random.default_rng(0).normal(shift, 3, (24, 12, 2))
    for name, backend in [*(("m.vip", b) for b in ("native", "torch", "onnx")), ("m.onnx", "onnx")]:
        least = vipfast.load(tmp_path / name, backend).run(values, sparse.index[:24]).min()
        assert least < 0 if shift else least == 0


@pytest.mark.seeds
def test_readings_far_from_zero_are_not_shifted_about_it():
    pressure = 1013 + usual(672) / 30 + 0.3 * np.random.default_rng(0).normal(size=(672, 8))
    data = vipfast.read(frame_of(pressure, freq="1h"))
    scores = quick_fit(data, 2, QUICK | {"final_epochs": 8}).evaluate(data)
    assert scores["mae"] < 1.15 * scores["profile"]["mae"]


@pytest.mark.parametrize(("history", "tokens"), [(1, 1), (3, 2), (6, 2), (13, 3)])
def test_any_history_is_read_whole(history, tokens, counts):
    model = quick_fit(vipfast.read(counts), 2, history=history)
    assert model._model.config.tokens == tokens
    values = np.tile(counts[model.sensors][:history].to_numpy(), (history + 1, 1, 1))
    values[np.arange(history), np.arange(history)] += 10
    forecast = model.run(values, counts.index[[history - 1] * len(values)])
    unsensed = ~counts.columns.isin(model.sensors)
    assert (forecast[:-1] != forecast[-1])[:, :, unsensed].any(axis=(1, 2)).all()


@pytest.mark.seeds
def test_madrid_after_a_short_survey(real_data):
    data = vipfast.read(real_data / "field" / "madrid_no2.csv")
    survey = vipfast.read(data.to_frame()[: 28 * 24])
    scores = quick_fit(survey, "10%", {}, split=(0.8, 0.2, 0)).evaluate(data)
    assert scores["mae"] == pytest.approx(16, abs=0.8)
    assert 80 < scores["coverage"] < 96
