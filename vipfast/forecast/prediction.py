"""From a table of recent readings to a table of forecasts."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.backends.base import Backend
from vipfast.baked.model import BakedModel
from vipfast.data.readings import Readings
from vipfast.data.time.clock import make_clock, wall_seconds
from vipfast.forecast.alignment import latest_window
from vipfast.forecast.intervals import Intervals


def forecast_table(
    model: BakedModel, backend: Backend, recent: pd.DataFrame | Readings, level: float | None
) -> pd.DataFrame:
    """(horizon, n), indexed by the future times. With a `level`, three such groups of columns."""
    window, last = latest_window(recent, model)
    times = make_clock(last, model.config.horizon + 1, model.config.step_seconds)
    inputs = window[None], wall_seconds(times[:1])
    forecast = backend.run(*inputs)

    def table(values: NDArray[np.float32]) -> pd.DataFrame:
        return pd.DataFrame(values[0], index=times[1:].rename("time"), columns=model.ids)

    if level is None:
        return table(forecast)
    parts = map(table, (forecast, *Intervals(model, level).around(*inputs, forecast)))
    return pd.concat(parts, axis=1, keys=["forecast", "lower", "upper"])
