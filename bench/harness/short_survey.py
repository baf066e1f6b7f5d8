"""As vipfast is used: survey every location for four weeks, or each for one week in turn, and then
run on the sensors alone."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast import Forecaster, Readings, VipfastError
from vipfast.baked.calendar import DAY
from vipfast.forecast.metrics import ErrorTotals

SURVEY_DAYS, SURVEY_SPLIT = 28, (0.8, 0.2, 0.0)
_ROTATING_SHARE, _RELIABLE = 0.8, 0.8  # of all rows, and of those that a permanent sensor has read
_FIRST_WINDOW = 11  # whatever the history, so that all models are scored on the same rows
_STRIDE = 5  # between scored windows; it shares no factor with a day's steps
_MINUTES_A_DAY = 1440
TITLES = {
    **{"mae": "MAE", "factoring_mae": "Factoring's", "halved": "Halved"},
    **{"next_step": "Next step", "coverage": "90% covers", "negative": "Negative"},
}


def fits(data: Readings) -> bool:
    return len(data.times) * data.step_seconds >= (SURVEY_DAYS + 7) * DAY


def short_survey_of(data: Readings) -> tuple[Readings, tuple[str, ...]]:
    """And its permanent sensors, of which it has none."""
    if not fits(data):
        raise VipfastError(f"a short survey needs {SURVEY_DAYS} days, and a week more to score on")
    rows = SURVEY_DAYS * DAY // data.step_seconds
    return replace(data, values=data.values[:rows], times=data.times[:rows]), ()


def rotating_survey_of(data: Readings) -> tuple[Readings, tuple[str, ...]]:
    """And its permanent sensors, a random tenth of the locations. Each other one has one week."""
    rows, week = int(_ROTATING_SHARE * len(data.times)), 7 * DAY // data.step_seconds
    if rows < 2 * week:
        raise VipfastError("a rotating survey needs two weeks, and some days more to score on")
    values, rng = data.values[:rows].copy(), np.random.default_rng(0)
    reliable = np.flatnonzero((~np.isnan(values)).mean(axis=0) > _RELIABLE)
    permanent = rng.choice(reliable, min(max(len(data.ids) // 10, 1), len(reliable)), replace=False)
    for column in np.argsort(data.ids):
        if column not in permanent:
            values[np.arange(rows) // week != rng.integers(rows // week), column] = np.nan
    survey = replace(data, values=values, times=data.times[:rows])
    return survey, tuple(data.ids[column] for column in permanent)


SURVEYS = dict.fromkeys(("service", "levers", "short"), short_survey_of)
SURVEYS["rotating"] = rotating_survey_of


def factors(
    frame: pd.DataFrame, survey: pd.DataFrame, sensors: list[str]
) -> tuple[pd.Series, pd.Series, NDArray[np.float64]]:
    """The traffic engineers' method, from the survey's rows and the sensors alone. For each row:

    - the index, which is the mean of the sensors' readings over their own means
    - the usual index at that time of day
    - each location's ratio to the index, by hour and type of day
    """
    surveyed, times = len(survey), frame.index
    index = (frame[sensors] / survey[sensors].mean()).mean(axis=1)
    minute = (times.day_of_week >= 5) * _MINUTES_A_DAY + times.hour * 60 + times.minute
    known, hour = index.iloc[:surveyed], minute // 60
    counted, indexed = survey.mul(known.notna(), axis=0), survey.notna().mul(known, axis=0)
    ratio = counted.groupby(hour[:surveyed]).sum() / indexed.groupby(hour[:surveyed]).sum()
    ratio = ratio.replace(np.inf, np.nan).fillna(counted.sum() / indexed.sum())
    usual = known.groupby(minute[:surveyed]).mean().reindex(minute).set_axis(times)
    return index, usual, ratio.reindex(hour).to_numpy()


def factoring(
    frame: pd.DataFrame, survey: pd.DataFrame, model: Forecaster, ends: NDArray[np.int64]
) -> NDArray[np.float64]:
    """A location's ratio, times the usual index, times how far the window's has been from usual."""
    index, usual, ratio = factors(frame, survey, model.sensors)
    recent, usually = (x.rolling(model.history, min_periods=1).mean() for x in (index, usual))
    ahead = ends[:, None] + np.arange(1, model.horizon + 1)
    level = usual.to_numpy()[ahead] * (recent / usually).fillna(1).to_numpy()[ends, None]
    return np.asarray(ratio[ahead] * level[:, :, None])


def scored_windows(
    values: NDArray[np.float32], surveyed: int, model: Forecaster
) -> NDArray[np.int64]:
    """Their last input rows. No forecast is made while nothing is being read."""
    ends = np.arange(surveyed + _FIRST_WINDOW, len(values) - model.horizon, _STRIDE)
    return ends[np.isfinite(values[ends]).any(axis=1)]


def score(data: Readings, survey: Readings, model: Forecaster) -> dict[str, float]:
    """On the rows after the survey, at the locations that it measured."""
    surveyed, measured = len(survey.times), ~np.isnan(survey.values).all(axis=0)
    values = np.where(measured, data.values, np.nan)
    ends = scored_windows(values, surveyed, model)
    sensed, last = pd.Index(data.ids).get_indexer(model.sensors), data.times[ends]
    inputs = values[:, sensed][ends[:, None] + np.arange(1 - model.history, 1)]
    labels = values[ends[:, None] + np.arange(1, model.horizon + 1)]
    forecast = model.run(inputs, last)

    def mae(guess: NDArray[np.floating]) -> float:
        return float(np.nanmean(np.abs(guess - labels)))

    held = np.abs(inputs[:, -1] - labels[:, 0, sensed])
    first_step = np.abs(forecast - labels)[:, 0, sensed][~np.isnan(held)]
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "left out as faulty|kept, though in doubt"
        )  # which holds only for the coverage
        coverage = model.evaluate(replace(data, values=values))["coverage"]
    totals = ErrorTotals(model.horizon, len(data.ids))
    totals.add(forecast, labels)
    return totals.scores() | {
        "factoring_mae": mae(factoring(data.to_frame(), survey.to_frame(), model, ends)),
        "halved": mae(2 * model.run(inputs / 2, last)) / mae(forecast),
        "next_step": float(first_step.mean() / np.nanmean(held)),
        "coverage": coverage,
        "negative": float((forecast < 0).sum()),
    }
