"""The checks that a stored model passes before any kernel sees it."""

import math
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np

from vipfast.baked.calendar import DAY, HOLIDAY_LIMITS, LONGEST_WEEKEND, SHORTEST_STEP
from vipfast.baked.config import Config
from vipfast.baked.model import BakedModel
from vipfast.baked.records import TrainingRecord
from vipfast.baked.schema import forecast_arrays, optional_arrays

MOST_STEPS = 1024  # of history, and of horizon
LARGEST_BOUND = 1e38
FAULTS = (KeyError, TypeError, ValueError, AttributeError, OverflowError)  # of a forged file
_MAY_BE_ZERO = {
    *("value_hidden", "temporal_layers", "spatial_layers", "dense_rank", "links"),
    "outside_sensors",
}


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def check_description(model: BakedModel) -> None:
    ids, count = model.place_ids, model.config.places
    _check_config(model.config)
    require(set(map(type, ids)) == {str}, "the ids are not text")
    require(len(ids) == len(set(ids)) == count, f"there are not {count} distinct ids")
    _check_training(model.training, model.config)


def _check_config(config: Config) -> None:
    for name, value in vars(config).items():
        least = 0 if name in _MAY_BE_ZERO else 1
        require(type(value) is not int or least <= value < 2**31, f"{name} is {value!r}")
    require(SHORTEST_STEP <= config.step_seconds <= DAY, "the time step is out of range")
    require(max(config.history, config.horizon) <= MOST_STEPS, "the window is too long")
    require(config.token_steps <= config.history, "a token is longer than the history")
    require(config.embedding_steps in (1, config.tokens), "embedding_steps is not 1 or the tokens")
    require(config.heads and config.width % config.heads == 0, "the heads do not divide the width")
    widest = config.width // config.heads
    require(all(0 <= w <= widest for w in config.key_widths), "a head's key width is out of range")
    require(all(map(math.isfinite, config.missing_codes)), "a missing code is not finite")
    require(0 < config.input_limit < 1e4, "input_limit is out of range")
    given = [bound for bound in (config.lowest, config.highest) if bound is not None]
    in_range = all(abs(bound) <= LARGEST_BOUND for bound in given)
    require(in_range and config.bounds[0] < config.bounds[1], "the bounds are out of range")
    calendar = config.calendar
    for listed in (calendar.holidays, calendar.worked_days):
        days = [HOLIDAY_LIMITS[0] - 1, *listed, HOLIDAY_LIMITS[1]]
        require(all(a < b for a, b in pairwise(days)), "the holidays are out of range or order")
    is_weekend = len(calendar.weekend) <= LONGEST_WEEKEND and set(calendar.weekend) < set(range(7))
    require(is_weekend, "the weekend is out of range")


def _check_training(training: TrainingRecord, config: Config) -> None:
    deviation = training.deviation
    require(deviation is None or 0 < deviation < math.inf, "the deviation is not positive")
    for time in (
        *(training.train_until, training.validation_until),
        *(training.survey_from, training.survey_until, training.tried_until),
    ):
        if time is not None:
            datetime.fromisoformat(time)
    errors = np.array([stage.validation_mae for stage in training.stages], float)
    require(np.isfinite(errors).all(), "a stage is not finite")
    epochs = len(training.stages_of("final"))
    require(0 <= (training.best_epoch or 0) <= epochs, "best_epoch is out of range")
    if statistics := training.statistics:
        numbers = np.array(list(vars(statistics).values()), float)
        sound = ((numbers >= 0) & (numbers < 1e9)).all() and statistics.persistence < 1
        require(sound and statistics.usual_departure > 0, "the statistics are out of range")
    if survey := training.survey:
        lengths = {len(survey.least), len(survey.most), len(survey.flat)}
        require(lengths == {config.sensors}, "the survey's record does not suit the sensors")
        require(all(0 <= i < config.sensors for i in survey.full), "a sensor is out of range")
        require(set(survey.weekdays) <= set(range(7)), "a weekday is out of range")
        require(set(survey.unsurveyed_hours) <= set(range(24)), "an hour is out of range")
        in_range = all(
            0 <= i < config.locations
            for i in (*survey.unmeasured, *survey.counted_since, *survey.late)
        )
        require(in_range, "an unmeasured location is out of range")


def check_arrays(model: BakedModel) -> None:
    config, arrays = model.config, model.arrays
    table = forecast_arrays(config)
    for group in optional_arrays(config, edges=len(arrays.get("graph_edges", ()))):
        if group.keys() & arrays.keys():
            table |= group
    for name, wanted in table.items():
        array = arrays[name]
        shape = array.shape
        require(shape == wanted.shape, f"{name} has the shape {shape}, not {wanted.shape}")
        require(array.dtype == wanted.dtype, f"{name} has the type {array.dtype}")
        require(wanted.has_gaps or np.isfinite(array).all(), f"{name} is not finite")
        if wanted.below is not None:
            in_range = (array >= 0) & (array < wanted.below)
            require(in_range.all(), f"{name} holds an index out of range")
    require(len(np.unique(arrays["sensors"])) == config.sensors, "a sensor is listed twice")
    outside = config.sensors - len(model.sensed[0])
    require(outside == config.outside_sensors, "a place is neither a location nor a sensor's")
    if (survey := model.training.survey) and "interval_quantiles" in arrays:
        require(len(set(survey.unmeasured)) < config.locations, "no location was measured")
    has_statistics = "statistics_floor" in arrays
    require(has_statistics == bool(model.training.statistics), "the statistics are incomplete")
    require(has_statistics or "error_size" not in arrays, "the intervals lack their statistics")
    require(has_statistics or not model.is_updated, "an update lacks its statistics")
    for name in ("floor", "day_error", "level_error") if has_statistics else ():
        require((arrays[f"statistics_{name}"] > 0).all(), f"a {name} is not positive")
    offsets = arrays["link_offsets"]
    in_order = (offsets[0], offsets[-1]) == (0, config.links) and (np.diff(offsets) >= 0).all()
    require(in_order, "link_offsets does not rise from 0 to the number of links")
    for name in {"scale", "fitted.scale", "fitted.statistics_level_error"} & arrays.keys():
        require((arrays[name] > 0).all(), f"a {name} is not positive")
