"""One table, saved in many ways. Each must read as the clean file does."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

import vipfast
from vipfast.data.formats import text
from vipfast.data.tables import sheet

pytestmark = pytest.mark.filterwarnings("ignore::vipfast.VipfastWarning")
TIMES = pd.date_range("2024-03-12 22:00", periods=5, freq="1h")
IDS = ["001001", "Côte", "10"]
VALUES = np.array(
    [[1.5, 0, 1234.25], [np.nan, 4, -1.5], [7, 8, 9], [2000, 5.5, 6], [1, 2, 3]], "f4"
)


def wide(time="%Y-%m-%d %H:%M", mark=",", number="{:g}".format, header="time", missing=""):
    rows = [
        [
            t.strftime(time) if isinstance(time, str) else time(t),
            *(missing if np.isnan(v) else number(v) for v in row),
        ]
        for t, row in zip(TIMES, VALUES.tolist(), strict=True)
    ]
    return "".join(mark.join(row) + "\n" for row in [[header, *IDS], *rows])


def long(header="sensor,time,value", row="{id},{time},{value}"):
    cells = [
        (i, t, v)
        for i, column in zip(IDS, VALUES.T, strict=True)
        for t, v in zip(TIMES, column, strict=True)
    ]
    return (
        header
        + "\n"
        + "".join(row.format(id=i, time=t, value=v) + "\n" for i, t, v in cells if v == v)
    )


def german(value):
    return f"{value:,g}".translate(str.maketrans(",.", ".,"))


CLEAN = wide()
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
SPELLINGS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "decomposed accents": CLEAN.replace("ô", "o\u0302"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{f"separator {mark!r}": wide(mark=mark) for mark in (";", "\t", "|", ", ")},
    "sep line": "sep=;\n" + wide(mark=";"),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "decimal comma": wide(mark=";", number=lambda v: f"{v:g}".replace(".", ",")),
    "thousands points": wide(mark=";", number=german),
    "thousands commas": wide(number='"{:,g}"'.format),
    "a decimal comma in one column": wide(mark=";").replace("5.5", "5,5"),
    "thousands spaces": wide(mark=";", number=lambda v: german(v).replace(".", "\u00a0")),
    "typographic minus": CLEAN.replace("-1.5", "\u22121.5"),
    "accountant's minus": CLEAN.replace("-1.5", "(1.5)"),
    **{
        f"missing as {word}": wide(missing=word)
        for word in ("NA", "undefined", "#DIV/0!", " - ", "inf")
    },
    "titles": "Counts, all sites\nExported,2025-01-01\n\n" + CLEAN,
    "units": HEADER + ",veh/h,veh/h,veh/h\n" + "".join(ROWS),
    "group names": "when,North,North,South\n" + CLEAN,
    "blank rows": HEADER + "\n".join(ROWS) + "  \n,,,\n",
    "totals and a source": CLEAN + "Total,2010,19,1250\nSource: the city\n",
    "repeated header": HEADER + "".join(ROWS[:2]) + HEADER + "".join(ROWS[2:]),
    "newest first": HEADER + "".join(reversed(ROWS)),
    "a text column": HEADER.replace("\n", ",note\n") + "".join(ROWS).replace("\n", ",fine\n"),
    "a row counter": "," + HEADER + "".join(f"{i},{row}" for i, row in enumerate(ROWS)),
    "unnamed time": wide(header=""),
    **{
        f"dates as {layout}": wide(layout)
        for layout in (
            *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%y %H:%M:%S", "%Y/%m/%d %H:%M"),
            *("%d %b %Y %H:%M", "%Y-%m-%dT%H:%M:%S.000", "%Y%m%d%H", "%Y年%m月%d日 %H:%M"),
        )
    },
    "no time at midnight": CLEAN.replace(" 00:00", ""),
    "date and hour": wide("%d/%m/%Y,%H", header="Date,Hour"),
    "date and time": wide("%Y-%m-%d,%H:%M:%S", header="Date,Time"),
    "hour 24": wide("%Y-%m-%d,%H", header="Date,Hour").replace("13,00", "12,24"),
    "year, month, day, hour": wide("%Y,%m,%d,%H", header="year,month,day,hour"),
    "serial days": wide(lambda t: f"{t.timestamp() / 86400 + 25569:.6f}"),
    "jitter": wide(lambda t: str(t + pd.Timedelta(seconds=t.hour % 5 - 2))),
    "long": long(),
    "long, reversed columns": long("value,time,sensor", "{value},{time},{id}"),
    "long, other names": long("Road,When,Flow"),
}


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("as_if_large", [False, True])
def test_reads_as_the_clean_file(name, as_if_large, tmp_path, monkeypatch):
    if as_if_large:  # so that Arrow loads it
        monkeypatch.setattr(text, "_FEW_ROWS", 0)
    content = SPELLINGS[name]
    (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    data = vipfast.read(tmp_path / "data.csv")
    assert (data.ids, list(data.times)) == (IDS, list(TIMES))
    np.testing.assert_array_equal(data.values, VALUES)


@pytest.mark.parametrize("unit", [1, 10**3, 10**6, 10**9])
def test_epoch_times_are_utc_instants(unit, tmp_path):
    (tmp_path / "data.csv").write_text(wide(lambda t: str(int(t.timestamp()) * unit)))
    assert list(vipfast.read(tmp_path / "data.csv").times) == list(TIMES.tz_localize("UTC"))


def test_a_workbook(tmp_path):
    frame = pd.DataFrame(VALUES, TIMES, IDS)
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame({"Notes": ["about this file"]}).to_excel(book, sheet_name="notes", index=False)
        frame.to_excel(book, sheet_name="flow", startrow=2, startcol=1)
    data = vipfast.read(tmp_path / "data.xlsx")
    assert (data.ids, list(data.times)) == (IDS, list(TIMES))
    np.testing.assert_array_equal(data.values, VALUES)
    with pd.ExcelWriter(tmp_path / "data.xlsx", mode="a") as book:
        (2 * frame).to_excel(book, sheet_name="speed")
    with pytest.raises(vipfast.VipfastError, match="--sheet"):
        vipfast.read(tmp_path / "data.xlsx")
    np.testing.assert_array_equal(
        vipfast.read(tmp_path / "data.xlsx", sheet="speed").values, 2 * VALUES
    )


@pytest.mark.parametrize(
    "ids", [np.array([b"773869", b"767541", b"7"]), np.array([773869, 767541, 7])]
)
def test_hdf5_as_python_2_wrote_it_is_not_unpickled(ids, tmp_path):
    import h5py

    with h5py.File(tmp_path / "metr.h5", "w") as file:
        group = file.create_group("df")
        group.attrs.update(pandas_type=np.bytes_("frame"), nblocks=1)
        group["axis0"], group["block0_items"], group["block0_values"] = (
            ids,
            ids,
            VALUES.astype("f8"),
        )
        group["block0_values"].attrs["transposed"] = np.True_
        group["axis1"] = TIMES.as_unit("ns").asi8
        trap = f"cos\nmkdir\n(S'{tmp_path / 'ran'}'\ntR."
        group["axis1"].attrs.update(
            kind=np.bytes_("datetime64"), freq=np.bytes_(trap), tz=np.bytes_("N.")
        )
    data = vipfast.read(tmp_path / "metr.h5")
    assert (data.ids, list(data.times)) == (["773869", "767541", "7"], list(TIMES))
    np.testing.assert_array_equal(data.values, VALUES)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("name", "encoding"), [("Тверская улица", "cp1251"), ("万寿西宫监测站点", "gb18030")]
)
def test_a_legacy_encoding_is_asked_for(name, encoding, tmp_path):
    (tmp_path / "data.csv").write_bytes(CLEAN.replace("Côte", name).encode(encoding))
    with pytest.raises(vipfast.VipfastError, match="--encoding"):
        vipfast.read(tmp_path / "data.csv")
    assert vipfast.read(tmp_path / "data.csv", encoding=encoding).ids[1] == name


@pytest.mark.parametrize("name", ["clean", "thousands commas", "long"])
def test_cells_that_are_too_many_to_hold_as_text(name, read, monkeypatch):
    monkeypatch.setattr(sheet, "_HELD_CELLS", 4)
    monkeypatch.setattr(sheet, "_BATCH_ROWS", 2)
    np.testing.assert_array_equal(read(SPELLINGS[name]).values, VALUES)
