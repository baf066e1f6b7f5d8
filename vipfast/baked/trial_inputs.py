"""Inputs that suit a model and try its weak spots, for checking a backend or an export."""

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.baked.model import BakedModel

_WILD = 1000.0
_SATURDAY_MIDNIGHT = 19_728 * DAY  # 2024-01-06


def trial_inputs(
    model: BakedModel, batch: int, seed: int = 0
) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
    """Plausible readings with gaps, missing codes, one wild value, and a dead and a stuck sensor.

    The first window ends on a Friday at 23:59, so that its forecast crosses into the weekend. If
    the model has holidays, the second crosses into one of them, and the third into a worked day.
    """
    config, arrays, rng = model.config, model.arrays, np.random.default_rng(seed)
    last = _SATURDAY_MIDNIGHT - 60 + np.append(0, rng.integers(7 * DAY, size=batch - 1))
    for window, days in enumerate((config.holidays, config.worked_days), 1):
        if days:
            last[window : window + 1] = rng.choice(days) * DAY - 60
    usual = model.profile(config.calendar.window_slots(last, config.history, 0), arrays["sensors"])
    noise = rng.standard_normal(usual.shape) * arrays["scale"][arrays["sensors"]]
    values = (usual + noise).astype(np.float32)
    values[0, :, -1], values[-1, :, config.sensors // 2] = 0, 2 * usual[-1, 0, config.sensors // 2]
    for code in (np.nan, -1, *config.missing_codes):
        values[rng.random(values.shape) < 0.05] = code
    values[-1, -1, 0] = _WILD * (abs(usual[-1, -1, 0]) + model.deviation)
    return values, last
