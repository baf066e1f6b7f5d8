"""Windows for a backend, which counts steps on a wall clock that never changes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.backends.base import Backend
from vipfast.baked.model import BakedModel, Floats
from vipfast.errors import warn


class Window(NamedTuple):
    """A batch for a backend, and the times that it forecasts. The batch has one entry, or one for
    each side of a clock change."""

    values: Floats
    last: NDArray[np.int64]
    future: pd.DatetimeIndex
    entries: NDArray[np.intp] | None = None  # that each future step is taken from

    def pick(self, forecast: Floats) -> Floats:
        """(batch, horizon, n) to (1, horizon, n)."""
        if self.entries is None:
            return forecast
        return forecast[self.entries, np.arange(len(self.entries))][None]


def make_window(
    values: Floats,
    times: pd.DatetimeIndex,
    wall: NDArray[np.int64],
    model: BakedModel,
    backend: Backend,
) -> Window:
    """`times` are those of the (history, m) `values`, and then those to forecast. `wall`
    has them as wall-clock seconds.

    Each side of a clock change is forecast as if its clock had held all along. The readings from
    the other side then fall in other hours, and keep their departure from what is usual there.
    """
    history, step = len(values), model.config.step_seconds
    future = times[history:]
    future.name = "time"
    since_last = step * np.arange(1 - history, len(future) + 1)
    implied = wall - since_last  # the last row's time, by each row's clock
    if (implied == implied[0]).all():
        return Window(values[None], implied[:1], future)
    last, entries = np.unique(implied[history:], return_inverse=True)
    seconds = np.vstack([wall[:history], last[:, None] + since_last[:history]])
    usual = _usual_readings(seconds, model, backend)
    moved = np.where(model.config.missing(values), np.nan, values) + (usual[1:] - usual[0])
    return Window(np.ascontiguousarray(moved, np.float32), last, future, entries)


def _usual_readings(seconds: NDArray[np.int64], model: BakedModel, backend: Backend) -> Floats:
    """(*seconds.shape, m). An ONNX file hides its profile, and shows it when it has no readings."""
    config, sensors = model.config, model.arrays["sensors"]
    if model.has_weights:
        return model.profile(config.calendar.slots(seconds), sensors)
    distinct, places = np.unique(seconds, return_inverse=True)
    nothing = np.full((len(distinct), config.history, config.sensors), np.nan, np.float32)
    usual = np.zeros((len(distinct), config.places), np.float32)
    usual[:, : config.locations] = backend.run(nothing, distinct - config.step_seconds)[:, 0]
    if config.outside_sensors:
        warn(
            "the clocks change in this window, and a subset's ONNX file cannot move the readings "
            "of the sensors outside it; its .vip file can"
        )
    return usual[:, sensors][places]
