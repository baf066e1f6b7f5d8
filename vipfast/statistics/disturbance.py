"""What service will bring and a survey may not: other levels, drifting sensors, and gaps.

A model that has seen none of it learns to replay the survey's calendar. This is not in the paper.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from vipfast.statistics.survey import Survey

# Deviations of the logarithm of a level's factor: for the whole network, and for a lone sensor.
_NETWORK_SHIFT, _SENSOR_SHIFT = 0.6, 0.8
_ADDED_SENSOR_SHIFT = 0.1  # in place of the second, where shifts add
# Of the network's shifts, this share is a closure, with a factor drawn evenly from 0 to the second.
_CLOSURE_SHARE, _CLOSED = 0.08, 0.3
# Shifts cost a little accuracy on ordinary days. So a network whose level varies less than the
# first gets fewer of them in proportion, down to the second as a share of the settings' rates.
_RESTLESS_LEVEL, _FEWEST_SHIFTS = 0.1, 0.3


class ShiftRates(NamedTuple):
    network: float  # the share of windows whose network changes level
    sensor: float  # the share of sensors that do so alone
    reach: float = 0.0  # if shifts add and do not multiply, the one for each factor of e

    def suited_to(self, survey: Survey) -> "ShiftRates":
        if survey.season_reach:  # however calm the survey was
            return self._replace(reach=survey.season_reach)
        share = min(max(survey.level_variation / _RESTLESS_LEVEL, _FEWEST_SHIFTS), 1)
        return ShiftRates(share * self.network, share * self.sensor)


class Disturbance:
    """Draws from the device's generator. Values are (batch, steps, n)."""

    def __init__(self, rates: ShiftRates, origin: Tensor) -> None:
        self.network_rate, self.sensor_rate, self.reach = rates
        self.origin = origin

    def factors(self, batch: int, sensors: Tensor) -> Tensor:
        """(batch, 1, n) levels, for a window's inputs and labels alike.

        The network's shifts teach the model to follow its sensors. Those of lone sensors teach it
        that one sensor's word is not the network's.
        """
        factors = self.origin.new_ones(batch, 1, len(self.origin))
        if rate := self.network_rate:
            shape = (batch, 1, 1)
            closed = self._uniform(shape) < (0 if self.reach else _CLOSURE_SHARE)
            closure = _CLOSED * self._uniform(shape)
            shift = torch.where(closed, closure, self._level(shape, _NETWORK_SHIFT))
            factors *= torch.where(self._uniform(shape) < rate, shift, 1)
        if rate := self.sensor_rate:
            shape = (batch, 1, len(sensors))
            shift = self._level(shape, _ADDED_SENSOR_SHIFT if self.reach else _SENSOR_SHIFT)
            factors[:, :, sensors] *= torch.where(self._uniform(shape) < rate, shift, 1)
        return factors

    def shift(self, values: Tensor, factors: Tensor) -> Tensor:
        if self.reach:
            return values + self.reach * factors.log()
        return torch.addcmul(values, factors - 1, values - self.origin)

    def error_weights(self, factors: Tensor) -> Tensor:
        """They undo the shift, so that high levels do not rule the loss."""
        return torch.ones_like(factors) if self.reach else 1 / factors.clamp(min=_CLOSED)

    def gaps(self, values: Tensor, rate: float | Tensor) -> Tensor:
        """Where to blank: whole sensors, and half as many single readings."""
        dead = self._uniform(values[:, :1].shape) < rate
        lost = self._uniform(values.shape) < rate / 2
        return dead | lost

    def _uniform(self, shape: tuple[int, ...]) -> Tensor:
        return torch.rand(shape, device=self.origin.device)

    def _level(self, shape: tuple[int, ...], deviation: float) -> Tensor:
        normal = torch.randn(shape, device=self.origin.device)
        return (deviation * normal).exp()
