"""Tables whose columns are times or statuses, and ids and times of several columns."""

import numpy as np
import pandas as pd
import pytest

import vipfast
from vipfast import VipfastError

pytestmark = pytest.mark.filterwarnings("ignore::vipfast.VipfastWarning")
DAYS = ["2024-05-13", "2024-05-14", "2024-05-15"]


def truth(periods=24):
    times = pd.date_range(DAYS[0], periods=3 * periods, freq=pd.Timedelta("1D") / periods)
    return pd.DataFrame(np.arange(6.0 * periods).reshape(2, -1).T, times, ["17", "23"])


def day_rows(names, site="site"):
    days = truth(len(names)).to_numpy().T.reshape(6, -1)
    keys = pd.DataFrame({site: np.repeat([17, 23], 3), "date": DAYS * 2})
    return pd.concat([keys, pd.DataFrame(days, columns=names)], axis=1)


def assert_reads_as(data, expected):
    assert (data.ids, list(data.times)) == (list(expected.columns), list(expected.index))
    np.testing.assert_array_equal(data.values, expected)


def twelve(hour):
    return (hour - 1) % 12 + 1


@pytest.mark.parametrize(
    "names",
    [
        [f"H{hour:02}" for hour in range(1, 25)],
        [f"hour_{hour}" for hour in range(24)],
        [str(hour) for hour in range(24)],
        [f"{hour:02}00" for hour in range(24)],
        [f"{hour}-{hour + 1}" for hour in range(24)],
        [f"V{quarter:02}" for quarter in range(96)],
        [f"{half // 2}:{30 * (half % 2):02}" for half in range(48)],
        [f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)],
        [f"{twelve(hour)} {'AP'[hour // 12]}M" for hour in range(24)],
        [f"{twelve(h)}:00-{twelve(h + 1)}:00{'AP'[(h + 1) % 24 // 12]}M" for h in range(24)],
    ],
    ids=lambda names: names[1],
)
def test_a_row_for_each_site_and_day(names, read):
    table = day_rows(names).assign(Total=7, weekday="Monday").sample(frac=1, random_state=3)
    expected = truth(len(names))[list(dict.fromkeys(map(str, table["site"])))]
    assert_reads_as(read(table.to_csv(index=False)), expected)
    assert_reads_as(read(table[table.columns[::-1]].to_csv(index=False)), expected)
    serials = dict(zip(DAYS, [45425, 45426, 45427], strict=True))
    assert_reads_as(
        read(table.assign(date=table["date"].map(serials)).to_csv(index=False)), expected
    )
    assert_reads_as(vipfast.read(table.astype({"date": "datetime64[s]"})), expected)


HOURS = [f"H{hour:02}" for hour in range(1, 25)]


def test_flags_after_each_hour_and_dates_and_ids_of_several_columns(read):
    plain = day_rows(HOURS, "ESTACION")
    dates = pd.to_datetime(plain["date"]).dt
    columns = {"ZONA": 4, "ESTACION": plain["ESTACION"], "MAGNITUD": 8}
    columns |= {"ANO": dates.year, "MES": dates.month, "DIA": dates.day}
    for name in HOURS:
        columns |= {name: plain[name], f"V{name[1:]}": "V"}
    table, expected = pd.DataFrame(columns), truth()
    table.loc[4, "V03"], expected.loc["2024-05-14 02:00", "23"] = "N", np.nan
    assert_reads_as(read(table.to_csv(sep=";", index=False)), expected)

    both = pd.concat([table, table.assign(MAGNITUD=14, H05=-5)]).to_csv(index=False)
    with pytest.raises(VipfastError, match="--where 'MAGNITUD=8'"):
        read(both)
    keywords = {"id": ["ZONA", "ESTACION"], "time": ["DIA", "MES", "ANO"]}
    assert_reads_as(read(both, where={"MAGNITUD": 8}, **keywords), expected.add_prefix("4/"))


def test_part_of_a_day_keeps_its_hours(read):
    data = read(day_rows(HOURS).iloc[:, :11].to_csv(index=False))
    assert (data.times[0], data.values[8, 0]) == (pd.Timestamp(DAYS[0]), 8)
    overnight = day_rows([f"{(hour + 6) % 24}:00" for hour in range(24)])
    with pytest.raises(VipfastError, match="past midnight"):
        read(overnight.to_csv(index=False))


def test_lanes_of_one_site_are_not_averaged(read):
    table = day_rows(HOURS, "lane").assign(site="A")
    with pytest.raises(VipfastError, match=r"'lane'.*add that column to --id"):
        read(table.to_csv(index=False))
    assert_reads_as(read(table.to_csv(index=False), id="site,lane"), truth().add_prefix("A/"))


def test_two_runs_of_hours_need_a_choice(read):
    table = day_rows([f"in_{hour}" for hour in range(24)])
    table = table.assign(**{f"out_{hour}": -1 for hour in range(24)})
    with pytest.raises(VipfastError, match=r"--drop 'out\*'"):
        read(table.to_csv(index=False))
    assert_reads_as(read(table.to_csv(index=False), drop="out*"), truth())


def test_the_hour_that_the_clocks_skip_may_be_blank(read):
    table = day_rows(HOURS).replace(
        dict(zip(DAYS, ["2024-03-30", "2024-03-31", "2024-04-01"], strict=True))
    )
    table.loc[table["date"] == "2024-03-31", "H03"] = np.nan
    data = read(table.to_csv(index=False), timezone="Europe/Rome")
    assert data.values[:, 0].tolist() == [*range(26), *range(27, 72)]


def test_one_site_by_day_takes_its_file_s_name(read):
    table = day_rows(HOURS).iloc[:3].drop(columns="site")
    assert_reads_as(read(table.to_csv(index=False)), truth()[["17"]].set_axis(["0"], axis=1))


@pytest.mark.parametrize("prefix", ["s", ""])
def test_daily_readings_at_24_numbered_sites_stay_wide(prefix, read):
    names = [f"{prefix}{number}" for number in range(24)]
    data = read(day_rows(names).iloc[:3].drop(columns="site").to_csv(index=False))
    assert (data.ids, len(data.times)) == (names, 3)
    assert any("times of day" in note for note in data.notes.repairs) == (not prefix)


def test_one_hour_a_day_is_never_kept_silently(read):
    data = read(day_rows(HOURS).to_csv(index=False), id="site", value="H07")
    assert "leave out --value" in data.notes.repairs[-1]
    odd = day_rows([f"part {letter}" for letter in "abcdefgh"]).to_csv(index=False)
    with pytest.raises(VipfastError, match="If they are times of day, name them like 08:00"):
        read(odd)


def test_sites_as_rows(read):
    expected = truth().assign(never=np.nan)
    across = expected.T
    for table in (across, across.rename_axis("id").assign(opened="2019-01-20", lat=52.5)):
        assert_reads_as(read(table.to_csv() + ",\n"), expected)
    assert_reads_as(vipfast.read(across), expected)
    text = across.set_axis(expected.index.strftime("%Hh %d|%m|%Y"), axis=1).to_csv()
    assert_reads_as(read(text, time_format="%Hh %d|%m|%Y"), expected)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("12 (Quay),9 (Mill),12-status,9-status", "{a},{b},0,1"),
        ("12 (Quay),Status,9 (Mill),Status", "{a},V,{b},"),
        ("12 (Quay),flag,9 (Mill),flag.1", "{a},3,{b},3"),
        ("12 (Quay),QC 12 (Quay),9 (Mill),9 (Mill) quality flag", "{a},1,{b},1"),
    ],
)
def test_status_columns_are_no_locations(header, cells, read):
    rows = [f"{DAYS[0]} 0{hour}:00,{cells.format(a=hour, b=-hour)}" for hour in range(3)]
    data = read("\n".join([f"time,{header}", *rows]))
    assert (data.ids, data.values.tolist()) == (
        ["12 (Quay)", "9 (Mill)"],
        [[0, 0], [1, -1], [2, -2]],
    )
    assert [role for role, _ in data.notes.roles.values()].count("flag") >= 1


def test_names_that_only_sound_like_a_status_stay(read):
    names = ["Flag Street", "Quality Road", "Dock air quality", "Dock air pressure"]
    assert vipfast.read(pd.DataFrame(1.0, truth().index, names)).ids == names


def test_a_long_table_s_status_is_neither_id_nor_reading(read):
    rows = [f"{DAYS[0]} 0{hour}:00,{name},ok,{hour},9" for hour in range(2) for name in "ab"]
    data = read("\n".join(["time,name,status,no2,no2_flag", *rows]))
    assert (data.ids, data.values.tolist()) == (["a", "b"], [[0, 0], [1, 1]])


@pytest.mark.parametrize("sites", [["North"], ["North", "South", "West"]])
def test_site_names_above_the_header(sites, read):
    count = len(sites)
    top = ["Station,," + ",,".join(sites) + ",", "Latitude,," + "51.5,," * count]
    rows = [f"{DAYS[0]},0{hour}:00" + f",{hour},V" * count for hour in range(4)]
    data = read("\n".join([*top, "Date,Time" + ",Ozone,Status" * count, *rows]))
    assert (data.ids, data.values[:, -1].tolist()) == (sites, [0, 1, 2, 3])


def test_several_quantities_under_each_site_name(read):
    rows = [f"{DAYS[0]} 0{hour}:00,1,2,3,4" for hour in range(4)]
    text = "\n".join(["Site,North,,South,", "time,NO2,O3,NO2,O3", *rows])
    assert "--drop" in " ".join(read(text).notes.repairs)
    data = read(text, drop=["* O3"])
    assert (data.ids, data.values[0].tolist()) == (["North NO2", "South NO2"], [1, 3])


@pytest.mark.parametrize(("column", "kinds"), [("kind", "ab"), ("x", ["O3", "PM10"]), ("x", "ab")])
def test_a_column_of_kinds_is_answered_with_where(column, kinds, read):
    rows = [f"{DAYS[0]} 0{h}:00,{kind},{h},{i}" for h in range(3) for i, kind in enumerate(kinds)]
    text = "\n".join([f"time,{column},P,Q", *rows])
    with pytest.raises(VipfastError, match=f"--where '{column}={kinds[0]}'"):
        read(text)
    assert read(text, where={column: kinds[1]}).values.tolist() == [[0, 1], [1, 1], [2, 1]]


def test_drop_takes_names_and_patterns(read):
    text = truth().assign(**{"sum [all]": 1, "T_air": 2, "T_road": 3}).to_csv()
    assert_reads_as(read(text, drop=["sum [all]", "t_*"]), truth())
    with pytest.raises(VipfastError, match="'wind' matches no column"):
        read(text, drop="wind")


def test_time_in_four_columns_and_ids_with_commas_in_their_names():
    long = truth().stack().rename_axis(["t", "b, c"]).rename("value").reset_index()
    at = long.pop("t").dt
    long = long.assign(a="x", Y=at.year, M=at.month_name(), D=at.day, H=at.hour)
    data = vipfast.read(long, time=["Y", "M", "D", "H"], id=["a", "b, c"])
    assert_reads_as(data, truth().add_prefix("x/"))


@pytest.mark.parametrize("number", ["1234", ' "1234"', ' "1,234.0"'])
def test_quotes_after_a_space(number, read):
    rows = [f'{DAYS[0]} 0{h}:00, "{name}", {number}' for h in range(2) for name in ("p", 'q""')]
    data = read("\n".join(["time, id, value", *rows]))
    assert (data.ids, data.values.sum()) == (["p", 'q"'], 4 * 1234)


def test_formulas_without_values_are_named(tmp_path):
    from openpyxl import Workbook

    book = Workbook()
    for row in [["time", "a", "b"], *([f"{day} 00:00", 1, "=B2*2"] for day in DAYS)]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    assert "no values for some formulas" in vipfast.read(tmp_path / "book.xlsx").notes.repairs[0]


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"MATLAB 7.3 MAT-file" + bytes(range(200)), "MATLAB"),
        (b"SQLite format 3\0" + bytes(99), "SQLite"),
        (np.random.default_rng(0).bytes(900), "not a table"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_other_formats_are_named(content, kind, read):
    with pytest.raises(VipfastError, match=f"{kind}.*CSV.*Parquet") as caught:
        read(content)
    assert str(caught.value).isprintable()


def test_dropping_hours_leaves_the_others_where_they_were(read):
    data = read(day_rows(HOURS).to_csv(index=False), drop=["H0[1-6]", "H24"])
    assert (data.times[0].hour, data.values[0, 0]) == (6, 6)


def test_freq_gives_the_length_of_numbered_periods(read):
    morning = day_rows([f"V{quarter:02}" for quarter in range(96)]).iloc[:, :50]
    data = read(morning.to_csv(index=False), freq="15min")
    assert data.values[:48, 0].tolist() == list(range(48))


@pytest.mark.parametrize(
    ("site", "others"), [("NB_SCATS_SITE", {"NB_DETECTOR": 1}), ("Zaehlstelle", {})]
)
def test_a_district_is_not_taken_for_the_id(site, others, read):
    text = day_rows(HOURS, site).assign(**others, region="North").to_csv(index=False)
    with pytest.raises(VipfastError, match=f"which of '{site}'.*--id"):
        read(text)
    assert_reads_as(read(text, id=site), truth())


def test_a_zone_in_the_title_is_not_overruled_silently(read):
    text = "All data in GMT\n" + truth().to_csv(index_label="time")
    assert "speaks of GMT" in read(text, timezone="Europe/London").notes.repairs[-1]
    assert "speaks of" not in read(text, timezone="UTC").notes.repairs[-1]


def test_site_names_without_a_label_above_rows_of_other_facts(read):
    top = [",North,,South,", "Latitude,51.4,,51.5,", "Borough,Brent,,Ealing,"]
    rows = [f"{day},4,V,5,V" for day in DAYS]
    assert read("\n".join([*top, "Date,Ozone,Status,Ozone,Status", *rows])).ids == [
        "North",
        "South",
    ]
