"""A check that needs no PyTorch: a small model, stored with the reference's forecast from it."""

from pathlib import Path

import numpy as np

from vipfast.backends import open_backend
from vipfast.backends.base import Options
from vipfast.backends.random_model import random_model
from vipfast.baked.modelfile import load_model, save_model
from vipfast.baked.trial_inputs import trial_inputs

KNOWN_ANSWER = Path(__file__).with_suffix(".vip")
# One model that takes every kernel, at widths that leave a ragged end in each.
_EVERY_KERNEL = {
    **{"history": 7, "step_seconds": 6 * 3600, "missing_codes": (-1.0,), "profile_rank": 7},
    **{"value_width": 5, "location_width": 9, "time_width": 2, "weekday_width": 2},
    **{"key_widths": (3, 5), "feed_forward": 21, "spatial_layers": 1},
    **{"dense_rank": 3, "head_width": 23, "token_steps": 2, "value_hidden": 6},
    **{"highest": 330.0, "holidays": (19_724, 19_725)},
}


def known_answer_error(backend: str, options: Options) -> float:
    """The largest distance from the stored forecast, in standard deviations."""
    model = load_model(KNOWN_ANSWER)
    values, last, expected = (model.arrays[f"known_{x}"] for x in ("values", "last", "forecast"))
    forecast = open_backend(backend, model, options).run(values, last)
    return float(np.abs(forecast - expected).max()) / model.deviation


def write_known_answer() -> None:
    """Run this when a new kernel joins `_EVERY_KERNEL`."""
    from vipfast.baked.reference import exact_forecast  # imports torch

    model = random_model("compact", 53, 19, 0, **_EVERY_KERNEL)
    values, last = trial_inputs(model, 2)
    forecast = exact_forecast(model, values, last)
    model.arrays.update(known_values=values, known_last=last, known_forecast=forecast)
    save_model(model, KNOWN_ANSWER)
