"""A masked network and its baked model, for holding each backend to what was trained."""

import numpy as np
import torch
from helpers import TOLERANCE, selector_of

from vipfast.baked.records import TrainingRecord
from vipfast.data.synthetic import road_network
from vipfast.model.network import Masks
from vipfast.training.bake import bake
from vipfast.training.ranks import Ranks
from vipfast.training.settings import resolve_settings
from vipfast.training.trainer import Trained, Trainer

ADDITIONS = {"token_steps": 5, "own_path": True, "network_term": True, "level_gain": True}
BRIDGES = [
    *(("compact", {}), ("paper", {}), ("compact", {"extrapolation": False})),
    (
        "paper",
        ADDITIONS
        | {
            "gated_queries": True,
            "location_scaling": True,
            "temporal_layers": 1,
            "spatial_layers": 1,
        },
    ),
]


def bake_and_check(preset, overrides, n, m, empty_head, open_forecasters):
    data, settings = road_network(n, 5), resolve_settings(preset, overrides)
    data.values[-450:-400, ::2] = np.nan
    selector = selector_of(data, m, settings=settings)
    trainer = Trainer(selector, settings, 1, Ranks(torch.device("cpu")))
    training_set = trainer.training_set
    network, q = trainer.network.eval(), settings.width
    with torch.no_grad():
        for parameter in network.parameters():  # so that nothing hides behind a zero or a one
            parameter += 0.02 * torch.randn_like(parameter)
    first_column = q // settings.heads if empty_head else 0
    columns = first_column + torch.randperm(q - first_column)[: q // 3]
    trainer.masks = Masks(torch.randperm(n)[:m].sort().values, columns.sort().values)
    model = bake(
        Trained(network, trainer.masks, trainer.final_links, training_set), data, TrainingRecord()
    )
    assert (model.config.key_widths[0] == 0) == empty_head

    ends = trainer.survey.validation_windows[20::55]
    windows, _ = training_set.batch(ends)
    with torch.no_grad():
        expected = network(windows, trainer.masks, trainer.final_links).clamp(min=0).numpy()
    values = windows.values[:, :, trainer.masks.sensors].numpy()
    for runner in open_forecasters(model):
        forecast = runner.run(values, data.times[ends].to_numpy())
        assert np.abs(forecast - expected).max() < TOLERANCE * trainer.survey.deviation, runner
