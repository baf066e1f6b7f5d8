"""A quick estimate of the validation error that a set of sensors would give."""

import numpy as np
import torch
from torch import Tensor

from vipfast.statistics.linear_forecast import LinearForecast
from vipfast.statistics.model_fit import ModelFitter
from vipfast.statistics.survey import Survey
from vipfast.statistics.windows import spread_out

_MOST_READINGS, _MOST_WINDOWS, _FEWEST_WINDOWS = 1 << 23, 512, 8
_MOST_ROWS = 1024  # to fit on, since a plan fits some twenty times


class LinearEstimate:
    """The statistical model's forecast.

    It is fitted to the training rows alone, so that the validation rows judge chosen and random
    sensors alike.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey, length = survey, survey.history + survey.horizon
        most = np.clip(
            _MOST_READINGS // (length * survey.locations), _FEWEST_WINDOWS, _MOST_WINDOWS
        )
        rows = survey.rows_of(spread_out(survey.validation_windows, survey.seconds, int(most)))
        self.usual = torch.from_numpy(survey.usual(rows, np.s_[:]))
        readings = torch.from_numpy(survey.readings[rows])
        self.inputs, self.labels = readings.split([survey.history, survey.horizon], 1)

    def mae(self, sensors: Tensor) -> float:
        forecast = self.usual[:, self.survey.history :]
        if len(sensors):
            fitter = ModelFitter(self.survey, sensors.sort().values.numpy())
            linear = LinearForecast(fitter, fitter.responses(most_rows=_MOST_ROWS))
            forecast = linear(self.inputs[:, :, fitter.sensors], self.usual)
        return float((forecast - self.labels).abs().double().nanmean())
