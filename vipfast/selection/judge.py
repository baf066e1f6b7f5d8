"""The error that a set of sensors would give in service. This is not in the paper.

Each quarter of the survey is forecast by a regression on the other three. A location without a
sensor is also charged for the drift of its level, which a survey is too short to show:

    error[j] = √(held-out MAE[j]² + drift[j]²)
"""

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import Floats
from vipfast.baked.schema import STATISTICAL_LINKS
from vipfast.data.moments import some_columns
from vipfast.selection.rules import Indices
from vipfast.statistics.model_fit import ModelFitter
from vipfast.statistics.responses import weighed
from vipfast.statistics.survey import Survey
from vipfast.statistics.windows import spread_out

FOLDS = 4
_MOST_WINDOWS, _MOST_LOCATIONS, _BLOCK = 672, 2048, 64
_SPANS = (1, 2, 4, 12)  # steps, whose means are averaged into a place's recent departure
_DOUBT = 0.05  # the weight of "no departure", against 1 for ordinary readings
_LEAST_DEPARTURE = 0.02
_PRIOR = 0.1  # the ridge penalty, as a share of the squared error
_LASTING = 0.5  # the share of the network's departure that is taken to last, whatever a survey says
_DRIFT_DAYS, _DRIFT_WITNESSES = 60, 16
_MEAN_SIZE = 0.8  # of a normal variable, in deviations


def cells_per_verdict(survey: Survey, sensors: int) -> int:
    """Return the size of the arrays that judging one set of sensors works through."""
    inputs = min(sensors, STATISTICAL_LINKS) + 1
    return FOLDS * survey.locations * inputs * min(len(survey.all_windows), _MOST_WINDOWS)


class Judge:
    """Judges sets of sensors from the `pool`, on a survey's training and validation rows."""

    def __init__(self, survey: Survey, pool: Indices) -> None:
        survey = survey.with_validation_rows()
        ends = spread_out(survey.all_windows, survey.seconds, _MOST_WINDOWS)
        self.survey, self.ends = survey, ends
        self.in_fold = np.arange(len(ends)) * FOLDS // len(ends) == np.arange(FOLDS)[:, None]
        # Each window is scored at one step ahead, so that all steps count at the cost of one.
        rows = ends + 1 + np.random.default_rng(0).permutation(len(ends)) % survey.horizon
        measured = np.flatnonzero(~np.isnan(survey.readings[rows]).all(0))
        self.scored = scored = measured[some_columns(len(measured), _MOST_LOCATIONS)]
        self.scale = survey.scale.at(scored)
        self.readings, self.usual = survey.read(rows, scored), survey.usual(rows, scored)
        self.departures, self.weights = weighed(self.scale, self.readings, self.usual)
        self.counts = (self.weights > 0).sum(0)
        fitter = ModelFitter(survey, pool[some_columns(len(pool), _DRIFT_WITNESSES)])
        drift = (fitter.model(fitter.responses()).uncertainty.drift * _DRIFT_DAYS) ** 0.5
        self.drift = _MEAN_SIZE * drift * self.scale.unit(survey.profile.level[scored])
        self.profile_errors = self._fold_errors(0 * self.departures)
        self._recent = np.full((survey.locations, 2, len(ends)), np.nan, np.float32)
        self._trust = np.zeros(survey.locations, np.float32)

    def mae(self, sensors: Indices) -> float:
        return float(self.by_fold(sensors).mean())

    def by_fold(self, sensors: Indices) -> NDArray[np.float64]:
        """Return the error in each held-out quarter. Sensors that mislead are ignored."""
        drift = self.drift * ~np.isin(self.scored, sensors)
        verdicts = [self._with_drift(self.profile_errors, drift)]
        if len(sensors):
            verdicts.append(self._with_drift(self._fold_errors(self._forecast(sensors)), drift))
        return min(verdicts, key=np.sum)

    def _with_drift(self, errors: Floats, drift: Floats) -> NDArray[np.float64]:
        """Return each fold's error over all locations. The drift is combined with a location's
        MAE over all folds, since a short count has readings in only one of them."""
        mean = errors.mean(0)
        total = np.hypot(mean, drift)
        by_location = total + (errors - mean) * mean / total.clip(min=1e-30)
        return np.asarray(by_location @ (self.counts / self.counts.sum()))

    def _fold_errors(self, departures: Floats) -> Floats:
        """Return (folds, scored) errors, whose mean over the folds is each location's MAE."""
        forecast = self.scale.reading(departures, self.usual)
        errors = self.in_fold @ np.nan_to_num(np.abs(forecast - self.readings))
        return np.asarray(FOLDS * errors / self.counts.clip(min=1))

    def _forecast(self, sensors: Indices) -> Floats:
        """Return the (windows, scored) departures, each from a fit without its own fold."""
        self._look_at(sensors[self._trust[sensors] == 0])
        recent, support = self._recent[sensors].transpose(1, 0, 2)
        trusted = support * (self._trust[sensors] / self._trust[sensors].sum())[:, None]
        network = (recent * trusted).sum(0) / (trusted.sum(0) + _DOUBT)
        inputs = np.vstack([network, (recent - network) * support / (support + _DOUBT)])
        others, weights = ~self.in_fold, self.weights
        shared = others @ (network * (self.departures * weights).sum(1))
        slopes = shared / (others @ (network**2 * weights.sum(1)) + 1e-9)
        common = np.outer(_LASTING + (1 - _LASTING) * slopes, network).astype(np.float32)
        forecast = np.empty_like(self.departures)
        for start in range(0, len(self.scored), _BLOCK):
            block = np.s_[start : start + _BLOCK]
            rest = self.departures[:, block].T - common[:, None]
            fitted = common[:, None] + _ridge(inputs, rest, weights[:, block].T * others[:, None])
            forecast[:, block] = (fitted * self.in_fold[:, None]).sum(0).T
        return forecast

    def _look_at(self, places: Indices) -> None:
        """Work out these places' recent departures, and how far each can be trusted."""
        survey, lags = self.survey, np.arange(min(self.survey.history, _SPANS[-1]))
        shares = np.mean([(lags < span) / min(span, len(lags)) for span in _SPANS], 0)
        for start in range(0, len(places), _BLOCK):
            some, rows = places[start : start + _BLOCK], self.ends[:, None] - lags
            pair = survey.read(rows, some), survey.usual(rows, some)
            departures, weights = weighed(survey.scale.at(some), *pair)
            support = shares @ weights
            self._recent[some, 0] = (shares @ (departures * weights) / (support + 1e-6)).T
            self._recent[some, 1] = support.T
            squares = (departures**2 * weights).sum((0, 1)) / (weights.sum((0, 1)) + 1e-6)
            self._trust[some] = (np.sqrt(squares) + _LEAST_DEPARTURE) ** -2


def _ridge(inputs: Floats, targets: Floats, weights: Floats) -> Floats:
    """Return the fit of (folds, locations, windows) `targets` on the first row of the (1 + m,
    windows) `inputs`, and on the most telling of the others."""
    weighted, features = weights * targets, inputs
    if len(inputs) > 1 + STATISTICAL_LINKS:
        telling = np.abs(weighted @ inputs.T) / (np.linalg.norm(inputs, axis=1) + 1e-9)
        telling[..., 0] = np.inf
        features = inputs[
            np.argpartition(-telling, STATISTICAL_LINKS)[..., : 1 + STATISTICAL_LINKS]
        ]
    gram = (features * weights[:, :, None]) @ features.mT
    penalty = _PRIOR * (weighted * targets).sum(-1) + 1e-6
    gram += penalty[..., None, None] * np.eye(gram.shape[-1], dtype=np.float32)
    coefficients = np.linalg.solve(gram, features @ weighted[..., None])
    return np.asarray((coefficients.mT @ features)[:, :, 0])
