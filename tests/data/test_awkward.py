"""Clocks that change, long tables, real ambiguity, limits, and the agencies' own files."""

import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import vipfast
from vipfast import VipfastError
from vipfast.data import limits

pytestmark = pytest.mark.filterwarnings("ignore::vipfast.VipfastWarning")


def table(times, layout):
    return "time,a\n" + "".join(f"{time.strftime(layout)},{i}\n" for i, time in enumerate(times))


@pytest.mark.parametrize(
    "day", ["2024-03-30 20:00", "2024-10-26 20:00"], ids=["23 hours", "25 hours"]
)
def test_days_when_the_clocks_change(day, read):
    times = pd.date_range(day, periods=12, freq="1h", tz="Europe/Paris")
    for data in (
        read(table(times, "%Y-%m-%dT%H:%M%z")),
        read(table(times, "%Y-%m-%d %H:%M"), timezone="Europe/Paris"),
        read(table(times.tz_convert("UTC"), "%Y-%m-%dT%H:%MZ"), timezone="Europe/Paris"),
    ):
        assert (list(data.times), str(data.times.tz)) == (list(times), "Europe/Paris")
        assert data.values[:, 0].tolist() == list(range(12))
    without_zone = read(table(times, "%Y-%m-%d %H:%M"))
    assert (len(without_zone.times), len(without_zone.notes.repairs)) == (
        13 if "03" in day else 11,
        1,
    )


def test_daily_rows_keep_midnight_across_a_clock_change(read):
    days = pd.date_range("2024-03-28", periods=6, freq="D", tz="Europe/Paris")
    assert list(read(table(days, "%Y-%m-%dT%H:%M%z")).times) == list(days)


@pytest.mark.parametrize("mark", ".,")
def test_grouped_counts_are_told_from_fixed_decimals(mark, read):
    def column(cells):
        return "t;a;b\n" + "".join(f"2024-01-0{i + 1};{c};2{i}00\n" for i, c in enumerate(cells))

    counts = [c.replace(",", mark) for c in ("1,234", "987", "2,001", "3,500", "12,000")]
    assert read(column(counts)).values[:, 0].tolist() == [1234, 987, 2001, 3500, 12000]
    with pytest.raises(VipfastError, match="--decimal"):
        read(column([cell for cell in counts if mark in cell]))


def test_points_in_a_file_with_tabs(read):
    counts = "t\ta\tb\n2024-01-01\t987\t1.234\n2024-01-02\t1.050\t850\n2024-01-03\t1.310\t1.422\n"
    assert read(counts).values[:, 0].tolist() == [987, 1050, 1310]
    assert read("t\ta\n2024-01-01\t1.250\n2024-01-02\t2.500\n").values[:, 0].tolist() == [1.25, 2.5]


def test_no_night_rows(read):
    hours = pd.date_range("2024-01-01", periods=72, freq="1h")
    data = read(table(hours[(hours.hour >= 7) & (hours.hour < 19)], "%Y-%m-%d %H:%M"))
    assert (data.step_seconds, len(data.times), np.isfinite(data.values).sum()) == (3600, 60, 36)


def test_one_file_settles_the_date_order_for_another(read):
    data = read("t,a\n12/03/2024 23:00,1\n", "t,a\n13/03/2024 00:00,2\n")
    assert (str(data.times[0]), data.options.dayfirst) == ("2024-03-12 23:00:00", True)


def test_files_may_add_times_or_locations(read):
    data = read("t,a\n2024-01-01,1\n2024-01-02,2\n", "t,b,a\n2024-01-02,5,\n2024-01-03,6,3\n")
    assert data.ids == ["a", "b"]
    np.testing.assert_array_equal(data.values, [[1, np.nan], [2, 5], [3, 6]])


def test_repeats_are_averaged_after_codes_are_removed(read):
    text = "t,site,v\n2024-01-01,A,1\n2024-01-01,A,-1\n2024-01-01,A,4\n2024-01-02,A,7\n"
    data = read(text, missing=-1, repeats="mean")
    assert data.values.tolist() == [[2.5], [7]]
    assert "averaged" in data.notes.repairs[0]


@pytest.mark.parametrize("column", ["parameter", "gas"])
def test_mixed_quantities_are_never_averaged(column, read):
    rows = [
        f"2024-01-0{d},{s},{g},{d * len(g)}\n"
        for d in (1, 2, 3)
        for s in "AB"
        for g in ("no2", "pm10")
    ]
    text = f"t,site,{column},value\n" + "".join(rows)
    with pytest.raises(VipfastError, match=f"--where '{column}=no2'"):
        read(text)
    assert read(text, where={column: "pm10"}).values[:, 0].tolist() == [4, 8, 12]


@pytest.mark.parametrize(
    ("text", "message", "settled_by", "first"),
    [
        ("t;a\n2024-01-01;1,234\n2024-01-02;2,345\n", "--decimal", {"decimal": "."}, 1234),
        ("t;a\n2024-01-01;1.234\n2024-01-02;2.345\n", "--decimal", {"decimal": "."}, 1.234),
        (
            "t,a\n2024-01-01,4\n2024-01-02,Calm\n2024-01-03,5\n",
            "'Calm'.*--missing",
            {"missing": "calm"},
            4,
        ),
        ("t,site,x,z\n2024-01-01,A,1,2\n2024-01-02,A,3,4\n", "--value", {"value": "z"}, 2),
        (
            "t,arc,v\n2024-01-01,7,1\n2024-01-01,8,2\n2024-01-02,7,3\n2024-01-02,8,4\n",
            "--id",
            {"id": "arc"},
            1,
        ),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(text, message, settled_by, first, read):
    with pytest.raises(VipfastError, match=message):
        read(text)
    assert read(text, **settled_by).values[0, 0] == np.float32(first)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2.5\n3.5,4.5\n", "names each location"),
        ("2024-01-01,1\n2024-01-02,2\n", "no header"),
        ("t,a\n2024-01-01,1,5\n2024-01-02,2,5\n", "3 cells"),
        ("t,a\n2024-01-01,1\n,2\n2024-01-03,3\n", "row 2"),
        ("t,a\n2024-01-01,1\n2024-01-08,2\n2024-01-15,2\n", "1min to 1D"),
        ("t,a\n2024-01-01 00:00,1\n2024-01-01 00:05,2\n9999-01-01 00:00,3\n", "9999"),
    ],
)
def test_refusals(text, message, read):
    with pytest.raises(VipfastError, match=message):
        read(text)


@pytest.mark.parametrize("code", [-1, -200, -999, 65535])
@pytest.mark.parametrize("repeats", ["mean", "sum"])
def test_an_undeclared_code_enters_no_mean_or_sum(code, repeats):
    times = pd.date_range("2024", periods=100, freq="15min")
    frame = pd.DataFrame({"a": 50 + np.arange(100.0) % 7}, times)
    frame.iloc[21] = code
    undeclared, declared = (
        vipfast.read(frame, freq="1h", repeats=repeats, missing=codes) for codes in ((), code)
    )
    np.testing.assert_array_equal(undeclared.values, declared.values)
    assert f"{code} is a code" in undeclared.notes.repairs[0]


def test_compressed_files_may_not_expand_without_bound(read, monkeypatch):
    monkeypatch.setattr(limits, "SMALL_BYTES", 1 << 20)
    archive = io.BytesIO()
    np.savez_compressed(archive, data=np.zeros((4000, 1000), "f4"))
    for bomb in (gzip.compress(b"0," * 10**7), archive.getvalue()):
        with pytest.raises(VipfastError, match="expands"):
            read(bomb)


def test_an_array_header_cannot_ask_for_memory(read):
    header, archive = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**6)}
    )
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("data.npy", header.getvalue())
    with pytest.raises(VipfastError, match="cut short"):
        read(archive.getvalue())


CELLS = st.sampled_from(
    [
        *(
            "",
            "a",
            "b",
            "time",
            "site",
            "value",
            "Hour",
            "0",
            "1",
            "24",
            "1.5",
            '"1,5"',
            "1e99",
            "NA",
            '"',
            ";",
        ),
        *("2024-01-01", "2024-01-02", "2024-01-01 00:05Z", "2024-01-02T01:00+02:00", "01/02/2024"),
        *(
            "13/02/24",
            "0000-00-00",
            "9999-12-31 23:59",
            "25:61",
            "1700000000",
            "Jan 5 2024",
            "é",
            "\0",
        ),
    ]
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        **{
            name: st.sampled_from(["a", "site", "time", "value"])
            for name in ("time", "id", "value")
        },
        "timezone": st.just("Europe/Paris"),
        "freq": st.sampled_from(["1h", "1D"]),
        "start": CELLS,
    },
)
reusing_fixtures = settings(
    max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


def readable_or_refused(read, *contents, **keywords):
    try:
        data = read(*contents, **keywords)
    except VipfastError:
        return
    assert data.values.shape == (len(data.times), len(data.ids))
    assert not np.isinf(data.values).any()


@reusing_fixtures
@given(
    edits=st.lists(st.tuples(st.integers(0, 14), CELLS), max_size=5),
    long=st.booleans(),
    keywords=OPTIONS,
)
def test_an_edited_table_raises_only_our_error(read, edits, long, keywords):
    cells = ["time", "site" if long else "a", "value"]
    for day in range(4):
        cells += [f"2024-01-0{1 + day // (1 + long)}", "xy"[day % 2] if long else "3", "4"]
    for place, cell in edits:
        cells[place] = cell
    text = "".join(",".join(cells[i : i + 3]) + "\n" for i in range(0, 15, 3))
    readable_or_refused(read, text, **keywords)


@pytest.fixture(scope="module")
def whole_files():
    frame = pd.DataFrame(np.eye(3), pd.date_range("2024", periods=3), list("abc"))
    workbook, arrays = io.BytesIO(), io.BytesIO()
    frame.to_excel(workbook)
    np.savez(arrays, data=np.eye(3))
    text = frame.to_csv().encode()
    return [
        text,
        gzip.compress(text, mtime=0),
        frame.to_parquet(),
        workbook.getvalue(),
        arrays.getvalue(),
    ]


@reusing_fixtures
@given(
    kind=st.integers(0, 4),
    place=st.floats(0, 1),
    removed=st.sampled_from([0, 1, 9999]),
    added=st.binary(max_size=3),
)
def test_a_damaged_file_raises_only_our_error(read, whole_files, kind, place, removed, added):
    content = whole_files[kind]
    cut = int(place * len(content))
    readable_or_refused(read, content[:cut] + added + content[cut + removed :])


@pytest.mark.parametrize(
    ("pattern", "keywords", "shape", "readings", "total"),
    [
        ("melbourne*", {"missing": [-1]}, (744, 43), 28_013, 17_253_946),
        ("montreal*", {}, (310, 9), 2170, 4_805_856),
        ("openaq*", {"where": {"parameter": "no2"}, "id": "location"}, (1752, 3), 3447, 101_446.3),
        (
            "epa*",
            {"id": "Site ID", "value": "Daily Mean PM2.5 Concentration", "repeats": "mean"},
            (365, 21),
            4999,
            42_151.87,
        ),
        ("paris*", {"id": "Identifiant arc", "value": "Débit horaire"}, (2,), 17_576, 8_116_977),
    ],
)
def test_agency_exports(pattern, keywords, shape, readings, total, real_data):
    data = vipfast.read(sorted((real_data / "exports").glob(pattern)), **keywords)
    assert (data.values.shape[-len(shape) :], np.isfinite(data.values).sum()) == (shape, readings)
    assert np.nansum(data.values, dtype="f8") == pytest.approx(total, abs=0.02)


def test_openaq_without_its_filter_names_the_column(real_data):
    with pytest.raises(VipfastError, match="parameter"):
        vipfast.read(real_data / "exports" / "openaq.csv", id="location")


def rows_of(text):
    """Rows are separated by " / ", and T0, T1 and T2 are the first hours of a day."""
    return re.sub(r"\bT(\d)\b", r"2024-03-15 0\1:00", text).replace(" / ", "\n") + "\n"


@pytest.mark.parametrize(
    "text",
    [
        "id,time,road,speed / 1,T0,A,1 / 2,T1,A,2",
        "time,station,NO / T0,A,1.0 / T1,A,2.0",
        "Site,Date GMT,Time GMT,Date Local,Time Local,Value / A,2024-03-14,23:00,2024-03-15,00:00,1"
        " / A,2024-03-15,00:00,2024-03-15,01:00,2",
        "date,time,A / 2024-03-15,00:00-01:00,1 / 2024-03-15,01:00 - 02:00,2",
        "date,time,A / 2024-03-15,0000,1 / 2024-03-15,0100,2",
        "date,hour,site,value / 2024-03-15T00:00:00.000,0,A,1 / 2024-03-15T00:00:00.000,1,A,2",
        "time,A / Fri 15/03/2024 12:00 a.m.,1 / Fri 15/03/2024 1:00 a.m.,2",
        "time,A / Mar-15-2024 00:00,1 / Mar-15-2024 01:00,2",
        "Date/Time,A / local,ppb / T0,1 / T1,2",
        "Station,A / Latitude,48.1 / T0,1 / T1,2",
        "time,A / T0,1 / T1,2 / Exported on 2024-03-16, / Page 1 of 1, / 2 rows selected",
    ],
)
def test_more_ways_to_write_two_hours_at_one_place(text, read):
    data = read(rows_of(text))
    assert (data.ids, data.values.tolist()) == (["A"], [[1], [2]])
    assert list(map(str, data.times)) == ["2024-03-15 00:00:00", "2024-03-15 01:00:00"]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["time,station,x,y,speed / T0,A,5,100,50 / T1,A,5,100,51"], "--value"),
        (["time,station,NO,NO2 / T0,A,1,40 / T1,A,1,40"], "--value"),
        (["time,site,parameter,value / T0,A,44201,0.03 / T0,A,42602,40"], "parameter"),
        (["site,00:00,01:00 / A,1,2 / B,3,4"], "none of dates"),
        (["time,A,B / T0,1,100 / time,B,A / T1,100,1 / T2,100,1"], "second header"),
    ],
)
def test_what_could_be_misread_is_refused(texts, message, read):
    with pytest.raises(VipfastError, match=message):
        read(*map(rows_of, texts))


def test_a_file_for_each_numbered_station(read):
    data = read(*(rows_of(f"time,station_id,pm / T0,{s},{s} / T1,{s},0") for s in (101, 102)))
    assert (data.ids, data.values.tolist()) == (["101", "102"], [[101, 102], [0, 0]])


def test_a_column_named_utc_is_in_utc(read):
    data = read(rows_of("time_utc,A / T0,1 / T1,2"), timezone="Europe/Paris")
    assert str(data.times[0]) == "2024-03-15 01:00:00+01:00"


def test_coordinates_are_matched_by_id_and_not_by_row_number(read):
    places = pd.DataFrame({"no": [1, 2], "station": [2, 1], "lat": [20, 10], "lon": [21, 11]})
    assert read(rows_of("time,1,2 / T0,1,2 / T1,3,4"), coords=places).coords[:, 0].tolist() == [
        10,
        20,
    ]


@pytest.mark.parametrize("rows", [50, 3000])  # Arrow loads the second
def test_notes_and_open_quotes_in_short_and_long_files(rows, read):
    times = pd.date_range("2024", periods=rows, freq="h")
    header, *lines = table(times, "%Y-%m-%d %H:%M").splitlines()
    data = read("\n".join([header, *lines[:9], "restarted", header, *lines[9:], "Source: city"]))
    assert data.values[:, 0].tolist() == list(range(rows))
    remarks = [f"{line}," + '"see log' * (row == 20) for row, line in enumerate(lines)]
    with pytest.raises(VipfastError, match="quote"):
        read("\n".join([f"{header},remark", *remarks]))
    with pytest.raises(VipfastError, match="'1_0'"):
        read("\n".join([header, *lines[:-1], f"{times[-1]},1_0"]))


def test_a_header_of_times_keeps_its_zone_after_an_equal_one():
    frame = pd.DataFrame(
        np.eye(3), list("abc"), pd.date_range("2024", periods=3, freq="h", tz="UTC")
    )
    frames = frame, frame.tz_convert("Asia/Tokyo", axis=1)
    assert [vipfast.read(each).times[0].hour for each in frames] == [0, 9]
