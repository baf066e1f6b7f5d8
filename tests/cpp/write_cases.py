"""Writes the models that `engine_test.cpp` runs: ragged, and with every part on and off."""

import math
import sys
from dataclasses import asdict, replace

import numpy as np

from vipfast.backends.random_model import random_inputs, random_model
from vipfast.baked.calendar import DAY
from vipfast.baked.reference import exact_forecast
from vipfast.baked.subset import subset_of
from vipfast.model.architecture import Architecture

SWITCHES = [name for name, value in vars(Architecture()).items() if isinstance(value, bool)]


def ragged_model(rng, many_sensors):
    def between(least, most):
        return int(rng.integers(least, most + 1))

    n = between(200, 260) if many_sensors else between(1, 110)
    m = between(190, 200) if many_sensors else between(1, min(n, 35))
    heads, values = between(1, 3), between(4, 9)
    arch = Architecture(
        **{name: bool(between(0, 1)) for name in SWITCHES},
        **dict.fromkeys(("value_width", "time_width", "weekday_width"), 1),
        location_width=heads * values - 3,
        heads=heads,
        token_steps=between(1, 5),
        value_hidden=between(0, 1) * between(1, 30),
        feed_forward=between(1, 20),
        head_width=between(1, 70),
        temporal_layers=between(0, 2),
        spatial_layers=between(many_sensors, 2),
        neighbours=between(0, 1) * between(1, 5),
        bridge_rank=between(1, 2),
        profile_rank=between(1, 70),
    )
    return random_model(
        replace(arch, extrapolation=True),
        n,
        m,
        history=between(1, 2 if many_sensors else 13),
        horizon=between(1, 18),
        step_seconds=int(rng.choice([60, 300, 420, DAY])),
        key_widths=tuple(between(0, values) for _ in range(heads)),
        lowest=[None, 0.0, 150.0][between(0, 2)],
        highest=[None, 260.0][between(0, 1)],
        weekend=(4, 5)[: between(1, 2)],
        holidays=tuple(range(12_000, 12_400, 2)[: 200 * between(0, 1)]),
        missing_codes=(-1.0,),
    )


def case(number):
    rng = np.random.default_rng(number)
    model = ragged_model(rng, many_sensors=number % 16 == 0)
    if number % 5 == 1:
        model = subset_of(model, rng.permutation(model.config.locations)[:20])
    values, _ = random_inputs(model.config, 1 + number % 3, number)
    for flat in (0, 0, 90, 260):
        values[:, rng.integers(3) :, rng.random(values.shape[2]) < 0.2] = flat
    odd = rng.random(values.shape) < 0.15
    values[odd] = rng.choice([np.nan, np.inf, -1, 3e38], odd.sum())
    last = rng.choice([-(2**63), 2**63 - 1, rng.integers(11_990 * DAY, 12_410 * DAY)], len(values))
    in_range = np.where(np.abs(last / 2**62) > 1, last % (7 * DAY), last)
    forecast = exact_forecast(model, values, in_range).astype(np.float32)
    sizes = asdict(model.config) | {
        "bounds": model.config.bounds,
        "day_shifts": model.config.day_shifts,
    }
    config = {f"config.{k}": np.array(v, float, ndmin=1) for k, v in sizes.items()}
    return config | model.arrays | {"values": values, "last": last, "forecast": forecast}


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        for number in range(48):
            for name, array in case(number).items():
                sizes = f"{len(array)} {math.prod(array.shape[1:])} {array.nbytes}"
                file.write(f"{name} {sizes}\n".encode() + array.tobytes())
            file.write(b"end\n")
