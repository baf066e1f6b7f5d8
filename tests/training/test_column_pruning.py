import pytest
import torch
from helpers import SEED, selector_of

from vipfast.model.network import Network
from vipfast.training.ranks import Ranks
from vipfast.training.settings import resolve_settings
from vipfast.training.trainer import Trainer
from vipfast.training.training_set import TrainingSet

PLANTED = [2, 6, 11, 15]


def plant(network):
    """A few query and key columns steer the attention, and the attention moves the forecast. The
    others are just as large, but their keys are the same for every token."""
    layer = network.layers[0]
    idle = ~torch.isin(torch.arange(network.arch.width), torch.tensor(PLANTED))
    with torch.no_grad():
        for linear, deviation in ((layer.query, 1), (layer.key, 1), (layer.value, 0.5)):
            linear.weight.normal_(0, deviation)
        layer.key.weight[idle] = 0
        layer.key.bias[idle] = 1
        network.output.weight[:-1].normal_(0, 1)


def columns_kept(survey, seed, monkeypatch, **changes):
    """The network starts as the teacher that its labels come from, so it has only to keep that."""
    quiet = {"hide_rate": 0, "dropout": 0, "shift_rate": 0, "sensor_shift_rate": 0}
    quiet["statistical_share"] = 0
    settings = resolve_settings(
        "compact", quiet | {"final_epochs": 0, "refresh_profile": False} | changes
    )
    selector = selector_of(survey, 1, settings=settings)
    trainer = Trainer(selector, settings, 3 * SEED + seed, Ranks(torch.device("cpu")))
    plant(trainer.network)
    teacher = Network(settings, trainer.training_set.scaling(), 12, 12, 288).eval()
    teacher.load_state_dict(trainer.network.state_dict())
    batch, masks, links = TrainingSet.batch, trainer.masks, trainer.final_links

    def taught(self, ends):
        windows = batch(self, ends)[0]
        with torch.no_grad():
            return windows, teacher(windows, masks, links)

    with monkeypatch.context() as patched:
        patched.setattr(TrainingSet, "batch", taught)
        list(trainer.run(lambda stage: None))
    return set(trainer.masks.columns.tolist())


@pytest.mark.seeds
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_pruning_keeps_the_columns_that_matter(seed, survey, monkeypatch):
    kept = columns_kept(survey, seed, monkeypatch)
    assert len(kept) <= 6
    assert kept >= set(PLANTED)


@pytest.mark.seeds
def test_a_random_start_that_scales_the_values_does_not(survey, monkeypatch):
    # By luck it does for about one seed in seven.
    kept = (columns_kept(survey, seed, monkeypatch, gated_queries=False) for seed in range(4))
    assert not all(columns >= set(PLANTED) for columns in kept)
