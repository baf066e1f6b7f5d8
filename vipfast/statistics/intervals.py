"""Prediction intervals, made in the scale where departures multiply, and so asymmetric.

    bound = the reading at the departure ±√((tail · noise)² + z² · unknown) from the forecast

`noise` is how wrong the model was in the survey, at this location, step and size of forecast.
`unknown` is the variance of what the survey could not show: the location's drift since it was last
counted, its part in a season of signed readings, the network's movement while its sensors are down,
and times that were never surveyed.
"""

from numbers import Real
from statistics import NormalDist
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.baked.model import BakedModel, Floats
from vipfast.baked.scale import Scale
from vipfast.baked.schema import INTERVAL_LEVELS
from vipfast.errors import VipfastError
from vipfast.statistics.network_model import NetworkModel
from vipfast.statistics.symmetric_intervals import SymmetricIntervals
from vipfast.statistics.unsurveyed import Unsurveyed

_SURPRISE_SHARE = 0.35  # of the noise's variance, which grows with the sensors' departures
_SENSED_DRIFT = 0.1  # the share of a location's drift that its own sensor does not make up for
_CACHED_CELLS = 1 << 15  # at a time, since larger temporary arrays cost more than their arithmetic


class Bounds(Protocol):
    def around(
        self, values: Floats, last: NDArray[np.int64], forecast: Floats
    ) -> tuple[Floats, Floats]: ...


def has_intervals(model: BakedModel) -> bool:
    return "error_size" in model.arrays or "interval_quantiles" in model.arrays


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 1 < float(level) <= INTERVAL_LEVELS[-1]:
        raise VipfastError(
            f"level is a percentage above 1 and up to {INTERVAL_LEVELS[-1]}, such as 90; "
            f"not {level!r}"
        )
    return float(level)


def intervals_of(model: BakedModel, level: float) -> Bounds:
    if not has_intervals(model):
        raise VipfastError("this model holds no intervals; use the .vip file that `fit` wrote")
    if "error_size" in model.arrays:
        return Intervals(model, check_level(level))
    return SymmetricIntervals(model, level, level_shares(check_level(level)))


def normal_reach(level: float) -> float:
    """How many deviations of a normal distribution hold this percentage of it."""
    return NormalDist().inv_cdf(0.5 + level / 200)


def level_shares(level: float) -> Floats:
    """Of each stored level's quantile. Between them, one is linear in the normal distribution's."""
    known = [normal_reach(each) for each in (0, *INTERVAL_LEVELS)]
    one_level_each = np.eye(len(known))[1:]
    return np.array([np.interp(normal_reach(level), known, x) for x in one_level_each], np.float32)


def bounds_around(
    scale: Scale, middle: Floats, reaches: tuple[Any, Any], unknown: Any, level: float
) -> tuple[Floats, Floats]:
    """The formula above, given tail · noise for the lower bound and for the upper."""
    unknown = np.float32(normal_reach(level) ** 2) * unknown
    below, above = (np.sqrt(reach**2 + unknown) for reach in reaches)
    lower, upper = scale.reading(-below, middle), scale.reading(above, middle)
    return np.minimum(lower, middle), np.maximum(upper, middle)


class Conditions:
    """What makes one window harder than another."""

    def __init__(self, model: BakedModel, statistics: NetworkModel) -> None:
        self.model, self.statistics = model, statistics
        self.inside, self.sensed = model.sensed
        self.mean_unit = statistics.scale.unit(model.as_fitted().at_locations("profile_level"))

    def size(self, forecast: Floats) -> Floats:
        """A forecast against its location's mean. Small counts are relatively noisier."""
        return np.asarray(self.statistics.scale.unit(forecast) / self.mean_unit)

    def departures(self, values: Floats, last: NDArray[np.int64]) -> tuple[Floats, Floats, Floats]:
        """Return the sensors' departures, their weights, and the (batch, 1, 1) weighted mean."""
        model, scale, config = self.model, self.statistics.panel.scale, self.model.config
        slots = config.calendar.window_slots(last, config.history, 0)
        usual, present = model.profile(slots, model.arrays["sensors"]), ~config.missing(values)
        weights = present * scale.weight(usual)
        departures = scale.departure(np.where(present, values, usual), usual)
        weighted, total = (x.sum((1, 2), keepdims=True) for x in (departures * weights, weights))
        return departures, weights, weighted / (total + 1e-6)

    def surprise(self, departures: Floats, weights: Floats, mean: Floats) -> Floats:
        """(batch, 1, n): above 1 if the sensors are further from their profiles than they usually
        are. A sensed location goes half by its own. Calm sensors promise nothing of the others."""
        panel = self.statistics.panel
        departures = departures - mean * self.statistics.season_share(mean)
        # A sensor that says nothing, or little, counts as an ordinary one.
        squares = ((departures**2 * weights).sum(1) + panel.usual_departure**2) / (
            weights.sum(1) + 1
        )
        sizes = np.sqrt(squares) / panel.usual_departure
        overall = sizes.mean(1, keepdims=True)
        by_location = self._by_location(overall, (overall + sizes) / 2).clip(min=1)
        return np.asarray(np.sqrt(1 - _SURPRISE_SHARE + _SURPRISE_SHARE * by_location**2))

    def outage(self, values: Floats) -> Floats:
        """(batch, 1, n): the share of readings that is missing, half among all sensors and half
        among the location's own links. For a sensed location, it is that of its own sensor."""
        down = self.model.config.missing(values).mean(1, dtype=np.float32)
        linked = down[:, self.statistics.responses.links].mean(2) if down.any() else 0
        return self._by_location((down.mean(1, keepdims=True) + linked) / 2, down)

    def is_read(self, values: Floats) -> NDArray[np.bool_]:
        """(batch, 1, n): whether the location's own sensor gave the last reading."""
        present = ~self.model.config.missing(values[:, -1])
        return self._by_location(np.zeros((len(values), 1), bool), present).astype(bool)

    def _by_location(self, elsewhere: Any, by_sensor: Any) -> Floats:
        shape = len(by_sensor), self.model.config.locations
        table = np.array(np.broadcast_to(elsewhere, shape), np.float32)
        table[:, self.sensed] = by_sensor[:, self.inside]
        return table[:, None]


class Intervals:
    def __init__(self, model: BakedModel, level: float) -> None:
        self.model, self.level, self.statistics = model, level, NetworkModel.of(model)
        self.conditions, self.unsurveyed = Conditions(model, self.statistics), Unsurveyed(model)
        arrays = model.arrays
        tails = arrays["error_tails"] @ level_shares(level)
        # By side, and by whether the location is read: (horizon, 1).
        self.reaches = tails.T[:, :, None, None] * arrays["error_growth"][:, :, None]

    def around(
        self, values: Floats, last: NDArray[np.int64], forecast: Floats
    ) -> tuple[Floats, Floats]:
        """The bounds of the (batch, horizon, n) `forecast` that `values` and `last` gave."""
        arrays, conditions, statistics = self.model.arrays, self.conditions, self.statistics
        errors, is_read = statistics.uncertainty, conditions.is_read(values)
        departures, weights, mean = conditions.departures(values, last)
        usual_noise = arrays["error_size"] * conditions.surprise(departures, weights, mean)
        drift = errors.level_variance(last[:, None] / DAY) + statistics.season_variance(mean)
        drift = drift * np.where(is_read, _SENSED_DRIFT, 1)
        unknown = (drift + conditions.outage(values) * errors.network_error**2).astype(np.float32)
        ahead = self.model.config.step_seconds * np.arange(1, forecast.shape[1] + 1)
        unsurveyed = self.unsurveyed.variance(last[:, None, None] + ahead[:, None])
        lower, upper = np.empty_like(forecast), np.empty_like(forecast)
        at_once = max(_CACHED_CELLS // max(forecast[:, 0].size, 1), 1)
        for first in range(0, forecast.shape[1], at_once):
            steps = np.s_[..., first : first + at_once, :]
            noise = conditions.size(forecast[steps]) ** arrays["error_power"][0] * usual_noise
            below, above = (
                noise * np.where(is_read, read, unread) for unread, read in self.reaches[steps]
            )
            unseen = unknown + unsurveyed[steps] if unsurveyed.any() else unknown
            lower[steps], upper[steps] = bounds_around(
                statistics.scale, forecast[steps], (below, above), unseen, self.level
            )
        lowest, highest = self.model.bounds
        if lowest > (0 if statistics.scale.by_ratio else -np.inf):  # a ratio stops at 0 by itself
            lower = np.minimum(np.maximum(lower, lowest), forecast)
        if highest < np.inf:
            upper = np.minimum(upper, highest)
        return lower, upper
