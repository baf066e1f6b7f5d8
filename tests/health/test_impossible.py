import json

import numpy as np
import pytest
from helpers import frame_of, quick_fit, same_arrays
from hypothesis import given
from hypothesis import strategies as st

import vipfast
from vipfast.baked.calendar import Calendar
from vipfast.cli import main
from vipfast.health.impossible import WILD_GAP, past_bounds, wild_cells
from vipfast.health.survey import survey_faults


def counts(seed=0):
    day = 60 + 50 * np.sin(np.arange(672) / 24 * 2 * np.pi)
    return np.random.default_rng(seed).poisson(day[:, None] * [1, 2, 3, 0.1]).astype(np.float32)


def found(values):
    faults = wild_cells(np.float32(values), WILD_GAP)
    return sorted((row, fault.column) for fault in faults for row in fault.rows.tolist())


@given(
    cells=st.dictionaries(
        st.tuples(st.integers(0, 671), st.integers(0, 3)),
        st.sampled_from([65535, -99999, 2**31 - 1, 3e38]),
        max_size=12,
    ),
    unit=st.sampled_from([1e-6, 1]),
)
def test_every_wild_cell_is_found_and_no_other(cells, unit):
    values = counts()
    values[::7, 1] = np.nan
    for place, value in cells.items():
        values[place] = value
    assert found(values * unit) == sorted(cells)


def test_a_day_stuck_at_a_code_is_wild():
    values = counts()
    values[48:72, 2] = 9999
    assert found(values) == [(row, 2) for row in range(48, 72)]


@pytest.mark.parametrize("share", [0.001, 0.08, 0.6])
@pytest.mark.parametrize(("code", "offset"), [(-1, 0), (-999, 0), (9999, 0), (-999, -80.5)])
def test_codes_leave_the_readings_of_a_gap_however_many_they_are(code, offset, share):
    gap = counts() + offset
    gap[np.random.default_rng(1).random(gap.shape) < share] = np.nan
    spoiled = np.nan_to_num(gap, nan=code)
    survey_faults(spoiled, 3600 * np.arange(len(gap)), Calendar(3600))
    np.testing.assert_array_equal(spoiled, gap)


def test_a_frost_keeps_its_minus_1():
    degrees = (counts() / 20).round() - 4
    assert (degrees == -1).any()
    assert past_bounds(degrees, None, np.inf) == []


def test_real_peaks_stay():
    event, rain = counts(), np.zeros((672, 4))
    event[100:103, 0] = 2400, 3000, 2200  # over twenty times the usual peak
    event[300, 3] = 200  # so too, at a quiet site
    rain[::25] = np.random.default_rng(0).exponential(2, (27, 4))
    heavy_tails = np.random.default_rng(0).lognormal(0, 1, (5000, 50))
    for values in (event, rain, heavy_tails, np.ones((9, 2)), np.full((9, 2), np.nan), [[1, 2]]):
        assert found(values) == []


@pytest.mark.parametrize("name", ["madrid_no2", "muenster_bikes", "dublin_footfall"])
def test_published_data_keeps_every_reading(name, real_data, recwarn):
    assert found(vipfast.read(real_data / "field" / f"{name}.csv").values) == []


@pytest.mark.parametrize("row", [100, 450], ids=["training", "validation"])
@pytest.mark.parametrize("wild", [2**31, -99999, -1, -7])
def test_a_wild_cell_is_named_and_gives_the_model_of_a_gap(row, wild):
    spoiled, gap = counts(), counts()
    spoiled[row, 1], gap[row, 1] = wild, np.nan
    spoiled, gap = (
        vipfast.Readings(x, frame_of(x, freq="1h").index, list("abcd"), 3600)
        for x in (spoiled, gap)
    )
    with pytest.warns(vipfast.VipfastWarning, match=f"'b' .* {wild}, at {gap.times[row]:%F %R}"):
        model = quick_fit(spoiled, 1)
    assert same_arrays(model, quick_fit(gap, 1))
    assert model._model.config.lowest == 0
    with pytest.warns(vipfast.VipfastWarning, match="left out as faulty: 'b'"):
        assert model.evaluate(spoiled, "all") == model.evaluate(gap, "all")


def test_inspect_names_the_cell(tmp_path, capsys):
    values = counts()
    values[30, 2] = 65535
    frame_of(values, freq="1h").to_csv(tmp_path / "s.csv")
    assert main(["inspect", str(tmp_path / "s.csv")]) == 0
    assert "'s2' gave an impossible value, such as 65535, at 2024-01-02 06:00" in " ".join(
        capsys.readouterr().out.split()
    )
    assert main(["inspect", str(tmp_path / "s.csv"), "--json"]) == 0
    cells = json.loads(capsys.readouterr().out)["wild_cells"]
    assert cells == [{"time": "2024-01-02T06:00:00", "id": "s2", "value": 65535}]
