"""The co-optimised variable-parameter loss."""

import numpy as np
import torch
from torch import Tensor

from vipfast.training.settings import Settings


def absolute_error(forecast: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The sum and the count of absolute errors, over the labels that exist."""
    present = ~labels.isnan()
    return ((forecast - labels.nan_to_num()).abs() * present).sum(), present.sum()


def masked_mae(forecast: Tensor, labels: Tensor) -> Tensor:
    total, count = absolute_error(forecast, labels)
    return total / count.clamp(min=1)


def random_l1(importance: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """The L1 norm of `count` entries drawn afresh, which keeps the masks exploring."""
    drawn = rng.choice(len(importance), min(count, len(importance)), replace=False)
    return importance[torch.from_numpy(drawn).to(importance.device)].abs().sum()


def co_optimised_loss(
    main: Tensor,
    replay: Tensor | None,
    b_hat: Tensor,
    p_hat: Tensor,
    settings: Settings,
    rng: np.random.Generator,
) -> Tensor:
    total = main if replay is None else main + settings.replay_weight * replay
    total = total + settings.sensor_penalty * random_l1(b_hat, settings.penalised_sensors, rng)
    return total + settings.column_penalty * random_l1(p_hat, settings.penalised_columns, rng)
