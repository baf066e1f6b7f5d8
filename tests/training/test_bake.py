import numpy as np
import pytest
import torch
from helpers import TOLERANCE, forecaster, selector_of

from vipfast._native import instruction_sets
from vipfast.data.synthetic import road_network
from vipfast.model.network import Masks
from vipfast.training.bake import bake
from vipfast.training.ranks import Ranks
from vipfast.training.settings import resolve_settings
from vipfast.training.trainer import Trainer


@pytest.mark.parametrize(
    ("preset", "overrides"), [("compact", {}), ("paper", {}), ("compact", {"extrapolation": False})]
)
@pytest.mark.parametrize(
    ("n", "m", "empty_head"), [(23, 1, False), (11, 11, True), (41, 35, False)]
)
def test_masked_network_and_every_backend_agree(preset, overrides, n, m, empty_head):
    data, settings = road_network(n, 5), resolve_settings(preset, overrides)
    data.values[-450:-400, ::2] = np.nan
    selector = selector_of(data, m, settings=settings)
    trainer, training_set = (
        Trainer(selector, settings, 1, Ranks(torch.device("cpu"))),
        selector.training_set,
    )
    network, q = trainer.network.eval(), settings.width
    with torch.no_grad():
        for parameter in network.parameters():  # so that nothing hides behind a zero or a one
            parameter += 0.02 * torch.randn_like(parameter)
    first_column = q // settings.heads if empty_head else 0
    columns = first_column + torch.randperm(q - first_column)[: q // 3]
    trainer.masks = Masks(torch.randperm(n)[:m].sort().values, columns.sort().values)
    model = bake(network, trainer.masks, trainer.final_links, training_set.profile, data, {})
    assert (model.config.key_widths[0] == 0) == empty_head

    ends = training_set.validation_windows[20::55]
    windows, _ = training_set.batch(ends)
    with torch.no_grad():
        expected = network(windows, trainer.masks, trainer.final_links).numpy()
    values = windows.values[:, :, trainer.masks.sensors].numpy()
    for runner in [
        forecaster(model, "torch"),
        *(forecaster(model, isa=i) for i in instruction_sets()),
    ]:
        forecast = runner.run(values, data.times[ends].to_numpy())
        assert np.abs(forecast - expected).max() < TOLERANCE * training_set.deviation
