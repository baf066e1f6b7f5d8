from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import QUICK, quick_fit, selector_of

from vipfast.model.network import Masks
from vipfast.training.links import round_links
from vipfast.training.ranks import join_ranks
from vipfast.training.settings import Settings
from vipfast.training.subnetwork import Subnetwork
from vipfast.training.trainer import Trainer


@pytest.mark.parametrize("final", [True, False])
@pytest.mark.parametrize("network_term", [True, False])
def test_a_part_gives_the_forecasts_and_gradients_of_the_whole(survey, final, network_term):
    settings = Settings(network_term=network_term)
    selector = selector_of(survey, 4, settings=settings)
    with join_ranks("cpu") as ranks:
        trainer = Trainer(selector, settings, 0, ranks)
        network, masks = trainer.network.eval(), trainer.masks
        links = trainer.final_links
        if not final:  # while pruning, some links are from places that have no sensor
            links = round_links(selector, torch.arange(len(survey.ids)), settings, ranks)
    for parameter in network.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    windows, labels = trainer.training_set.batch(np.array([20, 300]))
    # In float32, a forecast near 0 would show how the CPU rounds the large terms that cancel in it.
    network.double()
    seasonal_values = windows.seasonal_values.double()
    windows = replace(windows, values=windows.values.double(), seasonal_values=seasonal_values)
    part = Subnetwork.draw(len(survey.ids), masks, 3)
    own_windows, own_labels = part.cut(windows, labels)
    found = part.forecast(network, own_windows, links)
    expected = network(windows, masks, links)[..., part.places]
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(own_labels, labels[..., part.places], equal_nan=True)
    learnt = [parameter for parameter in network.parameters() if parameter.requires_grad]
    gradients = [
        torch.autograd.grad(x.mean(), learnt, allow_unused=True) for x in (found, expected)
    ]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


def test_every_location_counts_the_same_over_many_steps():
    torch.manual_seed(0)
    masks, totals = Masks(torch.tensor([2, 7]), torch.arange(4)), torch.zeros(10)
    for _ in range(2000):
        part = Subnetwork.draw(10, masks, 3)
        totals[part.places] += part.weights / len(part.places) / 2000
    assert part.places[part.masks.sensors].tolist() == [2, 7]
    assert totals.tolist() == pytest.approx([0.1] * 10, abs=0.01)


@pytest.mark.parametrize(("step_locations", "by_parts"), [(4, True), (0, False), (10, False)])
def test_a_fit_goes_by_parts_only_past_the_limit(survey, step_locations, by_parts):
    with mock.patch.object(Subnetwork, "draw", wraps=Subnetwork.draw) as draw:
        model = quick_fit(survey, 3, QUICK | {"step_locations": step_locations})
    assert draw.called == by_parts
    assert np.isfinite(model.evaluate(survey)["mae"])
