"""The statistical model, as the network's guide. This is not in the paper.

A few weeks cannot teach a network which of their patterns will last. So it trains on labels that
lie between the statistical forecast and the readings.
"""

from functools import cached_property

import torch
from torch import Tensor

from vipfast.statistics.linear_forecast import LinearForecast
from vipfast.statistics.model_fit import ModelFitter
from vipfast.statistics.network_model import Responses
from vipfast.statistics.survey import Survey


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

    def links(self, count: int) -> tuple[Tensor, Tensor]:
        """Each location's `count` most telling sensors, as places, and their weights."""
        responses = self.responses
        if min(count, len(self.sensors)) != responses.links.shape[1]:
            responses = self.fitter.responses(count)
        weights = responses.weights.copy()
        weights[self.sensors, 0] = 1  # its own sensor
        return torch.from_numpy(self.sensors[responses.links]), torch.from_numpy(weights)
