"""What `predict` on a clean frame costs beyond `run`, with the two taking turns."""

import statistics
import time
from pathlib import Path

import numpy as np
import pandas as pd

import vipfast
from harness.options import table_parser
from harness.record import figure, show_table
from vipfast.baked.calendar import wall_seconds

_SECONDS, _FEWEST_CALLS = 5.0, 20


def measure(path: Path) -> list[str]:
    model = vipfast.load(path)
    baked, rng = model._model, np.random.default_rng(0)
    sensors, calendar = baked.arrays["sensors"], baked.config.calendar
    step = pd.Timedelta(seconds=model._model.config.step_seconds)
    ran: list[float] = []
    predicted: list[float] = []
    while sum(predicted[1:]) < _SECONDS or len(predicted) < _FEWEST_CALLS:
        # A new frame each time, as a live feed builds it: its labels are equal, but not the same.
        last = pd.Timestamp("2025-01-06") + len(ran) % 1000 * step
        times = pd.date_range(end=last, periods=model.history, freq=step)
        # Near the profile, or the warnings would be timed too.
        usual = baked.profile(calendar.slots(wall_seconds(times)), sensors)[None]
        values = (usual * rng.uniform(0.95, 1.05, usual.shape)).clip(min=0).astype(np.float32)
        frame = pd.DataFrame(values[0].astype(float), times, list(model.sensors))
        lasts = times[-1:].to_numpy("datetime64[s]")
        start = time.perf_counter()
        expected = model.run(values, lasts)
        between = time.perf_counter()
        found = model.predict(frame)
        predicted.append(time.perf_counter() - between)
        ran.append(between - start)
        np.testing.assert_array_equal(found.to_numpy(), expected[0])
    added = statistics.median(predicted) - statistics.median(ran)
    return [path.name, f"{len(model.locations):,}", figure(1e3 * added), figure(1e3 * predicted[0])]


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("models", type=Path, nargs="+")
    arguments = parser.parse_args()
    header = ["Model", "Locations", "`predict` adds to `run`, ms", "The first `predict`, ms"]
    show_table("predict", header, list(map(measure, arguments.models)), arguments.record)


if __name__ == "__main__":
    main()
