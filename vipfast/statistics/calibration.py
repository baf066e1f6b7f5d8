"""Calibrating prediction intervals on the validation rows."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize
from torch import Tensor

from vipfast.backends import open_backend
from vipfast.backends.base import Options
from vipfast.baked.calendar import DAY, week_slot
from vipfast.baked.model import BakedModel, Floats
from vipfast.baked.schema import GROWTH_RANK, INTERVAL_LEVELS
from vipfast.host.cores import thread_count
from vipfast.statistics.disturbance import Disturbance, ShiftRates
from vipfast.statistics.intervals import Signs, growth_by_step, widening
from vipfast.statistics.moments import some_columns
from vipfast.statistics.survey import Survey
from vipfast.statistics.windows import spread_out

_MOST_ERRORS, _MOST_WINDOWS, _FEWEST_WINDOWS = 1 << 24, 1024, 32
_FEWEST_LABELS = 30  # a location with fewer takes the others' quantiles, at its own scale
_SMALLEST_ERROR = 1e-3  # of a location's scale
_FEW_DAYS = 7  # of validation rows; with more, a location's own errors count for more
# A short count has no later rows to be judged on. Its errors in its own days leave out how its
# level was misjudged, and how it has drifted since. In a survey of many months, that is longer.
_SHORT_COUNT_ALLOWANCE, _ONE_SEASON, _AGEING = 1.2, 100 * DAY, 0.12
_MOST_STAGED, _OUTAGE_SIZES = 1 << 18, 7
# For the `Signs` but the last. None may narrow an interval. An unusual window and an outage always
# widen it, whatever a few validation days say: in service they also mean that the survey is stale.
_RESPONSE_RANGES = ((0, 1), (0.15, 1), (0, 1), (0.1, 2), (0, 2), (0, 2), (0, 1.5))
# The last sign's comes on top. Fitted with the others, it took width from ordinary outages.
_BLACKOUT_RESPONSE = 0.25


def calibrate(model: BakedModel, survey: Survey, rates: ShiftRates) -> dict[str, NDArray[Any]]:
    """`model` must not have seen the validation rows, in its weights or in its profile."""
    trials = _Trials(model, survey, rates)
    plain = trials.run(_MOST_ERRORS)
    arrays = _growth(plain.errors)
    growth = growth_by_step(arrays)
    signs = Signs(model, growth)
    # A few validation days hold few changes of level and few outages, so both are also staged.
    staged = [trials.run(_MOST_STAGED, **kind) for kind in ({}, {"shift": True}, {"hide": True})]
    response = np.append(_response(staged, signs, growth), np.float32(_BLACKOUT_RESPONSE))

    def unexplained(trial: _Trial) -> Floats:
        return trial.errors / (growth * widening(response, signs.of(*trial.call)))

    errors = unexplained(plain)
    days = len(survey.validation_windows) * survey.step_seconds / DAY
    quantiles = _raised_toward_all(_quantiles(errors), errors, min(1, _FEW_DAYS / days))
    sensed = np.isin(np.arange(survey.locations), model.arrays["sensors"])
    for group in (sensed, ~sensed):
        quantiles[group] *= _allowance(errors[:, :, group])
    if survey.short.any():
        errors = unexplained(trials.run(_MOST_ERRORS, every_row=True))[:, :, survey.short]
        seasons = max(np.ptp(survey.seconds) / _ONE_SEASON, 1)
        allowance = _SHORT_COUNT_ALLOWANCE * seasons**_AGEING
        quantiles[survey.short] = allowance * _raised_toward_all(_quantiles(errors), errors, 1)
    quantiles = np.maximum.accumulate(quantiles, axis=1) * survey.residual_scale[:, None]
    return arrays | {"interval_response": response, "interval_quantiles": quantiles.astype("f4")}


class _Trial(NamedTuple):
    call: tuple[Floats, NDArray[np.int64], Floats]  # values, last and their forecast
    errors: Floats  # (windows, horizon, n) absolute, over the scale; NaN where there is no label


class _Trials:
    """Forecasts of validation windows: as they are, at other levels, or with sensors down."""

    def __init__(self, model: BakedModel, survey: Survey, rates: ShiftRates) -> None:
        self.survey, self.sensors = survey, model.arrays["sensors"]
        self.has_hindsight = model.config.seasonal and survey.short.any()
        self.backend = open_backend("auto", model, Options(thread_count(None), "cpu"))
        generator = torch.Generator().manual_seed(0)
        self.disturbance = Disturbance(rates, torch.from_numpy(survey.origin), generator)

    def run(
        self, most_errors: int, shift: bool = False, hide: bool = False, every_row: bool = False
    ) -> _Trial:
        survey, disturbance = self.survey, self.disturbance
        most = most_errors // (survey.horizon * survey.locations)
        most = min(max(most, _FEWEST_WINDOWS), _MOST_WINDOWS)
        ends = survey.all_windows if every_row else survey.validation_windows
        ends = spread_out(ends, survey.seconds, most)
        input_rows, label_rows = np.split(survey.rows_of(ends), [survey.history], axis=1)
        values = torch.from_numpy(survey.readings[input_rows])
        labels = torch.from_numpy(survey.readings[label_rows])
        if self.has_hindsight:
            labels += self._hindsight(label_rows)
        if shift:
            factors = disturbance.factors(len(ends), torch.tensor(self.sensors), every_window=True)
            values, labels = disturbance.shift(values, factors), disturbance.shift(labels, factors)
        values = values[:, :, self.sensors]
        if hide:  # from none to all, and mostly few
            rates = torch.linspace(0, 1, _OUTAGE_SIZES).square()
            by_window = rates[torch.arange(len(ends)) % len(rates)]
            values = disturbance.hide(values, by_window[:, None, None])
        inputs = np.ascontiguousarray(values.numpy()), survey.seconds[ends]
        forecast = self.backend.run(*inputs)
        errors = np.abs(forecast - labels.numpy()) / survey.residual_scale
        return _Trial((*inputs, forecast), errors)

    def _hindsight(self, rows: NDArray[np.int64]) -> Tensor:
        """What a short count's profile has taken from the very day that it is judged on. Added to
        the labels, it gives the errors of a profile that had not seen them."""
        survey, profile = self.survey, self.survey.profile
        slots = week_slot(survey.seconds[rows], survey.step_seconds)
        with_that_day = profile.basis[slots] @ profile.weights.T
        gained = profile.spread * (with_that_day - survey.seasonal_values[rows])
        return torch.from_numpy(gained * survey.short)


def _growth(errors: Floats) -> dict[str, NDArray[Any]]:
    """Each location's growth of error with the horizon, as two factors."""
    present = ~np.isnan(errors)
    by_step = np.nansum(errors, 0) / np.maximum(present.sum(0, dtype=np.float32), 1)
    enough = present.any(0).all(0) & (by_step.mean(0) > _SMALLEST_ERROR)
    growth = np.where(enough, by_step / np.maximum(by_step.mean(0), _SMALLEST_ERROR), 1).T
    steps = np.zeros((GROWTH_RANK, errors.shape[1]), np.float32)
    directions = np.linalg.svd(growth, full_matrices=False)[2][:GROWTH_RANK]
    steps[: len(directions)] = directions
    return {"interval_growth": (growth @ steps.T).astype(np.float32), "interval_steps": steps}


def _response(trials: list[_Trial], signs: Signs, growth: Floats) -> Floats:
    """How errors answer to each sign: the most likely response if they are exponential, with the
    mean exp(response @ signs) times a constant for each location."""
    locations = some_columns(trials[0].errors.size, _MOST_STAGED)

    def fitted_signs(trial: _Trial) -> Floats:
        fitted = np.broadcast_arrays(*signs.of(*trial.call)[: len(_RESPONSE_RANGES)])
        return np.stack([sign[..., locations] for sign in fitted], -1)

    errors = np.concatenate([(trial.errors / growth)[..., locations] for trial in trials])
    present = ~np.isnan(errors)
    # From here on, arrays have an entry for each error that is present.
    observed = np.concatenate(list(map(fitted_signs, trials)))[present].astype(float)
    sizes = errors[present] + _SMALLEST_ERROR
    location = np.nonzero(present)[2]
    counts = np.bincount(location)

    def unlikelihood(response: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        exponents = observed @ response
        scaled = sizes * np.exp(-exponents)
        constants = (np.bincount(location, scaled) / np.maximum(counts, 1))[location]
        loss = (np.log(constants) + exponents).mean()
        return float(loss), (1 - scaled / constants) @ observed / len(observed)

    least, most = np.array(_RESPONSE_RANGES).T
    if not len(sizes):
        return least.astype(np.float32)
    found = minimize(unlikelihood, least, jac=True, method="L-BFGS-B", bounds=Bounds(least, most))
    return np.array(found.x, np.float32)


def _quantiles(errors: Floats) -> Floats:
    """(n, levels) of each location's errors, by the rank that split conformal prediction takes."""
    ordered = np.sort(errors.reshape(-1, errors.shape[2]).T, axis=1)  # NaN goes last
    count = (~np.isnan(ordered)).sum(1)[:, None]
    ranks = np.ceil((count + 1) * np.array(INTERVAL_LEVELS) / 100).astype(int)
    ranks = np.minimum(ranks, count) - 1
    quantiles = np.take_along_axis(ordered, np.maximum(ranks, 0), 1)
    if (few := count[:, 0] < _FEWEST_LABELS).any():
        quantiles[few] = np.nanpercentile(errors, INTERVAL_LEVELS) if count.any() else 1
    return np.maximum(quantiles, _SMALLEST_ERROR)


def _raised_toward_all(quantiles: Floats, errors: Floats, share: float) -> Floats:
    """A location that was calm for a few days need not stay so. Its scale, which rests on the
    training rows too, says how large the errors of all locations would be there."""
    if np.isnan(errors).all():
        return quantiles
    pooled = np.nanpercentile(errors, INTERVAL_LEVELS).astype(np.float32)
    return quantiles + share * np.maximum(pooled - quantiles, 0)


def _allowance(errors: Floats) -> Floats:
    """Quantiles fitted in one period cover less of the next, because locations drift. This is the
    widening, for each level, with which each half of the rows covers the other."""
    halves = np.array_split(errors, 2)
    if len(errors) < 2 or any(np.isnan(half).all() for half in halves):
        return np.ones(len(INTERVAL_LEVELS), np.float32)
    first, second = halves
    by_first, by_second = _quantiles(first), _quantiles(second)
    needed = []
    for index, level in enumerate(INTERVAL_LEVELS):
        excess = np.concatenate([first / by_second[:, index], second / by_first[:, index]])
        needed.append(np.nanpercentile(excess, level))
    return np.maximum(np.array(needed, np.float32), 1)
