"""From a table of recent readings to a table of forecasts."""

from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.backends.base import Backend
from vipfast.baked.model import BakedModel, Floats
from vipfast.data.readings import Readings
from vipfast.data.time.clock import make_clock, wall_seconds
from vipfast.errors import VipfastError, some, warn
from vipfast.forecast.alignment import latest_window, read_for_model
from vipfast.forecast.intervals import Intervals, check_level
from vipfast.forecast.known_header import KnownHeader

_KEPT_LEVELS = 4
PARTS = ("forecast", "lower", "upper")


class Window(NamedTuple):
    """A batch of one for a backend, and the times that it forecasts."""

    values: Floats
    last: NDArray[np.int64]
    future: pd.DatetimeIndex


class Predictor:
    """`Forecaster.predict`. It keeps what does not change from one call to the next."""

    def __init__(self, model: BakedModel, backend: Backend) -> None:
        self.model, self.backend = model, backend
        self.header: KnownHeader | None = None
        self.intervals = lru_cache(_KEPT_LEVELS)(partial(Intervals, model))

    @cached_property
    def locations(self) -> pd.Index:
        return pd.Index(self.model.ids)

    @cached_property
    def grouped_locations(self) -> pd.MultiIndex:
        empty = pd.DataFrame(np.empty((0, len(self.locations))), columns=self.locations)
        return pd.concat([empty] * 3, axis=1, keys=list(PARTS)).columns

    def table(self, recent: pd.DataFrame | Readings, level: float | None) -> pd.DataFrame:
        """(horizon, n), by the future times. With a `level`, three such groups of columns."""
        window = self.window(recent)
        forecast = self.backend.run(window.values, window.last)
        return self.as_table(window, self.with_bounds(window, forecast, level))

    def window(self, recent: pd.DataFrame | Readings) -> Window:
        values, last = self._latest_window(recent)
        self._warn_of_silence(values)
        times = make_clock(last, self.model.config.horizon + 1, self.model.config.step_seconds)
        return Window(values[None], wall_seconds(times[:1]), times[1:].rename("time"))

    def with_bounds(self, window: Window, forecast: Floats, level: float | None) -> list[Floats]:
        """The forecast, and with a `level` its lower and upper bounds. Each is (1, horizon, n)."""
        if level is None:
            return [forecast]
        intervals = self.intervals(check_level(level))
        return [forecast, *intervals.around(window.values, window.last, forecast)]

    def as_table(self, window: Window, parts: list[Floats]) -> pd.DataFrame:
        values, columns = parts[0], self.locations
        if len(parts) > 1:
            values, columns = np.concatenate(parts, axis=2), self.grouped_locations
        # The caller may rename the columns, so each table has its own shallow copy of them.
        return pd.DataFrame(values[0], window.future, columns.copy(), copy=False)

    def _latest_window(self, recent: pd.DataFrame | Readings) -> tuple[Floats, pd.Timestamp]:
        if isinstance(recent, Readings):
            return latest_window(recent, self.model)
        if not isinstance(recent, pd.DataFrame):
            kind = type(recent).__name__
            raise VipfastError(f"expected a DataFrame of recent readings, not {kind}")
        if self.header and (direct := self.header.latest_window(recent)):
            return direct
        data = read_for_model(recent, self.model, self.model.sensor_ids, {})
        self.header = KnownHeader.of(recent, data, self.model) or self.header
        return latest_window(data, self.model)

    def _warn_of_silence(self, window: Floats) -> None:
        model, missing = self.model, self.model.config.missing(window)
        if missing[-1].all() and not missing.all():
            blank = int(missing[::-1].all(axis=1).argmin())
            warn(
                f"no sensor has a reading in the last {blank} steps; the forecast starts after them"
            )
        if (silent := missing.all(axis=0)).any():
            names = [model.ids[index] for index in model.arrays["sensors"][silent].tolist()]
            warn(f"no reading in the last {len(window)} steps from the sensors {some(names)}")
