"""The months after a short survey: a model that is updated, and estimates of what was read."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from harness.rival import Rival
from harness.short_survey import factoring, factors, scored_windows
from vipfast import Forecaster, Readings, VipfastError, VipfastWarning
from vipfast.baked.calendar import DAY

_UPDATE_WEEKS = (2, 4, 8, 16, 32, 64)
_LEVEL, _INTERVAL_WINDOWS = 90, 150
_LIFT = 300  # added to signed readings, which turns the other methods' ratios into differences
TITLES = {
    **{"mae": "MAE", "frozen_mae": "Never updated"},
    **{"statistical_mae": "The statistical forecast's", "factoring_mae": "Factoring's"},
    **{"rival_mae": "The rival's", "coverage": "90% covers", "winkler": "Winkler's score"},
    **{"past_mae": "Estimate's MAE", "past_factoring_mae": "Factoring's"},
    **{"past_rival_mae": "The rival's", "total": "Total's error, %"},
    **{"factoring_total": "Factoring's", "rival_total": "The rival's"},
    **{"past_coverage": "90% covers", "total_coverage": "Months within 90%"},
}


def total_error(values: NDArray[np.floating], truth: NDArray[np.float64]) -> float:
    """Return the median location's error in its total, in percent, over the rows with a truth."""
    totals = np.nansum(truth, axis=0)
    missed = np.abs(np.nansum(values - truth, axis=0))[totals > 0] / totals[totals > 0]
    return float(100 * np.median(missed))


class Service:
    """Only the sensors are read after the survey. The locations that it measured are scored."""

    def __init__(self, data: Readings, survey: Readings, model: Forecaster) -> None:
        self.lift = _LIFT * bool(np.nanmin(data.values) < 0)
        self.frame, self.survey, self.model = data.to_frame(), survey.to_frame(), model
        self.rows, self.sensed = len(survey.times), [data.ids.index(s) for s in model.sensors]
        self.truth = np.where(np.isnan(survey.values).all(axis=0), np.nan, data.values)
        known = np.full_like(data.values, np.nan)
        known[: self.rows], known[:, self.sensed] = survey.values, data.values[:, self.sensed]
        self.known = replace(data, values=known)
        self.rival = self.rival_on(self.sensed)

    def rival_on(self, sensed: list[int]) -> Rival:
        """Its results are `lift` too high."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return Rival(self.frame + self.lift, self.rows, sensed)

    def mae(self, forecast: NDArray[np.floating], ends: NDArray[np.int64]) -> float:
        labels = self.truth[ends[:, None] + np.arange(1, self.model.horizon + 1)]
        return float(np.nanmean(np.abs(forecast - labels)))

    def frozen_mae(self, model: Forecaster) -> float:
        ends = scored_windows(self.truth, self.rows, model)
        return self.mae(self.run(model, ends), ends)

    def scores(self) -> dict[str, float]:
        with warnings.catch_warnings(action="ignore", category=VipfastWarning):
            return self._forecasts() | self._estimates()

    def _forecasts(self) -> dict[str, float]:
        model, known, week = self.model, self.known, 7 * DAY // self.known.step_seconds
        ends = scored_windows(self.truth, self.rows, model)
        updates = [self.rows + weeks * week for weeks in _UPDATE_WEEKS]
        edges = [self.rows, *(row for row in updates if row + week <= len(known.times))]
        forecasts, bands = [], []
        for start, stop in zip(edges, [*edges[1:], len(known.times)], strict=True):
            if start > self.rows:
                so_far = replace(known, values=known.values[:start], times=known.times[:start])
                model = model.update(so_far, progress=False)
            served = ends[(start <= ends) & (ends < stop)]
            forecasts.append(self.run(model, served))
            served = served[np.isfinite(known.values[served][:, self.sensed]).any(axis=1)]
            bands += [
                self._band(model, end) for end in served[:: max(len(ends) // _INTERVAL_WINDOWS, 1)]
            ]
        lifted = self.frame + self.lift, self.survey + self.lift
        ways: dict[str, NDArray[np.floating]] = {
            "mae": np.concatenate(forecasts),
            "factoring_mae": factoring(*lifted, model, ends) - self.lift,
            "rival_mae": self.rival.forecast(ends) - self.lift,
        }
        scores = {name: self.mae(forecast, ends) for name, forecast in ways.items()}
        lower, truth, upper = np.concatenate(bands).T
        missed = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
        winkler = upper - lower + 200 / (100 - _LEVEL) * missed
        return scores | {
            "frozen_mae": self.frozen_mae(self.model),
            "coverage": float(100 * (missed == 0).mean()),
            "winkler": float(winkler.mean()),
        }

    def run(self, model: Forecaster, ends: NDArray[np.int64]) -> NDArray[np.float32]:
        inputs = self.known.values[:, self.sensed][ends[:, None] + np.arange(1 - model.history, 1)]
        return np.asarray(model.run(inputs, self.known.times[ends]))

    def _band(self, model: Forecaster, end: int) -> NDArray[np.float32]:
        """(labels, 3): each between its bounds."""
        band = model.predict(self.frame[model.sensors][end + 1 - model.history : end + 1], _LEVEL)
        truth = self.truth[end + 1 : end + 1 + model.horizon]
        return np.stack([band["lower"], truth, band["upper"]], -1)[np.isfinite(truth)]

    def _estimates(self) -> dict[str, float]:
        """At the locations without a sensor, in the rows for which factoring has an answer."""
        later, record = np.s_[self.rows :], self.frame[self.model.sensors][self.rows :]
        index, _, ratio = factors(
            self.frame + self.lift, self.survey + self.lift, self.model.sensors
        )
        band = self.model.estimate(record, _LEVEL, progress=False)
        ours = pd.DataFrame(band["estimate"])
        ways = {
            "": ours.to_numpy(),
            "factoring_": (ratio * index.to_numpy()[:, None])[later] - self.lift,
            "rival_": self.rival.estimate()[later] - self.lift,
        }
        truth = self.truth[later].astype(float)
        truth[:, self.sensed] = np.nan
        truth[~np.isfinite(ways["factoring_"])] = np.nan
        scores = {}
        for name, values in ways.items():
            scores[f"past_{name}mae"] = float(np.nanmean(np.abs(values - truth)))
            scores[f"{name}total"] = total_error(values, truth)
        inside = (band["lower"].to_numpy() <= truth) & (truth <= band["upper"].to_numpy())
        scores["past_coverage"] = float(100 * inside[np.isfinite(truth)].mean())
        return scores | {"total_coverage": self._months_covered(record, ours, truth)}

    def _months_covered(
        self, record: pd.DataFrame, ours: pd.DataFrame, truth: NDArray[np.float64]
    ) -> float:
        """Of the whole months that a location was mostly read in. Its gaps count as estimated."""
        month = pd.DatetimeIndex(ours.index).tz_localize(None).to_period("M").to_timestamp()
        try:
            months = self.model.estimate(record, _LEVEL, totals="month", progress=False)
        except VipfastError:  # the record holds none
            return float("nan")
        read = pd.DataFrame(np.isfinite(truth)).groupby(month).mean().loc[months.index].to_numpy()
        # Totals leave out the hours at which nothing is ever read.
        is_open = record.notna().any(axis=1).groupby(pd.DatetimeIndex(record.index).hour)
        counted = ours.mask(np.isfinite(truth), truth).mul(is_open.transform("any"), axis=0)
        totals = counted.groupby(month).sum().loc[months.index].to_numpy()
        inside = (months["lower"].to_numpy() <= totals) & (totals <= months["upper"].to_numpy())
        return float(100 * inside[read >= 0.9 * read.max()].mean())
