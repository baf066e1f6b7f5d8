from functools import partial

import numpy as np
import pytest
import torch
from helpers import QUICK, SMALL_PAPER, frame_of, interrupt_after, quick_fit, same_arrays
from scipy.signal import lfilter

import vipfast
from vipfast.training.ranks import Ranks
from vipfast.training.settings import resolve_settings
from vipfast.training.vip.hidden_errors import HiddenErrors

RULE = {"sensor_ranking": "hidden_error"}
# Rounds of a dozen steps must hide each sensor often enough to judge it.
BRIEF = RULE | {"candidates": 0, "hide_rate": 0.3, "batch_size": 48, "final_epochs": 0}


def test_only_a_lasting_error_in_a_hidden_window_counts():
    ranking = HiddenErrors(6, Ranks(torch.device("cpu")))
    # Lasting, noise, without labels, half as large with a label missing, and never hidden.
    first = [[4, 9, np.nan, -2, 1], [4, -9, np.nan, np.nan, 1]]
    errors = torch.tensor([first, [[0, 13, 0, 0, 0]] * 2])
    hidden = torch.tensor([[True, True, True, True, False], [False] * 5])
    for size in (1, 100):  # a batch counts the same, however far training has come
        ranking.add(torch.tensor([0, 1, 2, 4, 5]), size * errors, hidden)
        importance = ranking.importance()
        assert importance[[0, 1, 2, 4]].tolist() == pytest.approx([2, 0, 0, 1])
        assert importance[0] < importance[3] == importance[5] < np.inf  # below a pinned sensor's


@pytest.fixture(scope="module")
def two_wanderers():
    """s5 and s7 wander, each on its own. s2 varies more than either, and is all noise."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1500, 9))
    values[:, [5, 7]] = lfilter([1], [1, -0.95], values[:, [5, 7]], axis=0)
    values[:, 2] *= 4
    return vipfast.read(frame_of(100 + 10 * values))


@pytest.mark.seeds
@pytest.mark.parametrize(
    ("preset", "settings"),
    [
        ("paper", SMALL_PAPER | {"spatial_layers": 0}),
        ("compact", QUICK),
        # A step's part of the network numbers the locations anew.
        ("compact", QUICK | {"step_locations": 1}),
    ],
    ids=["paper", "compact", "by parts"],
)
def test_the_sensors_go_where_no_other_can_tell_what_happens(preset, settings, two_wanderers):
    assert quick_fit(two_wanderers, 2, settings | BRIEF, preset=preset).sensors == ["s5", "s7"]


@pytest.mark.seeds
def test_a_kept_sensor_stays_whatever_its_rank(two_wanderers):
    assert quick_fit(two_wanderers, 3, QUICK | BRIEF, keep=["s8"]).sensors == ["s5", "s7", "s8"]


def test_resuming_goes_on_with_the_same_ranking(survey, tmp_path, monkeypatch):
    fit = partial(quick_fit, survey, settings=QUICK | RULE | {"candidates": 0})
    with monkeypatch.context() as patch:
        interrupt_after(patch, 1)
        with pytest.raises(KeyboardInterrupt):
            fit(checkpoint=tmp_path / "c")
    assert same_arrays(fit(checkpoint=tmp_path / "c", resume=True), fit())


def test_the_rule_needs_hidden_sensors_and_the_paper_preset_has_neither():
    paper = resolve_settings("paper", {})
    assert (paper.sensor_ranking, paper.hide_rate) == ("magnitude", 0)
    assert resolve_settings("paper", RULE).hide_rate == 0.1
    assert resolve_settings("compact", RULE).hide_rate == resolve_settings("compact", {}).hide_rate
    with pytest.raises(vipfast.VipfastError, match="needs a hide_rate above 0"):
        resolve_settings("paper", RULE | {"hide_rate": 0})
