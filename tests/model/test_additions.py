import pytest
import torch

from vipfast.model.additions import NetworkTerm


def terms(sensors, dropout=True, training=True):
    """The term at one location, for many windows whose summaries are all 1."""
    torch.manual_seed(0)
    term = NetworkTerm(20, links=8, dropout=dropout).train(training)
    return term(torch.ones(4000, sensors, 3), torch.ones(20), torch.arange(sensors))[:, 0].detach()


def test_training_leaves_the_network_term_out_of_whole_windows_and_keeps_its_mean():
    found = terms(sensors=9)
    assert torch.equal(found[:, 0], found[:, 2])
    assert (found == 0).float().mean().item() == pytest.approx(0.3, abs=0.03)
    assert found.mean().item() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    "case", [{"sensors": 8}, {"sensors": 9, "dropout": False}, {"sensors": 9, "training": False}]
)
def test_the_network_term_is_otherwise_always_there(case):
    assert torch.allclose(terms(**case), torch.ones(1))
