"""The command, as a scheduler runs it."""

import stat
from pathlib import Path

import pandas as pd
import pytest
from helpers import QUICK_FLAGS, interrupt_after, quick_fit, seasons

import vipfast
from vipfast.cli import main
from vipfast.updating.check import Check

CITY, SENSORS, SURVEY = seasons(9, [900, 500, 700, 400]), ["s0", "s1"], 3 * 168
RECORD, SECOND_SURVEY = CITY[SENSORS][SURVEY:], CITY[SURVEY:]  # only the second is trained on
UPDATE = ["update", "m.vip", "survey.csv", "record.csv", "--out=m.vip"]
MODEL, PREVIOUS, CHECKPOINT = Path("m.vip"), Path("m.vip.previous"), Path("m.vip.checkpoint")


@pytest.fixture(scope="module")
def model():
    return quick_fit(vipfast.read(CITY[:SURVEY]), SENSORS, split=(0.8, 0.2, 0))


@pytest.fixture(autouse=True)
def folder(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Check, "share", 0.8)
    model.save(MODEL)
    CITY[:SURVEY].to_csv("survey.csv")
    RECORD.to_csv("record.csv")


def learned_until():
    return pd.Timestamp(vipfast.load(MODEL)._model.training.validation_until)


def test_it_recovers_from_a_kill_after_the_record_has_grown(monkeypatch):
    SECOND_SURVEY[:-168].to_csv("record.csv")
    with monkeypatch.context() as patched:
        interrupt_after(patched, stages=1)
        assert main(UPDATE) == 130
    assert CHECKPOINT.exists()
    SECOND_SURVEY.to_csv("record.csv")
    assert not main(UPDATE)
    assert learned_until() == RECORD.index[-1]
    assert sorted(Path().glob("m.vip*")) == [MODEL, PREVIOUS]


def test_a_checkpoint_that_it_cannot_use_is_put_aside():
    SECOND_SURVEY.to_csv("record.csv")
    CHECKPOINT.write_bytes(b"half a checkpoint")
    assert not main(UPDATE)
    assert Path("m.vip.checkpoint.unused").read_bytes() == b"half a checkpoint"


def test_it_keeps_the_model_that_it_replaces():
    MODEL.chmod(0o600)
    before = MODEL.read_bytes()
    for _ in range(2):  # the second finds nothing new, and so replaces nothing
        assert not main(UPDATE)
        assert PREVIOUS.read_bytes() == before != MODEL.read_bytes()
    assert {stat.S_IMODE(path.stat().st_mode) for path in (MODEL, PREVIOUS)} == {0o600}


def test_a_model_that_was_deployed_meanwhile_stays(compact, monkeypatch, capsys):
    monkeypatch.setattr(Check, "share", property(lambda _: compact.save(MODEL) or 0.8))
    assert main(UPDATE) == 1
    assert "was replaced while the update ran" in capsys.readouterr().err
    assert vipfast.load(MODEL).fingerprint == compact.fingerprint


def test_rows_from_the_future_are_refused(capsys):
    before, tomorrow = MODEL.read_bytes(), pd.Timestamp.now().ceil("D") + pd.Timedelta("2D")
    ahead = RECORD[:24].set_axis(pd.date_range(tomorrow, periods=24, freq="h"))
    pd.concat([RECORD, ahead]).to_csv("record.csv")
    assert main(UPDATE) == 1
    assert "correct or remove" in capsys.readouterr().err
    assert MODEL.read_bytes() == before


@pytest.mark.parametrize("days_ahead", [[92], [30, 61, 91], [100, 366]])
def test_days_that_are_dated_months_ahead_are_not_learned(days_ahead, capsys):
    strays = (RECORD[-24:].shift(days, "D") for days in days_ahead)
    pd.concat([RECORD, *strays]).to_csv("record.csv")
    assert not main(UPDATE)
    assert "left out the rows from" in capsys.readouterr().err
    assert learned_until() == RECORD.index[-1]


def test_empty_rows_to_the_end_of_the_year_change_nothing():
    assert not main([*UPDATE, "--out=plain.vip"])
    RECORD.reindex(pd.date_range(RECORD.index[0], "2024-12-31", freq="h")).to_csv("record.csv")
    assert not main(UPDATE)
    assert vipfast.load(MODEL).fingerprint == vipfast.load("plain.vip").fingerprint


def test_it_says_so_if_the_model_is_ahead_of_the_data(capsys):
    assert not main(UPDATE)
    RECORD[:-168].to_csv("record.csv")
    assert not main(UPDATE)
    assert "update an earlier model" in capsys.readouterr().err


@pytest.mark.parametrize("source", [PREVIOUS, MODEL])
def test_the_old_model_takes_no_name_that_is_in_use(source, model):
    model.save(PREVIOUS) if source == PREVIOUS else PREVIOUS.write_text("my notes")
    there, replaced = PREVIOUS.read_bytes(), MODEL.read_bytes()
    assert not main(["update", str(source), *UPDATE[2:]])
    assert (PREVIOUS.read_bytes(), Path(f"{PREVIOUS}.2").read_bytes()) == (there, replaced)


def test_its_leftover_does_not_block_a_fit(monkeypatch):
    SECOND_SURVEY.to_csv("record.csv")
    with monkeypatch.context() as patched:
        interrupt_after(patched, stages=1)
        assert main(UPDATE) == 130
    assert not main(["fit", "survey.csv", "--out=m.vip", *QUICK_FLAGS])
