"""The intervals that models of formats 1 and 2 were calibrated for, and keep.

half-width = quantile[location, level] * (growth[location] @ steps[:, step]) * exp(response @ signs)
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import BakedModel, Floats

_LEAST_GROWTH = 0.05
_LEVEL_FLOOR = 0.5  # of a location's scale, so that a forecast of 0 keeps an interval
_USUAL_RESIDUAL = 0.7  # a sensor's mean absolute residual on an ordinary day


def growth_by_step(arrays: dict[str, NDArray[Any]]) -> NDArray[np.float32]:
    """(horizon, n): each step's error as a share of the location's mean."""
    return np.maximum(arrays["interval_growth"] @ arrays["interval_steps"], _LEAST_GROWTH).T


class _Links:
    """Each location's sensors, by the size of their weights. A server has no SciPy for this."""

    def __init__(self, model: BakedModel) -> None:
        arrays, self.count, m = model.arrays, model.config.locations, model.config.sensors
        locations = np.repeat(np.arange(self.count), np.diff(arrays["link_offsets"]))
        pairs, pair = np.unique(locations * m + arrays["link_sensors"], return_inverse=True)
        self.locations, self.sensors = np.divmod(pairs, m)
        sizes = np.abs(np.bincount(pair, arrays["link_weights"]))
        self.shares = sizes / np.bincount(self.locations, sizes).clip(min=1e-30)[self.locations]

    def mean(self, by_sensor: Floats) -> Any:
        return np.bincount(self.locations, self.shares * by_sensor[self.sensors], self.count)


class Signs:
    """What makes a forecast hard. Each sign is near 0 for an ordinary one, and rises with:

    1. the forecast, against the location's mean
    2. how far all sensors' readings are from their profiles
    3. the same, for the sensors that the location is linked to
    4. the share of all readings that is missing
    5. the same, for the linked sensors
    6. the same, for the location's own sensor
    7. its own last reading being missing, at the steps that gain most from it
    8. nearly all readings being missing, which hurts far more than half of them
    """

    def __init__(self, model: BakedModel, growth: Floats) -> None:
        self.model, self.links = model, _Links(model)
        self.head_start = np.log(growth.max(0) / growth)

    def of(self, values: Floats, last: NDArray[np.int64], forecast: Floats) -> list[Floats]:
        """Each broadcasts against the (batch, horizon, n) `forecast`, made from `values`."""
        model, arrays, config = self.model, self.model.arrays, self.model.config
        sensors, scale = arrays["sensors"], arrays["scale"]
        floor = _LEVEL_FLOOR * model.at_locations("scale")
        mean = model.at_locations("profile_level")
        level = np.log((np.abs(forecast) + floor) / (np.abs(mean) + floor))

        missing = config.missing(values)
        usual = model.profile(config.calendar.window_slots(last, config.history, 0), sensors)
        departure = np.abs(np.where(missing, usual, values) - usual)
        residual = np.minimum(departure, config.input_limit * scale[sensors]) / scale[sensors]
        residual[missing] = _USUAL_RESIDUAL
        unusual = np.log(0.5 + 0.5 * residual.mean(1) / _USUAL_RESIDUAL)
        down = missing.mean(1, dtype=np.float32)

        def everywhere(by_sensor: Floats) -> Any:
            return by_sensor.mean(1)[:, None, None]

        def linked(by_sensor: Floats) -> Any:
            return np.array(list(map(self.links.mean, by_sensor)), np.float32)[:, None]

        def own(by_sensor: Any) -> Floats:
            by_place = np.zeros((len(values), 1, config.places), np.float32)
            by_place[:, 0, sensors] = by_sensor
            return by_place[..., : config.locations]

        return [
            *(level, everywhere(unusual), linked(unusual), everywhere(down), linked(down)),
            *(own(down), own(missing[:, -1]) * self.head_start, everywhere(down) ** 4),
        ]


def widening(response: Floats, signs: list[Floats]) -> Floats:
    """(batch, horizon, n): exp(response @ signs)."""
    factor: Floats = np.exp(sum(r * sign for r, sign in zip(response, signs, strict=True)))
    return factor


class SymmetricIntervals:
    """forecast ± a half-width. `shares` are those of each stored level in this one."""

    def __init__(self, model: BakedModel, level: float, shares: Floats) -> None:
        growth, self.response = growth_by_step(model.arrays), model.arrays["interval_response"]
        quantiles: Floats = model.arrays["interval_quantiles"] @ shares
        self.usual_half_width = growth * quantiles
        self.signs = Signs(model, growth)
        self.never_negative = model.training.never_negative
        self.unmeasured = model.training.survey.unmeasured if model.training.survey else []
        self.tail = (1 - level / 100) / 2

    def around(
        self, values: Floats, last: NDArray[np.int64], forecast: Floats
    ) -> tuple[Floats, Floats]:
        """The bounds of the (batch, horizon, n) `forecast` that `values` and `last` gave."""
        signs = self.signs.of(values, last, forecast)
        half_width = self.usual_half_width * widening(self.response, signs)
        lower = forecast - half_width
        if self.never_negative:
            lower = np.minimum(np.maximum(lower, 0), forecast)
        upper = forecast + half_width
        if self.unmeasured:
            self._span_the_others(lower, upper, forecast)
        return lower, upper

    def _span_the_others(self, lower: Floats, upper: Floats, forecast: Floats) -> None:
        """In place. A location that was never measured could be like any of the others."""
        blank, own = self.unmeasured, forecast[..., self.unmeasured]
        least, most = (np.delete(bound, blank, axis=-1) for bound in (lower, upper))
        least = np.quantile(least, self.tail, axis=-1, method="lower", keepdims=True)
        most = np.quantile(most, 1 - self.tail, axis=-1, method="higher", keepdims=True)
        lower[..., blank], upper[..., blank] = np.minimum(least, own), np.maximum(most, own)
