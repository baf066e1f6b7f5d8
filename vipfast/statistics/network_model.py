"""The statistical model: every location is its profile, moved by the network and a few sensors.

    departure[j] = follows[j] · network + weights[j] · own[links[j]]

`network` is the sensors' common departure, in a quick and a slow part, and `own` is what each has
beyond it. This is not in the paper.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import BakedModel, Floats
from vipfast.baked.records import StatisticsRecord
from vipfast.baked.scale import Scale
from vipfast.baked.schema import Arrays
from vipfast.statistics.pulse import Panel, Pulse

_SURVEYED_RANGE = 2.0  # deviations of the network's departure
_UNEVEN_SEASON = 0.15  # the deviation of a location's part in a season, which is 1 on average


def season_share(departure: Any, by_ratio: bool, deviation: float) -> Any:
    """Return how much of the network's departure moves all locations alike, from 0 to 1.

    Signed readings leave their survey's range by far, and its weather says nothing of how such a
    season spreads. `deviation` is that of the departure in the survey. It takes tensors too.
    """
    if by_ratio:
        return 0 * departure
    return departure**2 / (departure**2 + (_SURVEYED_RANGE * deviation) ** 2 + 1e-12)


@dataclass(frozen=True)
class Responses:
    """How some locations answer to the sensors."""

    follows: Floats  # (locations, 2)
    links: NDArray[np.int32]  # (locations, k) positions among the sensors, most telling first
    weights: Floats  # (locations, k)

    def at(self, locations: Any) -> "Responses":
        return Responses(self.follows[locations], self.links[locations], self.weights[locations])

    def departures(self, network: Floats, own: Floats) -> Floats:
        """(rows, locations), from some rows of a `Pulse`."""
        from scipy import sparse  # here, since a server needs the rest without it

        offsets = np.arange(len(self.links) + 1) * self.links.shape[1]
        parts = self.weights.ravel(), self.links.ravel(), offsets
        matrix = sparse.csr_array(parts, shape=(len(self.links), own.shape[1]))
        return np.asarray(network @ self.follows.T + (matrix @ own.T).T)


@dataclass(frozen=True)
class Uncertainty:
    """How wrong an estimate is, as deviations of departures. Arrays are (n,) but for `tails`."""

    step_error: Floats  # of one row, at the location's mean
    day_error: Floats  # of one day's total
    level_error: Floats  # of its mean, on the day that it was last counted
    counted_until: Floats  # that day, from 1970
    tails: Floats  # (2, levels): how many step errors below and above the estimate reach
    network_error: float  # the network's own departure, which is unknown while no sensor is read
    persistence: float  # the correlation of one day's error with the next
    drift: float  # the variance that a level gains in a day without a count

    def level_variance(self, days: Any, locations: Any = ...) -> Floats:
        """(*days.shape, locations)."""
        age = np.abs(np.asarray(days, np.float32)[..., None] - self.counted_until[locations])
        return np.asarray(self.level_error[locations] ** 2 + self.drift * age)


@dataclass(frozen=True)
class NetworkModel:
    scale: Scale  # of the n locations
    panel: Panel
    responses: Responses
    bias: Floats  # (n,) the change from a median to an expectation
    uncertainty: Uncertainty

    def medians(self, pulse: Pulse, rows: Any, usual: Floats, locations: Any = ...) -> Floats:
        """`usual` is the profile at these rows of the pulse, and at these locations."""
        departures = self.departures(pulse.network[rows], pulse.own[rows], locations)
        return np.asarray(self.scale.at(locations).reading(departures, usual))

    def departures(self, network: Floats, own: Floats, locations: Any = ...) -> Floats:
        """Return (rows, locations), from some rows of a `Pulse`."""
        alike = network * self.season_share(network[:, 1:])
        responses = self.responses.at(locations)
        return np.asarray(responses.departures(network - alike, own) + alike.sum(1, keepdims=True))

    def season_share(self, departure: Any) -> Any:
        return season_share(departure, self.scale.by_ratio, self.uncertainty.network_error)

    def season_variance(self, departure: Floats) -> Floats:
        """Return the variance of a location's level that this departure of the network adds."""
        return np.asarray((_UNEVEN_SEASON * departure * self.season_share(departure)) ** 2)

    @cached_property
    def record(self) -> StatisticsRecord:
        panel, errors = self.panel, self.uncertainty
        scalars = errors.network_error, errors.persistence, errors.drift
        return StatisticsRecord(
            self.scale.by_ratio, panel.usual_departure, panel.slow_steps, *scalars
        )

    def arrays(self) -> Arrays:
        """As a baked model names them."""
        named = {"floor": self.scale.floor, "bias": self.bias, **vars(self.responses)}
        named |= {"trust": self.panel.trust, "sensor_bias": self.panel.bias}
        named |= {k: v for k, v in vars(self.uncertainty).items() if isinstance(v, np.ndarray)}
        return {f"statistics_{name}": np.ascontiguousarray(array) for name, array in named.items()}

    @staticmethod
    def of(model: BakedModel) -> "NetworkModel":
        record = model.training.statistics
        assert record

        def stored(*names: str) -> list[Any]:
            return [model.arrays[f"statistics_{name}"] for name in names]

        floor, trust, sensor_bias, bias = stored("floor", "trust", "sensor_bias", "bias")
        places, summary = Scale(record.by_ratio, floor), (record.usual_departure, record.slow_steps)
        errors = stored("step_error", "day_error", "level_error", "counted_until", "tails")
        return NetworkModel(
            places.at(np.s_[: model.config.locations]),
            Panel(places.at(model.arrays["sensors"]), trust, sensor_bias, *summary),
            Responses(*stored("follows", "links", "weights")),
            bias,
            Uncertainty(*errors, record.network_error, record.persistence, record.drift),  # type: ignore[call-arg]
        )
