"""A quick linear estimate of the validation error that a set of sensors would give."""

import torch
import torch.nn.functional as F
from torch import Tensor

from vipfast.statistics.regression import MOST_WINDOWS, LaggedRegression
from vipfast.statistics.survey import Survey
from vipfast.statistics.windows import spread_out

_LINKS = 8
# On links to other places, which hold less well over time than a sensor's own. The best is taken.
_PENALTIES = (0.0, 1.0, 8.0)


class LinearEstimate:
    """The profile, plus a ridge regression on each location's best sensors, half a horizon ahead.

    Sensors and coefficients come from the training rows alone, so that the validation rows judge
    chosen and random sensors alike.
    """

    def __init__(self, survey: Survey) -> None:
        self.regression = LaggedRegression(survey, survey.train_windows)
        windows = spread_out(survey.validation_windows, survey.seconds, MOST_WINDOWS)
        held_out = LaggedRegression(survey, windows)
        self.recent = held_out.recent * len(held_out.target_rows) ** 0.5
        self.labels = torch.from_numpy(survey.residual)[held_out.target_rows].T
        self.present = ~torch.from_numpy(survey.readings)[held_out.target_rows].isnan().T

    def mae(self, sensors: Tensor) -> float:
        if not len(sensors):
            return self._mean(self.labels)
        links = self.regression.shortlist(sensors, _LINKS)
        elsewhere = torch.diag_embed(links.sources != torch.arange(len(links.sources))[:, None])
        errors = []
        for penalty in _PENALTIES:
            weights = torch.linalg.solve(links.gram + penalty * elsewhere, links.cross).contiguous()
            forecast = F.embedding_bag(
                links.sources, self.recent, mode="sum", per_sample_weights=weights
            )
            errors.append(self._mean(self.labels - forecast))
        return min(errors)

    def _mean(self, error: Tensor) -> float:
        by_location = (error.abs() * self.present).sum(1).double()
        total = by_location @ self.regression.error_unit.double()
        return float(total / self.present.sum().clamp(min=1))
