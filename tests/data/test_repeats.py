"""Readings that share a time and a location, and files that share a header."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vipfast
from vipfast import VipfastError

pytestmark = pytest.mark.filterwarnings("ignore::vipfast.VipfastWarning")
TIMES = pd.date_range("2025-10-23", periods=5 * 96, freq="15min", name="time")
SITES = ["Mill Road", "Quay", "High Street", "Park", "Dock"]
WIDE = pd.DataFrame(np.random.default_rng(0).poisson(80.0, (len(TIMES), 5)), TIMES, SITES) * 1.0


def as_long(frame):
    return frame.melt(ignore_index=False, var_name="site", value_name="count")


def assert_is(data, expected):
    assert (data.ids, list(data.times)) == (list(expected), list(expected.index))
    np.testing.assert_allclose(data.values, expected, rtol=1e-6)


def saved(folder, **frames):
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv")
    return [folder / f"{name}.csv" for name in frames]


@pytest.mark.parametrize("layout", [lambda frame: frame, as_long], ids=["wide", "long"])
def test_equal_repeats_count_once_and_others_need_the_option(layout):
    data = vipfast.read(layout(pd.concat([WIDE, WIDE[:300]])))
    assert_is(data, WIDE)
    assert data.notes.repairs == []
    lanes = layout(pd.concat([WIDE, 3 * WIDE]))
    with pytest.raises(VipfastError, match="--repeats sum"):
        vipfast.read(lanes)
    for repeats, times in (("sum", 4), ("mean", 2), ("last", 3)):
        assert_is(vipfast.read(lanes, repeats=repeats), times * WIDE)
    assert_is(vipfast.read(layout(pd.concat([WIDE, WIDE])), repeats="sum"), 2 * WIDE)


@given(cells=st.lists(st.tuples(st.integers(0, 5), st.sampled_from("ab"), st.integers(1, 3))))
def test_repeats_are_combined_as_pandas_would(cells):
    cells = [(row, site, 2) for row in range(6) for site in "ab"] + cells
    table = pd.DataFrame(
        [(TIMES[row], *rest) for row, *rest in cells], columns=["time", "id", "value"]
    )
    by_cell = table.groupby(["time", "id"])["value"]
    for repeats in ("mean", "last"):
        assert_is(vipfast.read(table, repeats=repeats), by_cell.agg(repeats).unstack())
    if by_cell.nunique().max() > 1:
        with pytest.raises(VipfastError, match="--repeats"):
            vipfast.read(table)


def test_a_longer_step_needs_to_be_told_how():
    for frame in (WIDE, 0 * WIDE + 5):
        with pytest.raises(VipfastError, match="--repeats sum for counts"):
            vipfast.read(frame, freq="1h")
        for repeats in ("sum", "mean", "last"):
            expected = frame.resample("1h").agg(repeats)
            assert_is(vipfast.read(frame[::-1], freq="1h", repeats=repeats), expected)


@pytest.mark.parametrize("wrong", [SITES[:1], SITES[:3], SITES])
def test_a_later_export_corrects_an_earlier_one(wrong, tmp_path):
    early = WIDE[:300].copy()
    early.loc[TIMES[200] :, wrong] = 0
    early.iloc[250, 4] = 7
    late = WIDE[200:].copy()
    late.iloc[50, 4] = np.nan  # which corrects nothing
    paths = saved(tmp_path, first=early, second=late)
    with pytest.raises(VipfastError, match="--repeats last"):
        vipfast.read(paths)
    expected = WIDE.copy()
    expected.iloc[250, 4] = 7
    assert_is(vipfast.read(paths, repeats="last"), expected)


@pytest.mark.parametrize(
    ("hour", "reads"),
    [("2025-10-26 02:00", True), ("2025-10-26 01:00", True), ("2025-10-24 14:00", False)],
)
def test_only_the_hour_that_clocks_double_reads_without_the_option(hour, reads):
    again = 3 * WIDE[hour:][:4]
    doubled = pd.concat([WIDE, again]).sort_index(kind="stable")
    if reads:
        assert_is(vipfast.read(doubled), doubled.groupby("time").mean())
    else:
        with pytest.raises(VipfastError, match="--repeats"):
            vipfast.read(doubled)


def road_report(site):
    """As road agencies give them: columns that agree between roads, beside the readings."""
    kinds = {"Kind of day": 3 + 2 * TIMES.day_of_week, "Samples": 15}
    return pd.DataFrame({**kinds, "Vehicles": WIDE[site], "Lorries": WIDE[site] // 9}, TIMES)


@pytest.mark.parametrize("more", [{}, {"repeats": "mean"}, {"repeats": "sum", "freq": "1h"}])
def test_a_file_for_each_road(more, tmp_path):
    paths = saved(tmp_path, **{site: road_report(site) for site in SITES[:3]})
    with pytest.raises(VipfastError, match="--value"):
        vipfast.read(paths, **more)
    expected = WIDE[SITES[:3]].resample(more.get("freq", "15min")).sum()
    assert_is(vipfast.read(paths, value="Vehicles", **more), expected)
    both = vipfast.read(paths[:1], value=["Vehicles", "Lorries"])
    assert both.ids == ["Mill Road/Vehicles", "Mill Road/Lorries"]


def test_files_of_other_times_are_joined_only_if_they_name_one_place(tmp_path):
    first, second = (WIDE["Quay"][rows].rename("count") for rows in (np.s_[:96], np.s_[96:]))
    joined = vipfast.read(saved(tmp_path, quay_2025_10=first, quay_2025_nov=second))
    assert_is(joined, WIDE[["Quay"]].set_axis(["count"], axis=1))
    assert_is(vipfast.read(saved(tmp_path, early=WIDE[:96], late=WIDE[96:])), WIDE)
    for names in (("site1", "site2"), ("market", "junction")):
        with pytest.raises(VipfastError, match="--value"):
            vipfast.read(saved(tmp_path, **dict(zip(names, (first, second), strict=True))))


@pytest.mark.parametrize("empty", ["", "time,Mill Road\n", "time,site,count\n\n,,\n"])
def test_a_file_without_rows_is_skipped_unless_all_are_so(empty, read):
    data = read(empty, WIDE.to_csv(), empty)
    assert_is(data, WIDE)
    assert ["0.csv" in note and "2.csv" in note for note in data.notes.repairs] == [True]
    with pytest.raises(VipfastError, match=r"empty|no rows"):
        read(empty, empty)


@pytest.mark.parametrize("by_flag", [False, True])
def test_a_correction_may_withdraw_a_reading(by_flag):
    early = as_long(WIDE).assign(valid=1)
    late = early[:9].assign(**{"valid": 0} if by_flag else {"count": -999})
    expected = WIDE.copy()
    expected.iloc[:9, 0] = np.nan
    assert_is(vipfast.read(pd.concat([early, late]), repeats="last", missing=-999), expected)


def test_one_changed_cell_does_not_turn_resent_rows_into_lanes():
    again, expected = WIDE.copy(), WIDE.resample("h").sum()
    again.iloc[5, 1], expected.iloc[1, 1] = 1, np.nan
    assert_is(vipfast.read(pd.concat([WIDE, again]), freq="1h", repeats="sum"), expected)
