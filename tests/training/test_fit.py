from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from helpers import QUICK, SEED, SMALL_PAPER, interrupt_after, planted, quick_fit, same_arrays

from vipfast import VipfastError
from vipfast.model.network import Network
from vipfast.training.vip.objective import Objective

both_presets = pytest.mark.parametrize(
    ("preset", "settings"), [("compact", QUICK), ("paper", SMALL_PAPER)], ids=["compact", "paper"]
)


@pytest.mark.seeds
def test_the_default_chooses_a_planted_sensor_and_beats_the_profile():
    data = planted(5)
    model = quick_fit(data, 1, QUICK | {"final_epochs": 8}, history=4, horizon=4)
    result = model.evaluate(data)
    assert model.sensors == ["s5"]
    assert result["mae"] < 0.6 * result["profile"]["mae"]


@pytest.mark.seeds
@pytest.mark.parametrize("leader", [3, 6])
def test_b_hat_learns_a_planted_sensor_from_an_even_start(leader):
    settings = QUICK | {"ranked_start": False, "pretrain_epochs": 2, "mask_learning_rate": 0.01}
    assert quick_fit(planted(leader), 1, settings, history=4, horizon=4).sensors == [f"s{leader}"]


@both_presets
def test_test_rows_cannot_affect_training(preset, settings, survey, request):
    values, first_test_row = survey.values.copy(), round(0.8 * len(survey.values))
    values[first_test_row:] = np.random.default_rng(0).normal(
        1e4, 1e3, values[first_test_row:].shape
    )
    refit = quick_fit(replace(survey, values=values), preset=preset, settings=settings)
    assert same_arrays(refit, request.getfixturevalue(preset))


def test_the_seed_matters_and_the_callers_generator_is_left_alone(survey, compact):
    before = torch.get_rng_state()
    assert not same_arrays(quick_fit(survey, seed=SEED + 1), compact)
    assert torch.equal(torch.get_rng_state(), before)


@both_presets
def test_resuming_gives_the_unbroken_model(preset, settings, survey, tmp_path, monkeypatch):
    # With the refit there are 6 stages, whichever epoch is best.
    settings = settings | {"final_epochs": 2.1, "batch_size": 16, "refresh_profile": True}
    fit = partial(quick_fit, survey, preset=preset, settings=settings)
    unbroken = fit()
    for stages_done in (1, 4, 5, 6):
        path = tmp_path / f"{stages_done}.checkpoint"
        with monkeypatch.context() as patch:
            interrupt_after(patch, stages_done)
            with pytest.raises(KeyboardInterrupt):
                fit(checkpoint=path)
        with pytest.raises(VipfastError, match="--resume"):
            fit(checkpoint=path)
        with pytest.raises(VipfastError, match="other seed"):
            fit(checkpoint=path, resume=True, seed=SEED + 5)
        assert same_arrays(fit(checkpoint=path, resume=True), unbroken), stages_done


@pytest.mark.seeds
def test_replay_uses_the_masks_and_windows_of_its_time(survey, monkeypatch):
    calls, original = [], Objective.forecast_loss

    def recording(self, ends, masks, links):
        calls.append((tuple(ends), tuple(masks.sensors.tolist()), tuple(masks.columns.tolist())))
        return original(self, ends, masks, links)

    monkeypatch.setattr(Objective, "forecast_loss", recording)
    quick_fit(survey, 7, QUICK | {"mask_learning_rate": 0.2, "final_epochs": 0})
    # One round of 12 steps. The buffer holds 2 batches, so each later step also replays one.
    fresh, replayed = calls[:2] + calls[2::2], calls[3::2]
    assert (len(fresh), len(replayed)) == (12, 10)
    assert len({call[1:] for call in fresh}) > 1
    assert all(call in fresh[: step + 2] for step, call in enumerate(replayed))


@both_presets
def test_awkward_columns_leave_training_finite(preset, settings, survey):
    values = survey.values.copy()
    values[:, 0], values[:, 1], values[7, 2], values[100:400] = 42, np.nan, np.inf, np.nan
    model = quick_fit(replace(survey, values=values, graph=None), preset=preset, settings=settings)
    assert survey.ids[1] not in model.sensors
    assert np.isfinite(model.predict(survey).to_numpy()).all()


@pytest.mark.seeds
def test_readings_are_hidden_in_training_and_not_in_validation(monkeypatch):
    seen, forward = {True: [], False: []}, Network.forward

    def recording(self, windows, *rest):
        seen[self.training].append(windows.values.isnan())
        return forward(self, windows, *rest)

    monkeypatch.setattr(Network, "forward", recording)
    quick_fit(planted(5), 1, QUICK | {"hide_rate": 0.2})
    hidden = torch.cat(seen[True])
    # A fifth of the sensors, and a tenth of the others' readings.
    assert hidden.all(dim=1).float().mean() == pytest.approx(0.2, abs=0.02)
    assert hidden.float().mean() == pytest.approx(0.28, abs=0.02)
    assert not torch.cat(seen[False]).any()


@pytest.mark.seeds
def test_with_its_only_sensor_dead_a_model_does_as_well_as_the_profile():
    data = planted(5)
    # So short a fit must be shown more outages than the default's one window in 25.
    model = quick_fit(data, 1, QUICK | {"final_epochs": 4, "hide_rate": 0.3}, history=4, horizon=4)
    data.values[:, 5] = np.nan
    scores = model.evaluate(data)
    assert scores["mae"] < 1.03 * scores["profile"]["mae"]


def test_the_profile_is_refitted_with_validation_rows_unless_told_not_to(survey):
    values = survey.values.copy()
    values[round(0.6 * len(values)) :, 0] += 40
    data, settings = replace(survey, values=values), QUICK | {"round_epochs": 0, "final_epochs": 0}
    fresh, stale = (
        quick_fit(data, settings=settings | {"refresh_profile": flag}).evaluate(data)["profile"][
            "mae"
        ]
        for flag in (True, False)
    )
    assert fresh < stale - 0.5


def test_every_location_may_have_a_sensor(survey):
    assert quick_fit(survey, "100%").sensors == survey.ids


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sensors": 0}, "from 1 to 13"),
        ({"sensors": "120%"}, "percentage"),
        ({"sensors": 0.1}, "percentage"),
        ({"preset": "huge"}, "compact or paper"),
        ({"split": (0.5, 0.2, 0.2)}, "add up to 1"),
        ({"history": 1000}, "too few"),
        ({"horizon": 0}, "horizon"),
        ({"device": "tpu"}, "unknown device"),
        ({"settings": {"final_epoch": 1}}, "did you mean final_epochs"),
        ({"settings": {"penalty": "l3"}}, "l1 or l2 or elastic"),
        ({"settings": {"heads": 5}}, "do not divide"),
        ({"settings": {"batch_size": "big"}}, "whole number"),
        ({"settings": {"sensor_rate": 0}}, "above 0"),
        ({"settings": {"token_steps": 0}}, "above 0"),
        ({"settings": {"candidates": 0.5}}, "0, or 1 or more"),
    ],
)
def test_bad_requests_name_their_cause(survey, keywords, message):
    with pytest.raises(VipfastError, match=message):
        quick_fit(survey, **keywords)
