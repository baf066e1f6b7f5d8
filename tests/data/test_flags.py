"""Columns that mark readings, cells that are no numbers, and how the reader speaks of them."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import vipfast
from vipfast import VipfastError
from vipfast.errors import collecting_warnings

pytestmark = pytest.mark.filterwarnings("ignore::vipfast.VipfastWarning")
TIMES = pd.date_range("2025-02-03", periods=48, freq="h", name="time")
WIDE = pd.DataFrame(np.random.default_rng(0).poisson(80, (48, 2)), TIMES, ["North", "South"])
LONG = WIDE.melt(ignore_index=False, var_name="site", value_name="no2")
IS_BAD = np.arange(len(LONG)) % 7 == 3
SOUND = WIDE.mask(IS_BAD.reshape(2, -1).T)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("valid", 1, 0),
        ("is_valid", True, False),
        ("Validity", 2, -1),
        ("validité", 1.0, -1.0),
        ("gültig", "ja", "nein"),
        ("valid", "Y", "N"),
        ("no2_valid", "t", "f"),
        ("invalid", 0, 1),
        ("is_error", "", "yes"),
        ("status", "ok", "Invalid"),
        ("qc", "A", "rejected"),
    ],
)
def test_rows_marked_invalid_are_missing(name, good, bad, read):
    table = LONG.assign(**{name: np.where(IS_BAD, bad, good)})
    for data in (read(table.to_csv()), vipfast.read(table)):
        np.testing.assert_array_equal(data.values, SOUND)
    np.testing.assert_array_equal(read(table.to_csv(), roles={name: "detail"}).values, WIDE)
    junk = table.assign(no2=LONG["no2"].astype(str).mask(IS_BAD, "E42"))
    np.testing.assert_array_equal(read(junk.to_csv()).values, SOUND)


@pytest.mark.parametrize("names", [("North valid", "South valid"), ("Validity", "Validity")])
def test_a_wide_table_s_flag_marks_its_own_column(names, read):
    marks = SOUND.notna().astype(int).set_axis(names, axis=1)
    table = pd.concat([WIDE, marks], axis=1).iloc[:, [0, 2, 1, 3]]
    np.testing.assert_array_equal(read(table.to_csv()).values, SOUND)


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("flag", 0, 1), ("qc", "", "X"), ("error", 0, 3)]
)
def test_marks_that_could_mean_either_are_asked_about(name, good, bad, read):
    text = LONG.assign(**{name: np.where(IS_BAD, bad, good)}).to_csv()
    with pytest.raises(VipfastError, match=f"--role {name}=detail.*--where {name}={good}$"):
        read(text)
    np.testing.assert_array_equal(read(text, where={name: good}).values, SOUND)


@pytest.mark.parametrize(
    "header",
    [
        "time,North,Dekning,South,Dekning",
        "time,North,Dekning,South,Dekning.1",
        "time,North,Grade,South,Grade",
        "time,North,North coverage (%),South,South coverage (%)",
        "Station,North,,South,\ntime,Flow,Qualität,Flow,Qualität",
        ",North,North,South,South\ntime,Value,Data capture,Value,Data capture",
    ],
)
def test_a_quality_under_each_station_is_refused_with_the_way_on(header, read):
    rows = WIDE.assign(a=100 - WIDE["North"] % 9, b=100 - WIDE["South"] % 7).iloc[:, [0, 2, 1, 3]]
    text = f"{header}\n{rows.to_csv(header=False)}"
    with pytest.raises(VipfastError, match="--drop") as caught:
        read(text)
    data = read(text, drop=shlex.split(re.search("--drop (.*)", str(caught.value))[1]))
    assert [name.split()[0] for name in data.ids] == ["North", "South"]
    np.testing.assert_array_equal(data.values, WIDE)


@pytest.mark.parametrize(("cell", "advice"), [("<0.5", "half that limit"), ("> 900", "write that")])
@pytest.mark.parametrize("rows", [np.s_[5:6], np.s_[:40]])
def test_a_reading_beyond_a_limit_is_not_to_be_called_missing(cell, advice, rows, read):
    table = WIDE.astype(str)
    table.iloc[rows, 0] = cell
    with pytest.raises(VipfastError, match=advice) as caught:
        read(table.to_csv())
    assert "--missing" not in str(caught.value)


def test_warnings_come_once_for_each_kind(tmp_path):
    for number in range(12):
        pair = pd.DataFrame(
            np.random.default_rng(number).poisson(50, (48, 2)), TIMES, ["in", "out"]
        )
        pair = pair.assign(both=pair.sum(axis=1)).add_prefix(f"Straße {number} ")
        text = "Counts\n" + pair.assign(note="checked").to_csv()
        (tmp_path / f"{number}.csv").write_bytes(text.encode("cp1252"))
    with collecting_warnings() as said:
        data = vipfast.read(sorted(tmp_path.iterdir()))
    assert (len(data._sums), len(said), said) == (12, 4, data.notes.repairs)
    assert "and 7 more" in said[-1]


@pytest.mark.parametrize(
    "odd", ["Mill\xa0Road", "Mill\u202fRoad", "Mill Ro\u200bad", "\ufeffMill Road"]
)
def test_an_unseen_character_makes_no_other_location(odd, read):
    table = LONG.replace({"North": "Mill Road"})
    table.iloc[3, 0] = odd
    assert read(table.to_csv()).ids == ["Mill Road", "South"]


@pytest.mark.parametrize(
    "names",
    [("X_Lon", "Y_Lat"), ("StationLongitude", "StationLatitude"), ("Long (WGS84)", "Lat (WGS84)")],
)
def test_coordinates_under_longer_names(names):
    places = pd.DataFrame([["North", "a", 4.3, 50.9], ["South", "b", 4.4, 50.8]])
    coords = vipfast.read(WIDE, coords=places.set_axis(["id", "Long name", *names], axis=1)).coords
    assert coords.tolist() == [[50.9, 4.3], [50.8, 4.4]]
