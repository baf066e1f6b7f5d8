"""Windows for a backend, which counts steps on a wall clock that never changes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.model import Floats
from vipfast.errors import warn
from vipfast.health.window import WindowHealth


class Window(NamedTuple):
    """A batch for a backend, and the times that it forecasts. The batch has one entry, or one for
    each side of a clock change."""

    values: Floats
    last: NDArray[np.int64]
    future: pd.DatetimeIndex
    entries: NDArray[np.intp] | None = None  # that each future step is taken from
    second_opinion: "Window | None" = None  # if there is doubt whether some readings are faulty

    def pick(self, forecast: Floats) -> Floats:
        """(batch, horizon, n) to (1, horizon, n)."""
        if self.entries is None:
            return forecast
        return forecast[self.entries, np.arange(len(self.entries))][None]


def make_window(
    values: Floats,
    times: pd.DatetimeIndex,
    wall: NDArray[np.int64],
    health: WindowHealth,
) -> Window:
    """`times` are those of the (history, m) `values`, and then those to forecast. `wall`
    has them as wall-clock seconds.

    Each side of a clock change is forecast as if its clock had held all along. The readings from
    the other side then fall in other hours, and keep their departure from what is usual there.
    """
    history, step = len(values), health.model.config.step_seconds
    future = times[history:]
    future.name = "time"
    since_last = step * np.arange(1 - history, len(future) + 1)
    implied = wall - since_last  # the last row's time, by each row's clock
    if (implied == implied[0]).all():
        return Window(values[None], implied[:1], future)
    last, entries = np.unique(implied[history:], return_inverse=True)
    seconds = np.vstack([wall[:history], last[:, None] + since_last[:history]])
    if np.isnan(usual := health.usual(seconds)).any():
        warn(
            "the clocks change in this window, and a subset's ONNX file cannot move the readings "
            "of the sensors outside it; its .vip file can"
        )
    moved = (values + np.nan_to_num(usual[1:] - usual[0])).clip(health.lowest, health.highest)
    return Window(np.ascontiguousarray(moved, np.float32), last, future, entries)
