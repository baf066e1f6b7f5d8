"""The first counts at locations of which the survey has no sound reading."""

from dataclasses import replace

import numpy as np

from vipfast.baked.model import BakedModel
from vipfast.baked.schema import array_table
from vipfast.updating.counts import Counts, Indices

_SIZES = ("offset", "scale", "profile_level", "profile_spread", "statistics_floor")
_OWN = {"statistics_level_error", "statistics_counted_until", "coords"}
_LEAST_FACTOR = 0.01


def as_unmeasured(model: BakedModel, locations: Indices) -> BakedModel:
    """Return the model with these locations made like the one with the median level."""
    survey, locations = model.training.survey, np.setdiff1d(locations, model.arrays["sensors"])
    if not (survey and len(locations)):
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


def at_first_counts(counts: Counts) -> BakedModel:
    """Return the model with each location that was never measured brought to its counts' size."""
    estimator, model = counts.estimator, counts.estimator.model
    survey = model.training.survey
    first = counts.locations[np.isin(counts.locations, survey.unmeasured if survey else [])]
    if not (survey and len(first)):
        return model
    arrays = model.arrays | {name: model.arrays[name].copy() for name in _SIZES}
    if estimator.statistics.scale.by_ratio:  # signed readings differ by what any count can add
        readings = counts.readings(first)
        expected = (estimator.expected(first) * ~np.isnan(readings)).sum(0)
        factors = np.nansum(readings, 0) / np.where(expected > 0, expected, np.nan)
        for name in _SIZES:
            arrays[name][first] *= np.nan_to_num(factors, nan=1).clip(min=_LEAST_FACTOR)
    survey = replace(survey, unmeasured=sorted({*survey.unmeasured} - {*first.tolist()}))
    return replace(model, arrays=arrays, training=replace(model.training, survey=survey))
