"""The paper's rules, against values worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from vipfast.selection.budget import sensor_count
from vipfast.training.settings import PRESETS
from vipfast.training.vip.loss import absolute_error, co_optimised_loss, random_penalty
from vipfast.training.vip.pruning import jaccard_distance, round_quotas, strongest
from vipfast.training.vip.replay import ReplayBuffer, Sample


def test_counts_on_pems08():
    quotas = round_quotas(170, 17, 152, 0.1, 0.05)
    assert [quota.sensors for quota in quotas] == [
        *(153, 137, 123, 111, 100, 90, 81, 73, 65, 59, 53),
        *(48, 43, 38, 35, 31, 28, 25, 22, 20, 18, 17),
    ]
    assert [quota.columns for quota in quotas[:4]] == [144, 137, 130, 123]
    assert quotas[-1].columns == 49


def test_counts_are_exact_where_floating_point_is_not():
    assert [quota.sensors for quota in round_quotas(1000, 300, 8, 0.3, 0)] == [700, 490, 343, 300]


@given(n=st.integers(1, 500), share=st.floats(0, 1), rate=st.sampled_from([0.05, 0.1, 0.4, 0.9]))
def test_rounds_never_grow_and_end_at_the_budget(n, share, rate):
    m = max(1, int(n * share))
    quotas = round_quotas(n, m, 32, rate, rate)
    counts = [n, *(quota.sensors for quota in quotas)]
    assert counts == sorted(counts, reverse=True)
    assert counts[-1] == m
    assert all(quota.columns >= 1 for quota in quotas)


def test_masks_go_by_magnitude_among_survivors_and_ties_go_to_the_first():
    importance = torch.tensor([9.0, 0.5, -3.0, 0.5, 0.1, 0.5])
    assert strongest(importance, torch.arange(1, 6), 3).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("budget", "n", "m"),
    [("10%", 170, 17), ("10%", 207, 20), ("29%", 100, 29), ("1%", 5, 1), (4, 9, 4)],
)
def test_budgets(budget, n, m):
    assert sensor_count(budget, n) == m


def buffer_of(losses, alpha, order="prioritised"):
    buffer = ReplayBuffer(len(losses), alpha, order)
    for loss in losses:
        assert buffer.make_room(np.random.default_rng(0)) is None
        buffer.add(Sample(np.arange(2), torch.ones(1), torch.ones(1), loss))
    return buffer


def test_replay_probabilities():
    # Priorities 1, 1/4 and 1/16 have the square roots 4/4, 2/4 and 1/4.
    assert buffer_of([1, 4, 16], 0.5).probabilities() == pytest.approx([4 / 7, 2 / 7, 1 / 7])
    assert buffer_of([1, 4, 16], 0.5, "inverse").probabilities() == pytest.approx(
        [1 / 7, 2 / 7, 4 / 7]
    )
    assert buffer_of([1, 4], 0.5, "random").probabilities() == pytest.approx([0.5, 0.5])
    assert buffer_of([1, 2], 0.6).probabilities() == pytest.approx([0.60250, 0.39750], abs=1e-5)
    assert buffer_of([0, 2], 0.6).probabilities() == pytest.approx([1, 0], abs=1e-6)


def test_a_full_buffer_draws_by_priority_and_removes_the_draw():
    rng, drawn = np.random.default_rng(0), []
    for _ in range(1000):
        buffer = buffer_of([1, 4, 16], 0.5)
        drawn.append(buffer.make_room(rng).loss)
        assert {sample.loss for sample in buffer.samples} == {1, 4, 16} - {drawn[-1]}
    assert drawn.count(1) / 1000 == pytest.approx(4 / 7, abs=0.05)


def test_main_loss_skips_missing_labels():
    forecast = torch.tensor([5.0, 11.0, 18.0], requires_grad=True)
    total, count = absolute_error(forecast, torch.tensor([np.nan, 10, 20]))
    loss = total / count
    loss.backward()
    assert (loss.item(), forecast.grad.tolist()) == (1.5, [0, 0.5, -0.5])
    assert absolute_error(forecast, torch.full((3,), np.nan)) == (0, 0)


def test_each_term_of_the_summed_loss():
    weights = replace(PRESETS["paper"], replay_weight=0.5, sensor_penalty=2.0, column_penalty=0.1)
    b_hat, p_hat = torch.tensor([3.0, -3.0, 3.0, -3.0]), torch.tensor([-7.0, 7.0])

    def total(replay):
        rng = np.random.default_rng(0)
        return co_optimised_loss(torch.tensor(100.0), replay, b_hat, p_hat, weights, rng).item()

    # Two entries of b_hat and one of p_hat are drawn.
    assert total(torch.tensor(40.0)) == pytest.approx(100 + 20 + 2 * 6 + 0.7)
    assert total(None) == pytest.approx(100 + 2 * 6 + 0.7)


@pytest.mark.parametrize(
    ("norm", "values"), [("l1", {3, 5, 6}), ("l2", {5, 17, 20}), ("elastic", {4, 11, 13})]
)
def test_the_penalty_draws_afresh(norm, values):
    rng, powers = np.random.default_rng(0), torch.tensor([1.0, -2.0, 4.0])
    assert {random_penalty(powers, 2, norm, rng).item() for _ in range(50)} == values


def test_jaccard_distance():
    # The three pairs share 1 of 3, 0 of 4 and 1 of 3.
    selections = [torch.tensor(pair) for pair in ([0, 1], [1, 2], [2, 3])]
    assert jaccard_distance(selections) == pytest.approx(1 - 2 / 9)
