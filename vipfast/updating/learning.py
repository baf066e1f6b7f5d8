"""Moving a model's usual week under its weights, which see only departures from it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import BakedModel, Floats
from vipfast.baked.schema import UPDATED
from vipfast.baked.sensor_limits import sensor_limits
from vipfast.data.moments import column_blocks, some_columns
from vipfast.statistics.network_model import NetworkModel
from vipfast.statistics.recounted import Recounted, at_level
from vipfast.statistics.survey_record import with_ranges
from vipfast.updating.counts import Counts
from vipfast.updating.season import Season, SensorRecord

_BASIS_LOCATIONS = 512
_LEAST_FACTOR = 0.05  # of a location's scale, which must stay above 0


def learned(counts: Counts, share: float) -> BakedModel:
    """Return the fitted model after all counts and a `share` of the season."""
    estimator, fitted, rows = counts.estimator, counts.estimator.model, len(counts.estimator.times)
    record = SensorRecord(fitted, estimator.seconds, estimator.sound, estimator.witnesses)
    news = counts.learned(counts.locations, rows)
    recounted = news.changes.among(fitted.config.locations, counts.locations)
    arrays = moved(fitted, record.season(rows), share, recounted).arrays
    arrays |= {f"fitted.{name}": fitted.arrays[name] for name in UPDATED} | recounted.arrays()
    arrays["recounted_checksum"] = counts.checksums()
    for name in ("level_error", "counted_until"):
        arrays[f"statistics_{name}"] = array = arrays[f"statistics_{name}"].copy()
        array[counts.locations] = getattr(news, name)
    if survey := fitted.training.survey:
        unmeasured, counted = {*survey.unmeasured}, {*counts.locations.tolist()}
        survey = replace(
            survey,
            unmeasured=sorted(unmeasured - counted),
            counted_since=sorted(unmeasured & counted),
        )
        survey = with_ranges(survey, estimator.sound)
    until = estimator.times[-1].isoformat()
    training = replace(fitted.training, validation_until=until, survey=survey)
    model = replace(fitted, arrays=arrays, training=training)
    if training.survey:
        arrays["sensor_limits"] = sensor_limits(model)
    return model


def moved(fitted: BakedModel, season: Season, share: float, recounted: Recounted) -> BakedModel:
    """Return the model after a `share` of the season, and the changes that counts have shown.

    A location's scale goes with its level, so the weights need no training.
    """
    config, arrays, scale = fitted.config, fitted.arrays, NetworkModel.of(fitted).scale
    slots, n = np.arange(7 * config.slots_per_day), config.locations
    hours = config.calendar.hours_by_kind(slots)
    week, change = np.empty((len(slots), n), np.float32), np.empty(n, np.float32)
    for block in column_blocks(n):
        part, usual = scale.at(block), fitted.profile(slots, block)
        now = part.reading(season.departures(arrays["sensors"], share, block), usual)
        week[:, block] = recounted.applied(scale, now, hours, block)
        change[block] = (now - usual).mean(0) / part.unit(usual).mean(0)
    new = {
        name: at_level(scale, scale.moved(arrays[name], change), recounted.level)
        for name in ("offset", "profile_level")
    }
    if scale.by_ratio:
        factor = (1 + change).clip(min=_LEAST_FACTOR) * (1 + recounted.level)
        new |= {name: arrays[name] * factor for name in ("scale", "profile_spread")}
    else:
        new["gain_origin"] = arrays["gain_origin"] + (new["offset"] - arrays["offset"])[:, None]
    week -= new["profile_level"]
    week /= (arrays | new)["profile_spread"]
    new["profile_basis"] = basis = _basis(week, config.profile_rank)
    new["profile_weights"] = week.T @ basis
    new = {name: np.ascontiguousarray(array, np.float32) for name, array in new.items()}
    return replace(fitted, arrays=arrays | new)


def _basis(week: Floats, rank: int) -> Floats:
    """Return the `rank` strongest directions of (slots, n) seasonal values."""
    sample = week[:, some_columns(week.shape[1], _BASIS_LOCATIONS)].astype(float)
    if len(sample) > sample.shape[1]:  # the smaller Gram matrix is many times quicker than an SVD
        directions = np.linalg.qr(sample @ _strongest(sample.T @ sample, rank))[0]
    else:
        directions = _strongest(sample @ sample.T, rank)
    directions = directions.astype(np.float32)
    return np.pad(directions, [(0, 0), (0, rank - directions.shape[1])])


def _strongest(gram: NDArray[np.float64], count: int) -> NDArray[np.float64]:
    return np.asarray(np.linalg.eigh(gram)[1][:, ::-1][:, :count])
