import numpy as np
import pandas as pd
import pytest

import vipfast
from vipfast import VipfastError, VipfastWarning

CSV = "time,007,10,b\n2024-03-01 00:00,1,0,2.5\n2024-03-01 00:05,,4,-1\n2024-03-01 00:10,7,8,9\n"
VALUES = [[1, 0, 2.5], [np.nan, 4, -1], [7, 8, 9]]
TIMES = pd.date_range("2024-03-01", periods=3, freq="5min")


@pytest.fixture
def read_text(tmp_path):
    def read(text, **keywords):
        (tmp_path / "data.csv").write_text(text)
        return vipfast.read(tmp_path / "data.csv", **keywords)

    return read


def test_wide_csv(read_text):
    data = read_text(CSV)
    assert (data.ids, list(data.times), data.values.dtype) == (
        ["007", "10", "b"],
        list(TIMES),
        "f4",
    )
    np.testing.assert_array_equal(data.values, VALUES)


def test_a_zero_is_a_reading_until_declared_missing(read_text):
    assert np.isnan(read_text(CSV).values).sum() == 1
    assert np.isnan(read_text(CSV, missing=0).values).sum() == 2
    assert np.isnan(read_text(CSV, missing=[0, -1]).values).sum() == 3


def test_parquet_npz_and_frames_read_alike(tmp_path):
    frame = pd.DataFrame(VALUES, TIMES, ["0", "1", "2"])
    frame.to_parquet(tmp_path / "indexed.parquet")
    frame.reset_index(names="when").to_parquet(tmp_path / "column.parquet")
    frame.iloc[:1].to_csv(tmp_path / "a.csv")
    frame.iloc[1:].to_csv(tmp_path / "b.csv")
    np.savez(tmp_path / "cube.npz", data=np.stack([np.zeros((3, 3)), VALUES], -1))
    for data in (
        vipfast.read(frame),
        vipfast.read(tmp_path / "indexed.parquet"),
        vipfast.read(str(tmp_path / "column.parquet")),
        vipfast.read([tmp_path / "b.csv", tmp_path / "a.csv"]),
        vipfast.read(tmp_path / "cube.npz", start="2024-03-01", freq="5min", channel=1),
    ):
        assert (data.ids, list(data.times)) == (["0", "1", "2"], list(TIMES))
        np.testing.assert_array_equal(data.values, VALUES)


def test_the_callers_frame_is_left_alone():
    frame = pd.DataFrame(np.zeros((3, 2), np.float32), TIMES)
    vipfast.read(frame, missing=0)
    assert (frame == 0).all(axis=None)


def test_gaps_become_missing_rows(read_text):
    with pytest.warns(VipfastWarning, match="1 of 5 times"):
        data = read_text(CSV + "2024-03-01 00:20,1,1,1\n")
    assert np.isnan(data.values[3]).all()


def test_day_or_month_first_is_settled_by_the_column_or_asked(read_text):
    assert read_text("d,a\n12/03/2024,1\n13/03/2024,2\n").times[0] == pd.Timestamp("2024-03-12")
    unclear = "d,a\n01/03/2024 10:00,1\n01/03/2024 11:00,2\n"
    with pytest.raises(VipfastError, match="--dayfirst"):
        read_text(unclear)
    assert read_text(unclear, dayfirst=False).times[0].month == 1


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("", {}, "empty"),
        ("a,b\n1,2\n3,4\n", {}, "--start"),
        (CSV, {"start": "2020-01-01"}, "own timestamps"),
        (CSV, {"time": "when"}, "no column 'when'"),
        (CSV, {"freq": "often"}, "often"),
        (CSV, {"timezone": "Mars/Base"}, "Mars/Base"),
        (CSV.replace("2.5", "two"), {}, "'b' holds 'two'"),
        (CSV.replace(",b", ",10"), {}, "'10'"),
        (CSV.replace("2024-03-01 00:05", "soon"), {}, "soon"),
        (CSV + "9999-03-01 00:15,1,1,1\n", {}, "9999"),
    ],
)
def test_faults_name_their_cause(read_text, text, keywords, message):
    with pytest.raises(VipfastError, match=message):
        read_text(text, **keywords)


def test_pickled_arrays_are_refused(tmp_path):
    np.savez(tmp_path / "x.npz", data=np.array([{}], object))
    with pytest.raises(VipfastError, match="plain array"):
        vipfast.read(tmp_path / "x.npz", start="2024-01-01", freq="1h")


def test_real_sets(real_data):
    folder = real_data / "pems08"
    pems = vipfast.read(
        folder / "flow.npz", folder / "distance.csv", None, "2016-07-01", "5min", [0]
    )
    assert (pems.values.shape, str(pems.times[-1])) == ((17856, 170), "2016-08-31 23:55:00")
    assert pems.graph[9, 153] == pems.graph[153, 9] > 0
    folder = real_data / "china-aqi"
    with pytest.warns(VipfastWarning, match="no coordinates"):
        china = vipfast.read(folder / "aqi.parquet", coords=folder / "stations.csv")
    assert (china.values.shape, np.isnan(china.values).all(0).sum()) == ((8760, 1641), 131)
    assert china.coords[china.ids.index("1001A")].tolist() == [39.8673, 116.366]
