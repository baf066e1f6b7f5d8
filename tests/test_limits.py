"""Input past a limit is refused before the work begins."""

import zipfile

import pandas as pd
import pytest
from helpers import commuters, run_python

import vipfast
from vipfast import VipfastError

SURVEY = commuters(pd.date_range("2024-01-01", periods=400, freq="h"), [100] * 3)
FAR_ROW = '<row r="1000000"><c r="BZ1000000"><v>1</v></c></row>'


@pytest.mark.parametrize(
    ("row", "rows"),
    [('<row><c r="XFD1"><v>1</v></c></row>', 30_000), (FAR_ROW, 15_000)],
    ids=["wide", "far"],
)
def test_a_small_workbook_that_spans_too_much_is_never_parsed(row, rows, tmp_path, monkeypatch):
    workbook = pytest.importorskip("vipfast.data.formats.workbook")
    SURVEY.to_excel(tmp_path / "sound.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "sound.xlsx") as sound,
        zipfile.ZipFile(tmp_path / "huge.xlsx", "w", zipfile.ZIP_DEFLATED) as huge,
    ):
        for name in sound.namelist():
            more = f"{row * rows}</sheetData>".encode()
            huge.writestr(name, sound.read(name).replace(b"</sheetData>", more))
    monkeypatch.delattr(workbook, "CalamineWorkbook")
    with pytest.raises(VipfastError, match="save it as CSV"):
        vipfast.read(tmp_path / "huge.xlsx")


@pytest.mark.parametrize("rows", [1, 100, 400])
def test_rows_dated_centuries_ahead(rows):
    ahead = SURVEY[-rows:].set_axis(SURVEY.index[-rows:] + pd.DateOffset(years=180))
    with pytest.raises(VipfastError, match=r"lies 65,\d+ days from the others"):
        vipfast.read(pd.concat([SURVEY, ahead]))


LARGEST = "value_width=512", "time_width=512", "temporal_layers=32", "feed_forward=4096"
FIT = """
import sys
from vipfast.cli import main
assert main(["fit", *sys.argv[1:]]) == 1 and "torch" not in sys.modules
"""


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--set=feed_forward=1000000", "feed_forward can be at most 4,096"),
        ("--set=neighbours=1e6", "neighbours can be at most 256"),
        ("--set=sensor_rate=1e-12", "at least 0.001"),
        (" ".join(f"--set={size}" for size in LARGEST), "200,000,000 weights"),
        ("--holidays=many.txt", "over 20,000 holidays"),
        ("--holidays=large.txt", "the limit for holidays"),
    ],
)
def test_a_fit_is_refused_before_pytorch_is_imported(option, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SURVEY.to_csv("survey.csv")
    (tmp_path / "many.txt").write_text("2024-01-01\n" * 30_000)
    (tmp_path / "large.txt").write_text("2024-01-01\n" * 300_000)
    assert cause in run_python(FIT, "survey.csv", "--out=m.vip", *option.split()).stderr
