"""Calibrating prediction intervals on a model's errors against real readings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vipfast.backends import open_backend
from vipfast.backends.base import Options
from vipfast.baked.model import BakedModel, Floats
from vipfast.baked.schema import Arrays
from vipfast.data.moments import some_columns
from vipfast.host.cores import thread_count
from vipfast.statistics.intervals import Conditions
from vipfast.statistics.model_fit import tails_of
from vipfast.statistics.network_model import NetworkModel
from vipfast.statistics.survey import Survey
from vipfast.statistics.windows import spread_out

_MOST_ERRORS, _MOST_WINDOWS, _FEWEST_WINDOWS = 1 << 24, 1024, 32
_POOLED_ERRORS, _POOLED_SENSORS = 1 << 20, 16  # are enough for what all locations share
_POWERS = np.linspace(-1, 0, 11, dtype=np.float32)
_FEW_WINDOWS = 20  # what the typical location's error is worth, against a location's own windows
_SMALLEST_ERROR = 1e-4
_USUAL_FLATTERY = 1.1  # of the training rows
_MOST_FLATTERY = 1.25  # beyond it, the validation rows had an incident


class _Trial(NamedTuple):
    """Arrays are (windows, horizon, n)."""

    errors: Floats  # departures from the forecast, over their surprise; NaN without a label
    sizes: Floats  # of the forecasts
    is_read: NDArray[np.bool_]
    unseen: NDArray[np.bool_]  # (windows,) those of the validation rows

    def at(self, locations: NDArray[np.intp]) -> "_Trial":
        errors, sizes, is_read, unseen = self
        return _Trial(
            errors[..., locations], sizes[..., locations], is_read[..., locations], unseen
        )


def calibrate(model: BakedModel, survey: Survey, statistics: NetworkModel) -> Arrays:
    """`model` must not have seen the validation rows, in its weights or in its profile.

    Those few days tell how much the training rows flatter it. All else comes from every day.
    """
    trial = _run(model, survey, statistics)
    some = some_columns(survey.locations, max(_POOLED_ERRORS // trial.errors[..., 0].size, 1))
    sample = np.union1d(
        np.arange(survey.locations)[some], model.arrays["sensors"][:_POOLED_SENSORS]
    )
    pooled = trial.at(sample)
    power = min(_POWERS, key=lambda power: _unlikelihood(pooled, power))
    errors = trial.errors / trial.sizes**power
    growth = _growth(errors[..., sample], pooled.is_read)
    errors /= np.where(trial.is_read, growth[1][:, None], growth[0][:, None])
    size = _location_sizes(errors)
    standard = (errors / size)[..., sample]
    groups = [standard[~np.isnan(standard) & (pooled.is_read == read)] for read in (False, True)]
    tails = [tails_of(group if len(group) else np.concatenate(groups)) for group in groups]
    return {
        "error_size": size * np.float32(_flattery(standard, trial.unseen)),
        "error_growth": growth,
        "error_power": np.array([power], np.float32),
        "error_tails": np.stack(tails),
    }


def _run(model: BakedModel, survey: Survey, statistics: NetworkModel) -> _Trial:
    ends, sensors = _windows(survey), model.arrays["sensors"]
    input_rows, label_rows = np.split(survey.rows_of(ends), [survey.history], axis=1)

    def in_foresight(rows: NDArray[np.int64], columns: slice | NDArray[np.int32]) -> Floats:
        """The readings, moved by what the profile has taken from their own day."""
        distinct, places = np.unique(rows, return_inverse=True)
        readings = survey.read(distinct, columns)
        if model.config.seasonal:
            slots = survey.calendar.slots(survey.seconds[distinct])
            readings = readings + model.profile(slots, columns) - survey.usual(distinct, columns)
        return np.ascontiguousarray(readings[places])

    values, last = in_foresight(input_rows, sensors), survey.seconds[ends]
    # Moved so, a quiet hour's readings may be negative.
    backend = open_backend(
        "auto", replace(model, checks_health=False), Options(thread_count(None), "cpu")
    )
    forecast, conditions = backend.run(values, last), Conditions(model, statistics)
    errors = statistics.scale.departure(in_foresight(label_rows, np.s_[:]), forecast)
    errors /= conditions.surprise(*conditions.departures(values, last))
    is_read = np.broadcast_to(conditions.is_read(values), errors.shape)
    return _Trial(errors, conditions.size(forecast), is_read, ends >= survey.train_end - 1)


def _windows(survey: Survey) -> NDArray[np.int64]:
    most = _MOST_ERRORS // (survey.horizon * survey.locations)
    most = min(max(most, _FEWEST_WINDOWS), _MOST_WINDOWS)
    return spread_out(survey.all_windows, survey.seconds, most)


def _mean_size(errors: Floats, axis: int | tuple[int, ...] | None) -> Floats:
    """The mean absolute error, and 0 where there is none."""
    count = (~np.isnan(errors)).sum(axis, dtype=np.float32)
    return np.asarray(np.nansum(np.abs(errors), axis) / np.maximum(count, 1))


def _unlikelihood(trial: _Trial, power: np.float32) -> float:
    """If errors are exponential, with the mean size^power times a constant for each location."""
    present = ~np.isnan(trial.errors)
    constants = _mean_size(trial.errors / trial.sizes**power, (0, 1)) + _SMALLEST_ERROR
    return float((present * (np.log(constants) + power * np.log(trial.sizes))).sum(dtype=float))


def _growth(errors: Floats, is_read: NDArray[np.bool_]) -> Floats:
    """(2, horizon): each step's error as a share of the last's."""
    shares = errors / (_mean_size(errors, (0, 1)) + _SMALLEST_ERROR)
    by_step = np.stack(
        [_mean_size(np.where(is_read == read, shares, np.nan), (0, 2)) for read in (False, True)]
    )
    rising = np.maximum.accumulate(by_step, axis=1) + _SMALLEST_ERROR
    return np.asarray(rising / rising[:, -1:], np.float32)


def _location_sizes(errors: Floats) -> Floats:
    own, windows = _mean_size(errors, (0, 1)), (~np.isnan(errors)).any(1).sum(0)
    typical = np.median(own[windows > 0]) if windows.any() else 1
    mixed = (windows * own + _FEW_WINDOWS * typical) / (windows + _FEW_WINDOWS)
    return np.asarray(mixed + _SMALLEST_ERROR, np.float32)


def _flattery(standard: Floats, unseen: NDArray[np.bool_]) -> float:
    """Validation rows that hold little but the sensors cannot show it."""
    counted, validated = ((~np.isnan(x)).any((0, 1)).sum() for x in (standard, standard[unseen]))
    least = 1 if 2 * validated > counted else _USUAL_FLATTERY
    return float(np.clip(_mean_size(standard[unseen], None), least, _MOST_FLATTERY))
