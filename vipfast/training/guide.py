"""The statistical model, as the network's guide. This is not in the paper.

A few weeks cannot teach a network which of their patterns will last. So it trains on labels that
lie between the statistical forecast and the readings.
"""

import math
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from vipfast.statistics.linear_forecast import LinearForecast
from vipfast.statistics.model_fit import ModelFitter
from vipfast.statistics.network_model import Responses
from vipfast.statistics.survey import Survey

_LOCATIONS_AT_ONCE = 1 << 14  # times windows


class Guide:
    """Of a survey's training rows and the final sensors. Each part is fitted when first needed."""

    def __init__(self, survey: Survey, sensors: Tensor, device: torch.device) -> None:
        self.survey, self.sensors, self.device = survey, sensors.cpu().numpy(), device

    @cached_property
    def fitter(self) -> ModelFitter:
        return ModelFitter(self.survey, self.sensors)

    @cached_property
    def responses(self) -> Responses:
        return self.fitter.responses()

    @cached_property
    def forecast(self) -> LinearForecast:
        return LinearForecast(self.fitter, self.responses).to(self.device)

    def mae(self, ends: NDArray[np.int64]) -> float:
        """Return its error on the windows whose last input rows are `ends`."""
        survey, total, count = self.survey, 0.0, 0
        parts = math.ceil(len(ends) * survey.locations / _LOCATIONS_AT_ONCE)
        for some in np.array_split(ends, min(parts, len(ends))):
            rows = survey.rows_of(some)
            pair = survey.read(rows, np.s_[:]), survey.usual(rows, np.s_[:])
            readings, usual = (torch.from_numpy(x).to(self.device) for x in pair)
            inputs, labels = readings.split([survey.history, survey.horizon], 1)
            errors = (self.forecast(inputs[..., self.sensors], usual) - labels).abs()
            total, count = total + float(errors.nansum()), count + int(errors.isfinite().sum())
        return total / count

    def links(self, count: int) -> tuple[Tensor, Tensor]:
        """Each location's `count` most telling sensors, as places, and their weights."""
        responses = self.responses
        if min(count, len(self.sensors)) != responses.links.shape[1]:
            responses = self.fitter.responses(count)
        weights = responses.weights.copy()
        weights[self.sensors, 0] = 1  # its own sensor
        return torch.from_numpy(self.sensors[responses.links]), torch.from_numpy(weights)
