import io
import json
import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, QUICK_FLAGS, forecaster

import vipfast
from vipfast.cli import main
from vipfast.data.synthetic import road_network


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        return capsys.readouterr()

    return run


@pytest.fixture
def survey_file(survey, tmp_path):
    survey.to_frame().to_csv(tmp_path / "survey.csv")
    return tmp_path / "survey.csv"


def test_the_model_remembers_how_an_undated_survey_was_read(run, survey, tmp_path):
    data, model = tmp_path / "flow.npz", tmp_path / "m.vip"
    np.savez(data, data=np.nan_to_num(survey.values))
    flags = ["--start", "2016-07-01", "--freq", "5min", "--missing", "0"]
    fitted = run("fit", data, *flags, "--sensors", "25%", "--out", model, *QUICK_FLAGS)
    assert "left" in fitted.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["flow.npz", "m.vip"]

    result = json.loads(run("evaluate", model, data, "--json").out)
    assert result == json.loads(run("evaluate", model, data, *flags, "--json").out)
    assert (result["backend"], result["last"]) == ("native", "2016-07-04T23:55:00")
    assert f"{result['unsensed']['mae']:.2f}" in run("evaluate", model, data).out

    np.savez(tmp_path / "recent.npz", data=survey.values[-20:])
    assert "--start" in run("predict", model, tmp_path / "recent.npz", status=1).err
    dated = run("predict", model, tmp_path / "recent.npz", "--start", "2020-02-02").out
    assert dated.splitlines()[1].startswith("2020-02-02 01:40")


def test_predict_writes_what_the_api_returns(
    run, compact, compact_file, survey, survey_file, tmp_path
):
    printed = run("predict", compact_file, survey_file).out
    run("predict", compact_file, survey_file, "--out", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == printed
    table = pd.read_csv(
        io.StringIO(printed), index_col="time", dtype=dict.fromkeys(survey.ids, "f4")
    )
    np.testing.assert_array_equal(table, compact.predict(survey))


def test_ids_stay_text_in_csv_and_survive_the_round_trip(run, compact, survey, tmp_path):
    ids = ["=1+1", "-2", "'@x", "<b>", 'a,"b"', *survey.ids[5:]]
    forecaster(replace(compact._model, ids=ids)).save(tmp_path / "m.vip")
    survey.to_frame().set_axis(ids, axis=1).to_parquet(tmp_path / "in.parquet")
    run("predict", tmp_path / "m.vip", tmp_path / "in.parquet", "--out", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().startswith("time,'=1+1,'-2,''@x,<b>,")
    assert vipfast.read(tmp_path / "out.csv").ids == ids


def test_inspect(run, compact, compact_file, survey, survey_file):
    assert json.loads(run("inspect", compact_file, "--json").out)["sensors"] == compact.sensors
    described = json.loads(run("inspect", survey_file, "--json").out)
    assert (described["rows"], described["step"]) == (1152, "5min")
    assert described["readings"] == np.isfinite(survey.values).sum()
    assert compact.sensors[0] in run("inspect", compact_file, survey_file).out


def test_doctor(run):
    report = run("doctor").out
    assert "native (baseline)" in report
    assert report.count("works") >= 2


def test_demo(run, tmp_path, monkeypatch):
    monkeypatch.setattr("vipfast.data.synthetic.road_network", lambda: road_network(10, 3))
    monkeypatch.setattr("vipfast.cli.demo.fit", partial(vipfast.fit, settings=QUICK))
    output = run("demo", "--out", tmp_path / "demo").out
    assert "synthetic" in output
    assert vipfast.read(tmp_path / "demo" / "forecast.csv").values.shape == (12, 10)
    (tmp_path / "model.vip").write_text("mine")
    assert "would replace" in run("demo", "--out", tmp_path, status=1).err


def test_faults_get_one_line_and_no_output(run, survey_file, tmp_path):
    for arguments, message in [
        (("fit", tmp_path / "absent.csv", "--out", tmp_path / "m.vip"), "no such file"),
        (("fit", survey_file, "--out", tmp_path / "absent" / "m.vip"), "cannot write"),
        (("fit", survey_file, "--out", survey_file), "also an input"),
        (("evaluate", survey_file, survey_file), "not a vipfast model"),
    ]:
        out, err = run(*arguments, status=1)
        assert (out, err.count("\n")) == ("", 1)
        assert message in err


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ([], "greedy"),
        (["--set", "candidates=2"], "vip"),
        (["--select", "random"], "random"),
        (["--keep", "road-03"], "given"),
    ],
)
def test_fit_says_what_chose_the_sensors(flags, method, run, survey_file, tmp_path):
    printed = run("fit", survey_file, "--out", tmp_path / "m.vip", *QUICK_FLAGS, *flags).out
    assert ["select", method] in [line.split() for line in printed.splitlines()]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ('predict "$1" "$2" > /dev/full', "No space left on device"),
        ('inspect "$1" > /dev/full', "No space left on device"),
        ("--help > /dev/full", "No space left on device"),
        ('inspect "$1" >&-', "it is closed"),
    ],
)
def test_an_output_that_fails_gets_one_line(command, cause, compact_file, survey_file):
    script = ["sh", "-c", f'"$0" -m vipfast {command}', sys.executable, compact_file, survey_file]
    result = subprocess.run(script, capture_output=True, text=True)
    errors = [line for line in result.stderr.splitlines() if not line.startswith("warning: ")]
    assert (result.returncode, errors) == (1, [f"error: cannot write to standard output: {cause}"])
