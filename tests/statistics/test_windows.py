"""The split of a survey's rows, and samples of windows that stand for all of them."""

import json
import re

import numpy as np
import pytest
from helpers import QUICK, frame_of, quick_fit, seasons
from hypothesis import given
from hypothesis import strategies as st

import vipfast
from vipfast.cli import main
from vipfast.statistics.windows import split_rows, spread_out


@given(days=st.integers(1, 400), most=st.integers(1, 600), per_day=st.sampled_from([24, 96, 288]))
def test_a_sample_is_even_over_the_hours_and_reaches_every_weekday(days, most, per_day):
    ends = np.arange(days * per_day)
    sample = spread_out(ends, ends * (86400 // per_day), most)
    assert len(sample) == min(most, len(ends))
    assert (np.diff(sample) > 0).all()
    assert np.ptp(np.bincount(sample % per_day * 24 // per_day, minlength=24)) <= 1
    if most >= 100:
        assert len(set(sample // per_day % 7)) == min(days, 7)


@pytest.fixture(scope="module")
def restless_at_odd_hours():
    """Twice as many validation windows as a round's error and the intervals take."""
    deviations = np.resize([1, 9], 10_200)[:, None]
    noise = np.random.default_rng(0).normal(size=(10_200, 16))
    data = vipfast.read(frame_of(500 + deviations * noise, freq="1h"))
    return data, quick_fit(
        data, 1, QUICK | {"most_steps": 30, "refresh_profile": False}, history=1, horizon=1
    )


@pytest.mark.seeds
def test_validation_sees_every_hour(restless_at_odd_hours, tmp_path, capsys):
    data, model = restless_at_odd_hours
    model.save(tmp_path / "m.vip")
    main(["inspect", str(tmp_path / "m.vip"), "--json"])
    error = json.loads(capsys.readouterr().out)["validation_mae"]
    assert error == pytest.approx(model.evaluate(data, "validation")["mae"], rel=0.05)


@pytest.mark.seeds
def test_intervals_see_every_hour(restless_at_odd_hours):
    data, model = restless_at_odd_hours
    assert model.evaluate(data)["coverage"] == pytest.approx(90, abs=2.5)


@given(rows=st.integers(1, 3000), horizon=st.integers(1, 400), test=st.sampled_from([0, 0.2]))
def test_a_split_holds_a_window_in_each_part_or_says_how_many_rows_would(rows, horizon, test):
    shares = (0.8 - test, 0.2, test)
    try:
        split = split_rows(rows, shares, 12, horizon)
    except vipfast.VipfastError as error:
        rows = int(re.search(r"at least (\d+)", str(error))[1])
        split = split_rows(rows, shares, 12, horizon)
    assert split.validation_end == round(rows * (1 - test))
    assert split.train_end >= 12 + horizon
    assert split.validation_end - split.train_end >= horizon


@pytest.mark.seeds
def test_four_weeks_teach_a_week_ahead():
    city = seasons(6, [900, 500, 700, 400], swing=0)
    model = quick_fit(vipfast.read(city[:672]), 2, horizon=168)
    truth = city[700:868]
    assert (model.predict(city[:700]) - truth).abs().mean(axis=None) < 0.15 * truth.mean(axis=None)
