"""A survey's rows on the training device, served as batches."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from vipfast.host.devices import upload
from vipfast.model.architecture import INPUT_LIMIT
from vipfast.model.network import Scaling, Windows
from vipfast.statistics.survey import Survey
from vipfast.training.settings import Settings

_SEASONS = 8  # reaches that fit within the clip on inputs, so that one of them is a modest input


class TrainingSet:
    """Windows are cut batch by batch, so none is stored."""

    def __init__(self, survey: Survey, settings: Settings, device: torch.device) -> None:
        self.survey, self.settings, self.device = survey, settings, device
        self.values = self._tensor(survey.readings)
        self.seasonal_values = self._tensor(survey.seasonal_values) if settings.seasonal else None

    def scaling(self) -> Scaling:
        survey, profile = self.survey, self.survey.profile
        zeros, origin = np.zeros(survey.locations, np.float32), survey.origin
        if self.settings.seasonal:
            offset, spread, scale = profile.level, profile.spread, survey.residual_scale
            if self.settings.shift_rate and survey.season_reach:
                # The residual carries the season, and the gain only the size of the daily swing.
                scale = scale.clip(min=_SEASONS * survey.season_reach / INPUT_LIMIT)
                origin = profile.level
        elif self.settings.location_scaling:
            offset, spread, scale = profile.level, zeros, profile.spread
        else:
            offset, spread, scale = zeros + survey.mean, zeros, zeros + survey.deviation
        return Scaling(*map(self._tensor, (offset, spread, scale, origin)))

    def batch(self, ends: NDArray[np.int64]) -> tuple[Windows, Tensor]:
        """The windows whose last input rows are `ends`, and their labels."""
        survey, history = self.survey, self.survey.history
        rows = upload(survey.rows_of(ends), self.device)
        slots = survey.calendar.window_slots(survey.seconds[ends], history, 0)
        seasonal_values = None if self.seasonal_values is None else self.seasonal_values[rows]
        inputs, labels = self.values[rows[:, :history]], self.values[rows[:, history:]]
        return Windows(inputs, upload(slots, self.device), seasonal_values), labels

    def _tensor(self, array: NDArray[np.floating]) -> Tensor:
        return torch.from_numpy(array).to(self.device)
