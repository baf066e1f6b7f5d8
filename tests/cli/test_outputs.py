"""An output keeps its file's mode and link, and never replaces a file of another kind."""

import csv
import os
import stat
from pathlib import Path

import pandas as pd
import pytest
from helpers import QUICK_FLAGS, quick_fit

import vipfast
from vipfast import VipfastError
from vipfast.cli import main

COMMANDS = {
    "out.vip": ["fit", "survey.csv", *QUICK_FLAGS, "--out"],
    "out.onnx": ["export", "m.vip", "--out"],
    "out.csv": ["predict", "m.vip", "survey.csv", "--out"],
    "out.parquet": ["estimate", "m.vip", "survey.csv", "--out"],
    "out.html": ["report", "m.vip", "survey.csv", "--out"],
    "out.geojson": ["inspect", "m.vip", "--sensors-out"],
}
each_output = pytest.mark.parametrize("name", COMMANDS)


@pytest.fixture(autouse=True)
def folder(compact, survey, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    compact.save("m.vip")
    survey.to_frame().to_csv("survey.csv")


@each_output
def test_the_mode_and_the_link_stay(name):
    (real := Path("elsewhere", name)).parent.mkdir()
    real.touch()
    real.chmod(0o640)
    Path(name).symlink_to(real)
    assert not main([*COMMANDS[name], name])
    assert Path(name).is_symlink()
    assert (real.stat().st_size > 0, stat.S_IMODE(real.stat().st_mode)) == (True, 0o640)


@each_output
@pytest.mark.parametrize("ending", [".sqlite", ".xlsx", ".csv.gz", ".checkpoint"])
def test_an_ending_says_the_format(name, ending, capsys):
    assert main([*COMMANDS[name], f"out{ending}"]) == 1
    assert "names another format" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["m.vip", "survey.csv"]


@each_output
@pytest.mark.parametrize("has_ending", [False, True])
def test_a_file_of_another_kind_stays(name, has_ending, capsys):
    content = Path("survey.csv" if name == "out.vip" else "m.vip").read_bytes()
    (path := Path(name if has_ending else "precious")).write_bytes(content)
    assert main([*COMMANDS[name], str(path)]) == 1
    assert "must not replace" in capsys.readouterr().err
    assert path.read_bytes() == content


@pytest.mark.parametrize("name", ["notes.txt", "NOTES"])
def test_prose_is_no_table(name):
    Path(name).write_text("Call the depot, and ask\nfor the keys\n")
    assert main([*COMMANDS["out.csv"], name]) == 1


@each_output
def test_an_ending_that_names_no_format_serves_again_and_again(name):
    for _ in range(2):
        assert not main([*COMMANDS[name], "out.v2"])
    if name in ("out.vip", "out.onnx"):
        assert vipfast.load("out.v2").locations == vipfast.load("m.vip").locations


@pytest.mark.parametrize("option", ["--coords", "--graph", "--locations"])
def test_no_input_is_replaced(option, capsys):
    Path("given.csv").write_text("id,latitude,longitude\n")
    assert main([*COMMANDS["out.csv"], "given.csv", option, "given.csv"]) == 1
    assert "also an input" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["new/", "x" * 300, "survey.csv/out.csv", "link.csv"])
def test_a_name_that_cannot_serve(name, capsys):
    Path("link.csv").symlink_to("table.parquet")
    assert main([*COMMANDS["out.csv"], name]) == 1
    assert "cannot write" in capsys.readouterr().err


def test_a_repository_s_next_version_is_as_private_as_the_last():
    export = ["export", "m.vip", "--repository=models", "--name=m"]
    assert not main(export)
    for file in Path("models/m/1").iterdir():
        file.chmod(0o600)
    assert not main(export)
    assert {stat.S_IMODE(file.stat().st_mode) for file in Path("models/m/2").iterdir()} == {0o600}


def test_python_replaces_no_other_kind_either(compact, survey):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    os.mkfifo("pipe")
    for write in (compact.save, compact.export, lambda path: compact.report(survey, path)):
        for path in ("survey.csv", "pipe") if write == compact.save else ("m.vip", "pipe"):
            with pytest.raises(VipfastError, match="cannot write"):
                write(path)
    assert before == {path: path.read_bytes() for path in before}


def test_ids_are_printed_without_their_terminal_escapes(survey, capsys):
    frame = survey.to_frame().add_prefix("\x1b]0;title\x07\x9b2J\r.")
    quick_fit(vipfast.read(frame)).save("m.vip")
    frame.to_csv("survey.csv", quoting=csv.QUOTE_NONNUMERIC)
    frame.iloc[:, :1].to_csv("one.csv", quoting=csv.QUOTE_NONNUMERIC)
    for command in (["inspect"], ["predict", "survey.csv"], ["predict", "one.csv"]):
        main([command[0], "m.vip", *command[1:]])
        printed = "".join(capsys.readouterr())
        assert "road-" in printed
        assert not {"\x1b", "\x07", "\x9b", "\r"} & set(printed)
    assert not main(["predict", "m.vip", "survey.csv", "--out=out.csv"])
    assert list(pd.read_csv("out.csv", index_col=0)) == list(frame)  # a file keeps them
