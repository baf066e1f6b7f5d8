import sys

import numpy as np
import pytest
from helpers import QUICK, SMALL_PAPER, frame_of, planted, quick_fit

import accuracy
import vipfast
from harness.experiment import Experiment


def test_tables_are_printed_and_a_second_run_fits_nothing(survey, tmp_path, monkeypatch, capsys):
    np.savez(tmp_path / "flow.npz", data=survey.values)
    monkeypatch.setattr(accuracy, "SMALL", SMALL_PAPER | {"round_epochs": 0, "pretrain_epochs": 0})
    arguments = [tmp_path / "flow.npz", "--name", "pems08", "--run", "main", "replay", "--seeds", 0]
    arguments += ["--folder", tmp_path / "runs", *(f"--set={k}={v}" for k, v in QUICK.items())]
    monkeypatch.setattr(sys, "argv", ["accuracy.py", *map(str, arguments)])
    accuracy.main()
    first = capsys.readouterr().out
    assert all(
        text in first
        for text in ("2016-07-01", "ridge, greedy", "Published: VIP", "inverse replay")
    )
    monkeypatch.setattr(vipfast, "fit", None)
    accuracy.main()
    assert capsys.readouterr().out == first


def test_ridge_beats_the_profile(survey, compact, tmp_path):
    experiment, whole = Experiment(survey, (0.6, 0.2, 0.2), tmp_path), compact.evaluate(survey)
    assert experiment.ridge(compact._model, "greedy", 0)["rmse"] < whole["profile"]["rmse"]


def test_dead_sensors_cost_what_they_knew_and_are_still_scored(tmp_path):
    data = planted(5)
    model = quick_fit(data, ["s0", "s1", "s5"], QUICK | {"final_epochs": 10}, history=4, horizon=4)
    whole = model.evaluate(data)
    dead = Experiment(data, (0.6, 0.2, 0.2), tmp_path).with_dead_pairs(model, 0)
    assert [scores["count"] for scores in dead] == [whole["count"]] * 3
    # Only s5 sees what is coming, and two of the three pairs hold it.
    least, *with_the_leader = sorted(scores["mae"] / whole["mae"] for scores in dead)
    assert least == pytest.approx(1, abs=0.1)
    assert min(with_the_leader) > 1.4


def test_verdicts():
    assert accuracy.verdict([20, 20.1, 19.9], [18, 18.1, 17.9]) == "worse"
    assert accuracy.verdict([20, 16, 19], [18, 18.1, 17.9]) == "within noise"


@pytest.mark.parametrize("kind", ["short", "rotating"])
def test_a_survey_is_scored_on_later_rows_beside_factoring(kind, tmp_path, monkeypatch, capsys):
    day = 60 + 50 * np.sin(np.arange(24 * 36) / 24 * 2 * np.pi)
    frame = frame_of(day[:, None] * [1, 2, 3], freq="1h")
    frame[24 * 28 if kind == "short" else 691 :] *= (
        2  # which factoring follows exactly, and an untrained model does not
    )
    frame.to_csv(tmp_path / "s.csv")
    flags = [f"--run={kind}", "--seeds=0", "--set=final_epochs=0", "--set=round_epochs=0"]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["accuracy.py", "s.csv", *flags])
    accuracy.main()
    row = next(line for line in capsys.readouterr().out.splitlines() if "vipfast compact" in line)
    ours, factoring = map(float, row.split("|")[2:4])
    assert (ours > 50, factoring) == (True, 0)
