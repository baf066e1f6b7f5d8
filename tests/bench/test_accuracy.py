import json
import sys

import numpy as np
import pytest
from helpers import QUICK, SMALL_PAPER, frame_of, planted, quick_fit, seasons

import accuracy
import vipfast
from harness.experiment import Experiment
from harness.paired import PairedDifference


def test_tables_are_printed_and_a_second_run_fits_nothing(survey, tmp_path, monkeypatch, capsys):
    np.savez(tmp_path / "flow.npz", data=survey.values)
    monkeypatch.setattr(accuracy, "SMALL", SMALL_PAPER | {"round_epochs": 0, "pretrain_epochs": 0})
    arguments = [tmp_path / "flow.npz", "--name", "pems08", "--run", "main", "replay", "--seeds", 0]
    arguments += ["--folder", tmp_path / "runs", *(f"--set={k}={v}" for k, v in QUICK.items())]
    arguments += ["--record", "trial", f"--results={tmp_path / 'results.json'}"]
    monkeypatch.setattr(sys, "argv", ["accuracy.py", *map(str, arguments)])
    accuracy.main()
    first = capsys.readouterr().out
    assert all(
        text in first
        for text in ("2016-07-01", "ridge, greedy", "Published: VIP", "inverse replay")
    )
    recorded = json.loads((tmp_path / "results.json").read_text())
    assert list(recorded) == [
        "trial",
        "trial: VIP",
        "trial: random replay",
        "trial: inverse replay",
    ]
    printed = next(line for line in first.splitlines() if "vipfast compact" in line).split("|")[2:5]
    scores = [recorded["trial"][name] for name in ("mae", "rmse", "mape")]
    assert scores == pytest.approx([float(cell) for cell in printed], abs=0.006)
    assert recorded["trial"]["command"].startswith("python bench/accuracy.py flow.npz --name")
    assert str(tmp_path) not in recorded["trial"]["command"]
    monkeypatch.setattr(vipfast, "fit", None)
    accuracy.main()
    assert capsys.readouterr().out == first


def test_ridge_beats_the_profile(survey, compact, tmp_path):
    experiment, whole = Experiment(survey, (0.6, 0.2, 0.2), tmp_path), compact.evaluate(survey)
    assert experiment.ridge(compact._model, "greedy", 0)["rmse"] < whole["profile"]["rmse"]


def test_dead_sensors_cost_what_they_knew_and_are_still_scored(tmp_path):
    data = planted(5)
    settings = QUICK | {"final_epochs": 10}
    model = quick_fit(data, ["s0", "s1", "s5"], settings, history=4, horizon=4)
    whole = model.evaluate(data)
    dead = Experiment(data, (0.6, 0.2, 0.2), tmp_path).with_dead_pairs(model, 0)
    assert [scores["count"] for scores in dead] == [whole["count"]] * 3
    # Only s5 sees what is coming, and two of the three pairs hold it.
    least, *with_the_leader = sorted(scores["mae"] / whole["mae"] for scores in dead)
    assert least == pytest.approx(1, abs=0.1)
    assert min(with_the_leader) > 1.4


def test_a_paired_difference_ignores_what_the_seeds_share():
    # Differences of 1, 2 and 3 have a standard error of 1 / √3, and Student's t is 4.303.
    difference = PairedDifference.of([11, 22, 33], [10, 20, 30])
    assert (difference.mean, difference.high) == pytest.approx((2, 2 + 4.303 / 3**0.5), abs=1e-3)
    assert (difference.cells(), difference.verdict) == (["+2.00", "-0.48 to +4.48"], "undecided")
    assert PairedDifference.of([11, 21.1, 30.9], [10, 20, 30]).verdict == "confirmed"
    assert PairedDifference.of([10, 20, 30], [11, 21.1, 30.9]).verdict == "contradicted"
    assert PairedDifference.of([30], [10]).verdict == "undecided"


def recorded(frame, kind, epochs, folder, monkeypatch):
    frame.to_csv(folder / "s.csv")
    flags = [f"--run={kind}", "--seeds=0", f"--set=final_epochs={epochs}", "--set=round_epochs=0"]
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", ["accuracy.py", "s.csv", *flags, "--record=s", "--results=r"])
    accuracy.main()
    return json.loads((folder / "r").read_text())[f"s: {kind}"]


def test_service_is_scored_and_recorded(tmp_path, monkeypatch):
    day = 60 + 50 * np.sin(np.arange(24 * 36) / 24 * 2 * np.pi)
    frame = frame_of(day[:, None] * [1, 2, 3], freq="1h")
    frame[24 * 28 :] *= 2
    run = recorded(frame, "service", 0, tmp_path, monkeypatch)
    assert run["factoring_mae"] == run["factoring_total"] == 0
    assert run["frozen_mae"] > 50  # an untrained network does not follow the doubling
    assert run["total"] < 10  # but an estimate needs none
    assert run["statistical_mae"] < run["frozen_mae"] / 4  # nor does the statistical forecast


def test_a_moving_counter_finds_a_change_that_no_sensor_sees(tmp_path, monkeypatch):
    frame = seasons(10, [900, 800, 300, 200, 100], swing=0).astype(float)
    frame.iloc[24 * 28 :, 2:] *= 1.5
    frame.iloc[:100, 2:] = frame.iloc[500:672, 2:] = np.nan  # so that none of them gets the sensor
    run = recorded(frame, "levers", 1, tmp_path, monkeypatch)
    assert run["mae"] < run["fixed_mae"]
    assert run["total"] < run["fixed_total"] / 2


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
