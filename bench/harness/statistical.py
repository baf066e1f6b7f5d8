"""The statistical forecast that guides a network's training, run in the network's place."""

from typing import Any

import torch

from vipfast import Forecaster
from vipfast.baked.model import BakedModel
from vipfast.baked.reference import InputReference
from vipfast.statistics.survey import Survey
from vipfast.training.guide import Guide

_READINGS_AT_ONCE = 1 << 22


class _Statistical:
    name = detail = "statistical"

    def __init__(self, survey: Survey, model: BakedModel) -> None:
        self.survey, self.inputs = survey.with_validation_rows(), InputReference(model)
        sensors = torch.from_numpy(model.arrays["sensors"])
        self.forecast = Guide(self.survey, sensors, torch.device("cpu")).forecast

    def run(self, values: Any, last: Any, out: Any = None) -> Any:
        config, parts = self.inputs.config, []
        size = max(_READINGS_AT_ONCE // ((config.history + config.horizon) * config.locations), 1)
        for some, ends in zip(*(torch.tensor(x).split(size) for x in (values, last)), strict=True):
            slots = self.inputs.calendar(ends)
            # The faulty readings that every backend drops.
            is_missing = self.inputs.features(some, slots)[..., 1].mT.bool()
            usual = torch.from_numpy(self.survey.profile.at(slots.numpy()))
            parts.append(self.forecast(some.masked_fill(is_missing, torch.nan), usual))
        return torch.cat(parts).clamp(*config.bounds).numpy()


def statistical_forecaster(survey: Survey, model: Forecaster) -> Forecaster:
    """Return a forecaster with the model's sensors and survey, and no neural network."""
    return Forecaster(model._model, _Statistical(survey, model._model))
