"""Columns that are no locations, and tables that are not what they seem."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from helpers import forecaster, quick_fit

import vipfast
from vipfast import VipfastError
from vipfast.cli import main
from vipfast.errors import collecting_warnings

TIMES = pd.date_range("2025-01-30", periods=4 * 96, freq="15min", name="time")
SITES = ["Mill Road", "Quay", "High Street"]
WIDE = pd.DataFrame(np.random.default_rng(0).poisson(80, (len(TIMES), 3)), TIMES, SITES)
LONG = WIDE.rename_axis(columns="place").stack().rename("bikes").reset_index()
ROWS = np.arange(len(TIMES))


def read_frame(frame, **keywords):
    with collecting_warnings() as said:
        return vipfast.read(frame, **keywords), " | ".join(said)


def assert_is(data, expected=WIDE):
    assert (data.ids, list(data.times)) == (list(expected), list(expected.index))
    np.testing.assert_array_equal(data.values, expected)


@pytest.fixture
def advised(tmp_path, capsys):
    """Inspects a table again and again, with the options that each message offers."""

    def follow(table, *flags, pattern):
        table.to_csv(tmp_path / "t.csv", index=False)
        flags = ["inspect", str(tmp_path / "t.csv"), "--json", *flags]
        for _ in range(3):
            main(flags)
            out, err = capsys.readouterr()
            if not (advice := [m for m in re.findall(pattern, err) if m.split()[0] not in flags]):
                break
            flags += shlex.split(" ".join(advice))
        assert len(flags) > 3
        found = json.loads(out)
        return found["rows"], found["locations"], found["sum"]

    return follow


@pytest.mark.parametrize(
    ("name", "values", "role"),
    [
        ("Jahr", TIMES.year, "calendar"),
        ("mois", TIMES.month, "calendar"),
        ("wd", TIMES.day_of_week + 1, "calendar"),
        ("hh", TIMES.hour, "calendar"),
        ("ISO week", TIMES.isocalendar().week.to_numpy(int), "calendar"),
        ("is_holiday", 0 * ROWS, "calendar"),
        ("Monat", 0 * ROWS + 1, "calendar"),
        ("uhr", 100 * TIMES.hour + TIMES.minute, "calendar"),
        ("objectid", np.random.default_rng(0).permutation(ROWS), "key"),
        ("x", 356_000.5, "detail"),
        ("lfd", 7000 - 5 * ROWS, "key"),
        ("unix", TIMES.as_unit("s").asi8, "key"),
        ("record_id", np.cumsum(1 + ROWS % 7), "key"),
        ("Latitude", 52.2, "detail"),
        ("Breite", 52.2, "detail"),
        ("Kennung", 300_037_931, "detail"),
    ],
)
def test_a_column_that_is_no_location_is_named_and_can_be_kept(name, values, role):
    frame = WIDE.assign(**{name: values})
    data, said = read_frame(frame)
    assert_is(data)
    assert (data.notes.roles[name][0], f"{name}=reading" in said) == (role, True)
    kept, said = read_frame(frame, roles={name: "reading"})
    assert (kept.ids[-1], "ignored" in said) == (name, False)


@pytest.mark.parametrize("values", [7, 0, 1, ROWS % 97 == 0, 5000 + WIDE["Quay"].cumsum()])
def test_an_odd_location_stays_one(values):
    assert read_frame(WIDE.assign(Bridge=values * 1))[0].ids == [*SITES, "Bridge"]


def test_one_that_is_named_as_the_others_stays_whatever_it_reads():
    frame = WIDE.set_axis(["c1", "c2", "c3"], axis=1).assign(c4=ROWS, c5=65535)
    assert read_frame(frame)[0].ids == list(frame)


def test_roles_can_be_given_and_are_shown(tmp_path, capsys):
    assert read_frame(WIDE, roles={"Quay": "detail"})[0].ids == SITES[::2]
    for roles, message in (({"Key": "key"}, "has no 'Key'"), ({"Quay": "boss"}, "one of")):
        with pytest.raises(VipfastError, match=message):
            vipfast.read(WIDE, roles=roles)
    WIDE.assign(year=2025).to_csv(tmp_path / "t.csv")
    main(["inspect", str(tmp_path / "t.csv"), "--json", "--role", "Quay=sum"])
    shown = {each["name"]: each["role"] for each in json.loads(capsys.readouterr().out)["columns"]}
    others = {"time": "time", "year": "calendar", "Quay": "sum"}
    assert shown == dict.fromkeys(SITES, "reading") | others


def test_sums_of_all_or_of_neighbours():
    frame = WIDE.assign(both=WIDE["Quay"] + WIDE["High Street"], Park=WIDE["Quay"].to_numpy()[::-1])
    assert read_frame(frame)[0]._sums == [3]
    whole = WIDE.assign(city=WIDE.sum(axis=1)).astype(float)
    whole.iloc[::9, 0] = np.nan
    long = whole.rename_axis(columns="site").stack().reset_index(name="value")
    for table in (whole, long):
        data, said = read_frame(table)
        assert (data._sums, "names them: 'city'" in said) == ([3], True)
    sparse = np.random.default_rng(0).poisson(0.4, (len(TIMES), 300))
    assert read_frame(pd.DataFrame(sparse, TIMES))[0]._sums == []


@pytest.mark.parametrize(
    "key", [{"ID": np.arange(len(LONG))}, {"ref": [f"r-{i:x}" for i in range(len(LONG))]}]
)
def test_a_row_s_key_is_no_id(key, read):
    lines = LONG.assign(**key).to_csv(index=False).splitlines()
    assert_is(read("\n".join(lines)))
    assert_is(read("\n".join([*lines[:9], ",,,", *lines[9:20], ",,,", *lines[20:]])))


@pytest.mark.parametrize("name", ["minutes", "interval", "slot"])
@pytest.mark.parametrize("ids", [SITES, ["101", "102", "103"]])
def test_a_daily_table_has_no_time_of_day(name, ids, read):
    daily = WIDE[:40].set_axis(pd.date_range("2025-01-30", periods=40, name="date"))
    daily = daily.set_axis(ids, axis=1)
    long = daily.rename_axis(columns="site").stack().reset_index(name=name)
    assert_is(read(long.to_csv(index=False)), daily)
    assert_is(read(long.assign(other=long.index % 7).to_csv(index=False), value=name), daily)
    beside = long.rename(columns={name: "value"}).assign(**{name: long.index % 7})
    assert_is(read(beside.to_csv(index=False)), daily)
    wide = daily.rename(columns={ids[0]: name})
    assert_is(read(wide.to_csv()), wide)


@pytest.mark.parametrize(("name", "good", "bad"), [("qc", "A", "X"), ("gueltig", "ja", "nein")])
def test_a_flag_s_advice_leaves_out_the_bad_readings(name, good, bad, advised):
    is_bad = LONG.index % 50 == 7
    table = LONG.assign(**{name: np.where(is_bad, bad, good)})
    found = advised(table, "--id", "place", pattern=r"--where \S+")
    assert found == (len(TIMES), 3, LONG["bikes"][~is_bad].sum())


def test_mixed_steps_come_to_one_by_the_advice(advised):
    slow = WIDE["Quay"].resample("30min").sum().reset_index(name="bikes").assign(place="Quay")
    table = pd.concat([LONG[LONG["place"] != "Quay"], slow])
    with pytest.raises(
        VipfastError, match="'Quay' read only every 30min, in data with a step of 15"
    ):
        vipfast.read(table)
    assert np.isnan(vipfast.read(table, freq="15min").values).sum() == len(TIMES) // 2
    found = advised(table, pattern=r"--freq \S+|--repeats sum")
    assert found == (len(TIMES) // 2, 3, WIDE.sum().sum())


def test_lanes_add_up_and_a_time_with_one_absent_is_missing(advised):
    lanes = pd.concat([LONG.assign(lane="in"), LONG.assign(lane="out", bikes=LONG["bikes"] * 3)])
    assert advised(lanes, "--id=place", pattern="--repeats sum")[2] == 4 * WIDE.sum().sum()
    data, said = read_frame(lanes[1:], id="place", repeats="sum")
    expected = 4.0 * WIDE
    expected.iloc[0, 0] = np.nan
    assert_is(vipfast.read(data.to_frame()[SITES]), expected)
    assert "1 sums have fewer or more parts" in said


def test_sums_outlast_overlapping_files_resent_rows_and_clock_changes(read):
    hourly = {"freq": "1h", "repeats": "sum"}
    assert_is(read(WIDE[:300].to_csv(), WIDE[20:].to_csv(), **hourly), WIDE.resample("1h").sum())
    assert_is(read_frame(pd.concat([WIDE, WIDE[-80:]]), **hourly)[0], WIDE.resample("1h").sum())
    autumn = WIDE[:169].set_axis(pd.date_range("2025-10-23", periods=169, freq="h", tz="CET"))
    assert_is(read_frame(autumn, freq="1D", repeats="sum")[0], autumn.resample("1D").sum())


def test_a_key_is_left_out_of_a_file_that_is_too_short_to_show_it(read):
    keyed = WIDE.assign(lfd=3 * ROWS)
    with collecting_warnings():
        assert_is(read(keyed[:-9].to_csv(), keyed[-9:].to_csv()))


MINUTES = (LONG["time"].dt.hour * 60 + LONG["time"].dt.minute).to_numpy()
CLOCKS = {
    "time": MINUTES // 60 * 100 + MINUTES % 60,
    "seconds": 60 * MINUTES,
    "minutes": MINUTES,
    "slot": MINUTES // 15,
    "Period": MINUTES // 15 + 1,
}


def dated(name, clock):
    return LONG.assign(date=LONG["time"].dt.date).drop(columns="time").assign(**{name: clock})


@pytest.mark.parametrize("name", CLOCKS)
def test_times_of_day_as_numbers(name, read, advised):
    assert_is(read(dated(name, CLOCKS[name]).to_csv(index=False)))
    with collecting_warnings():
        assert_is(read(dated(name, 1.0 * CLOCKS[name]).to_csv(index=False) + ",9,Total,777777"))
    found = advised(dated("Nr", CLOCKS[name]), "--value=bikes", pattern=r"--time [^;\s]+")
    assert found == (len(TIMES), 3, WIDE.sum().sum())


def test_hours_with_gaps_stay_hours(read):
    data = read("date,time,a\n2025-01-30,0,1\n2025-01-30,6,2\n2025-01-30,12,4\n")
    assert data.times.hour.tolist() == [0, 6, 12]


def site_files(frame, folder):
    folder.mkdir()
    for name in frame:
        frame[name].rename("count").to_csv(folder / f"{name}.csv")
    return [folder / f"{name}.csv" for name in frame]


def test_one_file_a_site(tmp_path):
    assert_is(read_frame(site_files(WIDE, tmp_path / "survey"))[0])
    in_turn = site_files(WIDE[["Quay"]][:96], tmp_path / "a")
    in_turn += site_files(WIDE[["Mill Road"]][96:], tmp_path / "b")
    with pytest.raises(VipfastError, match=r"other times.*--value.*--rename 'Mill Road=Quay'"):
        vipfast.read(in_turn)
    assert read_frame(in_turn, value="count")[0].ids == ["Quay", "Mill Road"]
    assert read_frame(in_turn, value="count", rename={"Mill Road": "Quay"})[0].ids == ["Quay"]
    with pytest.raises(VipfastError, match="name each after its location"):
        vipfast.read(in_turn[:1] + site_files(WIDE[["Quay"]] + 1, tmp_path / "c"))


@pytest.mark.parametrize("layout", ["files", "periods", "coarsened"])
def test_a_feed_is_read_as_its_survey_was(layout, tmp_path, capsys):
    def written(rows, name):
        if layout == "files":
            return site_files(WIDE[rows], tmp_path / name)
        table = dated("Period", CLOCKS["Period"]) if layout == "periods" else LONG
        table[LONG["time"].isin(TIMES[rows])].to_csv(tmp_path / name, index=False)
        return [tmp_path / name]

    keywords = {"freq": "1h", "repeats": "sum"} if layout == "coarsened" else {}
    with collecting_warnings():
        model = quick_fit(vipfast.read(written(np.s_[:], "survey"), **keywords), 2)
        model.save(tmp_path / "m.vip")
        feed = WIDE[100:160].resample("1h").sum() if keywords else WIDE[100:160]
        expected = forecaster(model._model).predict(feed)
        main(["predict", *map(str, [tmp_path / "m.vip", *written(np.s_[100:160], "feed")])])
    first = capsys.readouterr().out.splitlines()[1].split(",")
    assert first[0] == str(expected.index[0])
    np.testing.assert_allclose(np.float32(first[1:]), expected.iloc[0], rtol=1e-5)


def test_a_replaced_sensor_s_two_columns_become_one():
    split = WIDE.assign(Quay=WIDE["Quay"][:100], **{"Quay 2": WIDE["Quay"][100:]})
    data, said = read_frame(split, rename={"Quay 2": "Quay"})
    assert_is(data)
    assert said == ""
    with pytest.raises(VipfastError, match="has no 'Key'"):
        vipfast.read(WIDE, rename={"Key": "Quay"})


@pytest.mark.parametrize("form", ["records", "lines", "wrapped", "columns"])
def test_json(form, read):
    table = LONG.astype({"time": str})
    records = table.to_dict("records")
    text = {
        "records": json.dumps(records, indent=1),
        "lines": "\n".join(map(json.dumps, records)),
        "wrapped": json.dumps({"result": {"fields": [{"id": "time"}], "records": records}}),
        "columns": json.dumps(table.to_dict("list")),
    }[form]
    assert_is(read(text))
    with pytest.raises(VipfastError, match="as JSON"):
        read(text[:-9])


def test_geojson_and_misplaced_coordinates(tmp_path):
    def coords_of(points):
        features = [
            {"type": "Feature", "properties": {"name": f"s{i}"}, "geometry": geometry}
            for i, geometry in enumerate({"type": "Point", "coordinates": p} for p in points)
        ]
        (tmp_path / "s.json").write_text(json.dumps({"features": features}))
        frame = pd.DataFrame(np.eye(7), TIMES[:7]).add_prefix("s")
        return read_frame(frame, coords=tmp_path / "s.json")

    points = [[-6.26 + i / 100, 53.34 - i / 200] for i in range(7)]
    data, said = coords_of(points)
    assert (data.coords[:, ::-1].tolist(), said) == (points, "")
    points[1], points[4], points[5] = [0, 0], points[4][::-1], [6.2, 53.3]
    assert "coordinates of 's1', 's4', 's5', which lie far" in coords_of(points)[1]
