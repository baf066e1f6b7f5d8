"""From a table of recent readings to a table of forecasts."""

from functools import cached_property, lru_cache, partial

import numpy as np
import pandas as pd

from vipfast.backends.base import Backend
from vipfast.baked.calendar import wall_seconds
from vipfast.baked.model import BakedModel, Floats
from vipfast.data.feed.window import Feed
from vipfast.data.readings import Readings
from vipfast.errors import collecting_warnings, warn
from vipfast.forecast.clock_changes import Window, make_window
from vipfast.forecast.feed_warnings import FeedWarnings
from vipfast.health.faults import Fault, leave_out, second_opinion, warn_of_faults
from vipfast.health.window import WindowHealth
from vipfast.statistics.bounds import require_above_the_floor, require_below_the_ceiling
from vipfast.statistics.intervals import check_level, intervals_of

_KEPT_LEVELS = 4
_HAIR = 1e-30
PARTS = ("forecast", "lower", "upper")


class Predictor:
    """`Forecaster.predict`. It keeps what does not change from one call to the next."""

    def __init__(self, model: BakedModel, backend: Backend) -> None:
        self.model, self.backend = model, backend
        self.feed = Feed(model)
        self.intervals = lru_cache(_KEPT_LEVELS)(partial(intervals_of, model))
        self.warnings, self.health = FeedWarnings(model), WindowHealth(model, backend)
        self.noted: set[bool] = set()

    @cached_property
    def locations(self) -> pd.Index:
        return pd.Index(self.model.ids)

    @cached_property
    def grouped_locations(self) -> pd.MultiIndex:
        empty = pd.DataFrame(np.empty((0, len(self.locations))), columns=self.locations)
        return pd.concat([empty] * 3, axis=1, keys=list(PARTS)).columns

    def table(self, recent: pd.DataFrame | Readings, level: float | None) -> pd.DataFrame:
        """(horizon, n), by the future times. With a `level`, three such groups of columns."""
        window = self.window(*self.feed.latest(recent))
        forecast = self.backend.run(window.values, window.last)
        table = self.as_table(window, self.with_bounds(window, forecast, level))
        # Said once, since it holds for every window and would drown the other warnings.
        if (with_intervals := level is not None) not in self.noted:
            if note := self.warnings.unmeasured_note(with_intervals):
                warn(note)
            self.noted.add(with_intervals)
        return table

    def window(self, values: Floats, times: pd.DatetimeIndex) -> Window:
        """Return the window to forecast from, without its faulty readings."""
        seconds, missing = wall_seconds(times), self.model.config.missing(values)
        self.warnings.warn(missing, seconds)
        values = np.where(missing, np.nan, values) if missing.any() else values
        require_above_the_floor(self.model, values)
        faults = self.health.faults(values, seconds[: len(values)])
        warn_of_faults(faults, self.warnings.ids, times)

        def without(faults: list[Fault]) -> Window:
            sound = values.copy() if faults else values
            leave_out(sound, faults)
            return make_window(sound, times, seconds, self.health)

        window = without(faults)
        require_below_the_ceiling(self.model, window.values[0])
        if not any(fault.is_doubtful for fault in faults):
            return window
        with collecting_warnings():  # the window itself gives the same
            other = without(second_opinion(faults))
        # A backend would drop a lone sensor's zeros again, unless they differ by a hair.
        other = other._replace(
            values=other.values + _HAIR * np.arange(len(values), dtype=np.float32)[:, None]
        )
        return window._replace(second_opinion=other)

    def with_bounds(self, window: Window, forecast: Floats, level: float | None) -> list[Floats]:
        """The forecast, and with a `level` its lower and upper bounds. Each is (1, horizon, n)."""
        if level is None:
            return [window.pick(forecast)]
        intervals = self.intervals(check_level(level))
        lower, upper = intervals.around(window.values, window.last, forecast)
        if other := window.second_opinion:
            inputs = other.values, other.last
            bounds = intervals.around(*inputs, self.backend.run(*inputs))
            lower, upper = np.minimum(lower, bounds[0]), np.maximum(upper, bounds[1])
        return [window.pick(part) for part in (forecast, lower, upper)]

    def as_table(self, window: Window, parts: list[Floats]) -> pd.DataFrame:
        values, columns = parts[0], self.locations
        if len(parts) > 1:
            values, columns = np.concatenate(parts, axis=2), self.grouped_locations
        # The caller may rename the columns, so each table has its own shallow copy of them.
        return pd.DataFrame(values[0], window.future, columns.copy(), copy=False)
