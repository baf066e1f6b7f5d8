"""Validation rows choose the length of training, and are then trained on."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import QUICK, quick_fit

import vipfast
from vipfast.baked.schema import forecast_arrays
from vipfast.cli import main
from vipfast.training.schedule import best_epoch
from vipfast.training.trainer import Trainer
from vipfast.training.vip.objective import Objective


@pytest.mark.parametrize(
    ("scores", "averaging", "best"),
    [
        ([1, 5, 4, 3, 3, 4, 4, 4], True, 7),
        ([1, 5, 4, 3, 3, 4, 4, 4], False, 1),
        ([1, 5], True, 2),
        ([], True, 0),
    ],
)
def test_the_best_epoch(scores, averaging, best):
    assert best_epoch(scores, 8, averaging) == best


@pytest.mark.parametrize("refit", [True, False])
def test_the_refit_is_as_long_as_the_best_epoch_and_trains_on_its_own_profile(
    refit, survey, monkeypatch
):
    steps, loss, errors = [], Objective.forecast_loss, iter([3] * 6 + [1, 2])

    def recording(self, ends, masks, links):
        steps.append((ends.max() + 12, self.training_set.survey.profile))
        return loss(self, ends, masks, links)

    def validate(self, entry, links, closely):
        return replace(entry, validation_mae=next(errors) if closely else 9)

    monkeypatch.setattr(Objective, "forecast_loss", recording)
    monkeypatch.setattr(Trainer, "_validated", validate)
    settings = {"final_epochs": 8, "most_steps": 32, "round_epochs": 0, "refresh_profile": refit}
    model = quick_fit(survey, settings=QUICK | settings)._model
    assert (len(steps), model.training.validation_mae) == (32 + 28 * refit, 1)
    last_labels = np.array([row for row, _ in steps]) / len(survey.values)
    assert last_labels[:32].max() < 0.6
    assert 0.6 * refit < last_labels.max() < 0.8
    assert np.array_equal(model.arrays["profile_weights"], steps[-1][1].weights)
    assert np.array_equal(model.arrays["offset"], steps[-1][1].level)


def test_without_the_refit_validation_rows_reach_no_weight(survey):
    values = survey.values.copy()
    values[round(0.6 * len(values)) :] *= 0.999
    first, second = (
        quick_fit(data, survey.ids[:3], QUICK | {"refresh_profile": False})._model
        for data in (survey, replace(survey, values=values))
    )
    weights = forecast_arrays(first.config).keys() - {"sensor_limits"}
    assert all(np.array_equal(first.arrays[k], second.arrays[k]) for k in weights)


@pytest.mark.parametrize(("split", "advised"), [("0.6,0.2,0.2", True), ("0.8,0.2,0", False)])
def test_fit_ends_by_saying_how_to_use_the_whole_survey(split, advised, survey, tmp_path, capsys):
    survey.to_frame().to_csv(tmp_path / "s.csv")
    flags = [f"--set={key}={value}" for key, value in QUICK.items()]
    assert (
        main(["fit", f"{tmp_path}/s.csv", f"--out={tmp_path}/m", f"--split={split}", *flags]) == 0
    )
    assert ("--split 0.8,0.2,0." in capsys.readouterr().err.splitlines()[-1]) == advised
    vipfast.fit(survey, split=[float(x) for x in split.split(",")], settings=QUICK)
    assert ("--split 0.8,0.2,0." in capsys.readouterr().err) == advised
