"""The host's share of a small `triton` call, beside a whole `native` one. No kernel runs.

build/stand-in/bin/python -m stand_in --bare -m stand_in.host_time
"""

import statistics
import timeit
from functools import partial

import stand_in
import vipfast
from vipfast.backends import open_backend
from vipfast.backends.base import Options
from vipfast.backends.random_model import random_inputs, random_model

CALLS, ROUNDS = 200, 25

model = random_model("compact", 170)
inputs = random_inputs(model.config, 1)
calls = {
    name: partial(vipfast.Forecaster(model, open_backend(name, model, Options(1))).run, *inputs)
    for name in ("triton", "native")
}
seconds = {name: [] for name in calls}
with stand_in.skipping_kernels():
    for name in [*calls] * ROUNDS:
        seconds[name].append(timeit.timeit(calls[name], number=CALLS) / CALLS)
for name, times in seconds.items():
    print(f"{name}: {statistics.median(times) * 1e6:.0f} microseconds")
