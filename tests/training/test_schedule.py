import numpy as np
import pytest
import torch
from helpers import SMALL_PAPER, quick_fit, selector_of

from vipfast.training.schedule import plan_stages
from vipfast.training.settings import resolve_settings
from vipfast.training.training_set import TrainingSet


def paper_stages(m=17, **overrides):
    settings = resolve_settings("paper", {"pretrain_epochs": 0} | overrides)
    return plan_stages(170, 170, m, 1000, settings), settings


def test_the_paper_preset_is_algorithm_1_alone_with_an_epoch_in_each_round():
    stages, _ = paper_stages()
    assert [(stage.phase, stage.steps) for stage in stages] == [("prune", 1000)] * 22


def test_growth_moves_steps_to_the_late_rounds_and_keeps_their_sum():
    steps = [stage.steps for stage in paper_stages(round_growth=32)[0]]
    assert steps[-1] / steps[0] == pytest.approx(32, rel=0.01)
    assert np.divide(steps[1:], steps[:-1]) == pytest.approx(32 ** (1 / 21), rel=0.01)
    assert 22_000 <= sum(steps) <= 22_022


@pytest.mark.parametrize(
    ("schedule", "earlier", "last"),
    [("half", (0.5, 1), (0.5, 1)), ("steady", (1, 1), (1, 1)), ("decaying", (1, 1), (0.25, 0.25))],
)
def test_the_learning_rate_three_quarters_through_a_round(schedule, earlier, last):
    stages, settings = paper_stages(round_schedule=schedule)
    assert [stage.learning_rate_shares(750, settings) for stage in stages[-2:]] == [earlier, last]


@pytest.mark.parametrize(("case", "steps"), [({"round_epochs": 0}, 20_000), ({"m": 170}, 1000)])
def test_without_pruning_steps_something_else_trains_the_final_network(case, steps):
    assert sum(stage.steps for stage in paper_stages(**case)[0] if stage.phase == "final") == steps


def test_a_fit_that_ends_with_pruning_reports_its_whole_validation_error(survey):
    model = quick_fit(survey, 3, SMALL_PAPER | {"final_epochs": 0}, preset="paper")
    assert model._model.training.stages[-1].phase == "prune"
    scores = model.evaluate(survey, rows="validation")
    assert model._model.training.validation_mae == pytest.approx(scores["mae"], rel=1e-3)


def test_location_scaling_standardises_each_location_on_its_training_rows(survey):
    def scaling(**overrides):
        settings = resolve_settings("paper", overrides)
        return TrainingSet(selector_of(survey, 3).survey, settings, torch.device("cpu")).scaling()

    rows = survey.values[: int(0.6 * len(survey.values))]
    own, shared = scaling(location_scaling=True), scaling()
    assert own.offset.numpy() == pytest.approx(np.nanmean(rows, 0), rel=0.01)
    assert own.scale.numpy() == pytest.approx(np.nanstd(rows, 0), rel=0.01)
    assert shared.offset.numpy() == pytest.approx(np.nanmean(rows), rel=0.01)
    assert not own.spread.any()


@pytest.mark.parametrize(
    ("given", "width"),
    [({"heads": 4}, 16), ({"time_width": 8}, 36), ({"value_width": 24, "heads": 4}, 48)],
)
def test_widths_and_heads_that_suited_the_wide_network_still_work(given, width):
    assert resolve_settings("compact", given).width == width
