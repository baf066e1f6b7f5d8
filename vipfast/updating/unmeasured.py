"""Locations whose counter was dead all through the survey."""

from dataclasses import replace

import numpy as np

from vipfast.baked.model import BakedModel
from vipfast.baked.schema import array_table
from vipfast.updating.counts import Indices

_OWN = {"statistics_level_error", "statistics_counted_until", "coords"}


def as_unmeasured(model: BakedModel, locations: Indices) -> BakedModel:
    """Return the model with these locations made like the one with the median level."""
    if not (survey := model.training.survey):
        return model
    locations = np.setdiff1d(locations, np.append(model.arrays["sensors"], survey.unmeasured))
    if not len(locations):
        return model
    others = np.setdiff1d(np.arange(model.config.locations), locations)
    typical = others[np.argsort(model.arrays["profile_level"][others])[len(others) // 2]]
    table, arrays = array_table(model.config), dict(model.arrays)
    for name in arrays.keys() - _OWN:
        if table[name].row_per in ("location", "place"):
            arrays[name] = arrays[name].copy()
            arrays[name][locations] = arrays[name][typical]
    survey = replace(survey, unmeasured=sorted({*survey.unmeasured, *locations.tolist()}))
    return replace(model, arrays=arrays, training=replace(model.training, survey=survey))
