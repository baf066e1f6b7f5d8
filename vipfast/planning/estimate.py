"""A quick linear estimate of the validation error that a set of sensors would give."""

import torch
import torch.nn.functional as F
from torch import Tensor

from vipfast.training.linear_probe import LinearProbe
from vipfast.training.survey import Survey

_LINKS = 8


class LinearEstimate:
    """The profile, plus a ridge regression on each location's best sensors, half a horizon ahead.

    Sensors and coefficients come from the training rows alone, so that the validation rows judge
    chosen and random sensors alike.
    """

    def __init__(self, survey: Survey) -> None:
        self.probe = LinearProbe(survey, survey.train_windows)
        held_out = LinearProbe(survey, survey.validation_windows)
        self.recent = held_out.recent * len(held_out.target_rows) ** 0.5
        self.labels = survey.residual[held_out.target_rows].T
        self.present = ~survey.values[held_out.target_rows].isnan().T

    def mae(self, sensors: Tensor) -> float:
        error = self.labels
        if len(sensors):
            links = self.probe.shortlist(sensors, _LINKS)
            weights = links.coefficients().contiguous()
            error = error - F.embedding_bag(
                links.sources, self.recent, mode="sum", per_sample_weights=weights
            )
        by_location = (error.abs() * self.present).sum(1, dtype=torch.float64)
        return float(by_location @ self.probe.error_unit.double() / self.present.sum().clamp(min=1))
