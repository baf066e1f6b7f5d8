"""The co-optimised variable-parameter loss."""

import numpy as np
from torch import Tensor

from vipfast.host.devices import upload
from vipfast.training.settings import Settings

_L1_SHARE = {"l1": 1.0, "l2": 0.0, "elastic": 0.5}


def absolute_error(
    forecast: Tensor, labels: Tensor, weights: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """The weighted sum and the count of absolute errors, over the labels that exist."""
    present = ~labels.isnan()
    return ((forecast - labels.nan_to_num()).abs() * (present * weights)).sum(), present.sum()


def random_penalty(importance: Tensor, count: int, norm: str, rng: np.random.Generator) -> Tensor:
    """A norm of `count` entries drawn afresh, which keeps the masks exploring."""
    drawn = rng.choice(len(importance), min(count, len(importance)), replace=False)
    entries = importance[upload(drawn, importance.device)]
    share = _L1_SHARE[norm]
    return share * entries.abs().sum() + (1 - share) * entries.square().sum()


def co_optimised_loss(
    main: Tensor,
    replay: Tensor | None,
    b_hat: Tensor,
    p_hat: Tensor,
    settings: Settings,
    rng: np.random.Generator,
) -> Tensor:
    """Eq. 20: main + gamma_1 replay + gamma_2 ‖b̂[r_1]‖₁ + gamma_3 ‖p̂[r_2]‖₁.

    The losses are scalars, b̂ is (n,) and p̂ is (q,). `replay` is None until the buffer is full.
    """
    total = main if replay is None else main + settings.replay_weight * replay
    on_sensors = random_penalty(b_hat, settings.penalised_sensors, settings.penalty, rng)
    on_columns = random_penalty(p_hat, settings.penalised_columns, settings.penalty, rng)
    return total + settings.sensor_penalty * on_sensors + settings.column_penalty * on_columns
