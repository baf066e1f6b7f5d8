"""Fitting the statistical model to a survey."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, day_starts
from vipfast.baked.model import Floats
from vipfast.baked.schema import INTERVAL_LEVELS, STATISTICAL_LINKS
from vipfast.data.moments import column_blocks, some_columns
from vipfast.health.levels import witnesses
from vipfast.statistics.network_model import NetworkModel, Responses, Uncertainty
from vipfast.statistics.pulse import Pulse
from vipfast.statistics.responses import fit_panel, fit_responses, weighed
from vipfast.statistics.survey import Survey
from vipfast.statistics.weekly import HALF_LIFE
from vipfast.statistics.windows import spread_out

_MOST_ROWS = 4096
_BIAS_DEVIATION = 0.015  # between locations; what a survey shows beyond that is mostly chance
_FEW_DAYS = 5.0  # what the typical location's error is worth, against a location's own days
_LEAST_ERROR = 1e-3
_MOST_PERSISTENCE = 0.8
# Counting noise averages out, and the rest of a day's error tells how restless the locations are.
# On nine networks, a level was out by this share of that variance on leaving the survey. In a calm
# one it was out by all of it more after so many days, and single rows by a quarter more.
_SURVEY_SHARE, _DRIFT_DAYS, _CALM_OPTIMISM = 0.4, 17.5, 0.25
# A network that departs further than this is ruled by the weather, whose errors pass.
_CALM_DEPARTURE, _LEAST_CALM, _SIGNED_CALM = 0.15, 0.05, 0.5
_SHORT_COUNT_SHARE = 5.0  # more of that variance there, for a count that saw one spell of weather
_LEAST_RESTLESS = 0.02**2  # since counting noise can hide it
# Of the measured locations' distances from the typical one. It errs on the wide side, since nobody
# chose at random which to leave out.
_UNLIKE_SHARE, _LEAST_UNLIKE = 0.8, 0.5
_BOTH_LEVELS = 0.75  # of a late change, so that an interval at 90 holds the old level and the new
_SAMPLE = 512  # locations


class ModelFitter:
    """On the survey's training rows, for these (m,) sensors."""

    def __init__(self, survey: Survey, sensors: NDArray[np.integer[Any]]) -> None:
        self.survey, self.sensors, self.scale = survey, sensors, survey.scale
        rows, step = np.s_[: survey.train_end], survey.step_seconds
        usual, scale = survey.usual(rows, sensors), self.scale.at(sensors)
        readings = np.ascontiguousarray(survey.read(rows, sensors))
        if survey.checks_health:
            week = survey.profile.of(sensors).at(np.arange(len(survey.profile.basis)))
            readings = witnesses(readings, survey.seconds[rows], survey.calendar, week, scale)
        self.sensor_readings = readings
        self.panel = fit_panel(scale, self.sensor_readings, usual, step)
        self.pulse = self.panel.pulse(self.sensor_readings, usual, step)
        self.network_error = float(np.sqrt(np.mean(self.pulse.network.sum(1) ** 2)))
        self.own_sensor = np.full(survey.locations, -1)
        self.own_sensor[sensors] = np.arange(len(sensors))

    def responses(self, links: int = STATISTICAL_LINKS) -> Responses:
        survey = self.survey
        present = ~np.isnan(survey.readings[: survey.train_end])
        read = np.flatnonzero(present.any(1))
        days = present.sum(0) * len(np.unique(survey.seconds[read] // DAY)) / len(read)
        # Rows with only the sensors' readings teach nothing of the other locations.
        telling = np.flatnonzero(present.sum(1) > present[:, self.sensors].sum(1))
        rows = spread_out(telling if len(telling) else read, survey.seconds, _MOST_ROWS)

        def departures(columns: slice) -> tuple[Floats, Floats]:
            scale = self.scale.at(columns)
            return weighed(scale, survey.read(rows, columns), survey.usual(rows, columns))

        pulse = Pulse(*(part[rows] for part in self.pulse))
        return fit_responses(pulse, departures, days.astype(np.float32), self.own_sensor, links)

    def model(self, responses: Responses) -> NetworkModel:
        n = self.survey.locations
        parts = [self._errors(responses, block) for block in column_blocks(n)]
        errors = _Errors(*map(np.concatenate, zip(*parts, strict=True)))
        counted, sensed = errors.days > 0, self.own_sensor >= 0
        # The network's departure holds a sensor's own, so its errors flatter.
        fair = counted & ~sensed if (counted & ~sensed).any() else counted

        def steadied(variances: Floats) -> Floats:
            typical = np.median(variances[fair])
            mixed = (errors.days * variances + _FEW_DAYS * typical) / (errors.days + _FEW_DAYS)
            return np.sqrt(np.where(sensed, mixed.clip(min=typical), mixed)).clip(min=_LEAST_ERROR)

        step_error, day_error = steadied(errors.step_variance), steadied(errors.day_variance)
        shares = errors.next_day[fair] / errors.day_variance[fair].clip(min=_LEAST_ERROR**2)
        persistence = float(np.clip(np.median(shares), 0, _MOST_PERSISTENCE))
        chance = day_error**2 * (1 + persistence) / (1 - persistence) / errors.days.clip(min=1)
        restless = _restlessness(_Errors(*(x[fair] for x in errors)))
        of_weather = _SHORT_COUNT_SHARE * (1 - self._calm()) * self.survey.short
        level_error = np.sqrt(chance + (_SURVEY_SHARE + of_weather) * restless)
        level_error = np.maximum(level_error, _BOTH_LEVELS * self.survey.level_doubts)
        pooled = np.median(errors.bias[fair])
        # A profile of sparse counts is far from their mean, and by a different way at each place.
        between = (_BIAS_DEVIATION + pooled**2) ** 2
        believed = between / (between + chance)
        bias = pooled + believed * counted * (errors.bias - pooled)
        if not counted.all():
            level_error[~counted] = self._between_locations(counted)
        until = np.where(counted, errors.until, errors.until.max())
        uncertainty = Uncertainty(
            step_error=step_error.astype(np.float32),
            day_error=day_error.astype(np.float32),
            level_error=level_error.astype(np.float32),
            counted_until=until.astype(np.float32),
            tails=np.zeros(0, np.float32),
            network_error=self.network_error,
            persistence=persistence,
            drift=self._calm() * restless / _DRIFT_DAYS,
        )
        model = NetworkModel(self.scale, self.panel, responses, bias.astype("f4"), uncertainty)
        tails = self._tails(model, np.flatnonzero(fair)) * (1 + _CALM_OPTIMISM * self._calm())
        return replace(model, uncertainty=replace(uncertainty, tails=tails))

    def _calm(self) -> float:
        """Return how far the locations' errors are changes of their own, which last: 0 to 1."""
        if not self.scale.by_ratio:
            return _SIGNED_CALM
        return max(1 / (1 + (self.network_error / _CALM_DEPARTURE) ** 4), _LEAST_CALM)

    def _compared(self, responses: Responses, columns: Any) -> tuple[Floats, Floats]:
        """Readings and their estimated medians. A short count has no rows to spare for
        validation, and those are the only rows of some."""
        rows, survey = np.s_[: self.survey.train_end], self.survey
        departures = responses.at(columns).departures(self.pulse.network, self.pulse.own)
        medians = self.scale.at(columns).reading(departures, survey.usual(rows, columns))
        return survey.read(rows, columns), medians

    def _errors(self, responses: Responses, columns: slice) -> "_Errors":
        (readings, medians), scale = self._compared(responses, columns), self.scale.at(columns)
        departures, weights = weighed(scale, readings, medians)
        present, day = weights > 0, self.survey.seconds[: len(readings)] // DAY
        starts = day_starts(self.survey.seconds[: len(readings)])
        units = scale.unit(medians) * present
        excess = np.nan_to_num(scale.change(readings, medians)) * units
        jumps = np.diff(excess, axis=0, prepend=excess[:1]) * (present & np.roll(present, 1, 0))
        noise = np.add.reduceat(jumps**2 / 2, starts)
        rows, units, excess = (np.add.reduceat(x, starts) for x in (present * 1.0, units, excess))
        # From here on, arrays have a row for each day.
        filled = rows / max(np.quantile(rows[rows > 0], 0.9), 1) if rows.any() else rows
        filled = filled.clip(max=1)
        until = ((rows > 0) * day[starts, None]).max(0)
        recency = 0.5 ** ((until - day[starts, None]).clip(min=0) * DAY / HALF_LIFE)
        bias = (excess * recency).sum(0) / (units * recency).sum(0).clip(min=1e-30)
        # Against the expectation, which for sparse counts is far above the median.
        growth = (1 + bias).clip(min=_LEAST_ERROR) if scale.by_ratio else 1
        errors = scale.root((excess / units.clip(min=1e-30) - bias) / growth)
        errors *= np.sqrt(filled)
        days = (rows > 0).sum(0)
        pairs = ((rows[1:] > 0) & (rows[:-1] > 0)).sum(0)
        return _Errors(
            days=filled.sum(0),
            until=until + 1,
            bias=bias,
            step_variance=(departures**2 * weights).sum(0) / present.sum(0).clip(min=1),
            day_variance=(errors**2).sum(0) / (days - 1).clip(min=1),
            noise_variance=(noise * filled / units.clip(min=1e-12) ** 2).sum(0) / days.clip(min=1),
            next_day=(errors[1:] * errors[:-1]).sum(0) / pairs.clip(min=1),
        )

    def _tails(self, model: NetworkModel, among: NDArray[np.intp]) -> Floats:
        columns = among[some_columns(len(among), _SAMPLE)]
        compared = self._compared(model.responses, columns)
        departures, weights = weighed(self.scale.at(columns), *compared)
        errors = departures * np.sqrt(weights) / model.uncertainty.step_error[columns]
        return tails_of(errors[weights > 0])

    def _between_locations(self, counted: NDArray[np.bool_]) -> float:
        """How far one that was never counted may be from the typical location."""
        others = np.flatnonzero(counted)
        others, blank = others[some_columns(len(others), _SAMPLE)], np.flatnonzero(~counted)[:1]
        usual, typical = (self.survey.usual(np.s_[:], columns) for columns in (others, blank))
        apart = np.abs(self.scale.at(blank).departure(usual, typical))
        return float(max(np.quantile(apart, _UNLIKE_SHARE), _LEAST_UNLIKE))


class _Errors(NamedTuple):
    """Each is (locations,)."""

    days: Floats
    until: Floats
    bias: Floats
    step_variance: Floats
    day_variance: Floats
    noise_variance: Floats  # what each row adds to it by itself; overstated for sparse counts
    next_day: Floats  # the covariance of a day's error with the next


def _restlessness(errors: _Errors) -> float:
    """The variance of a day's error that is clearly more than counting noise."""
    excess = _ordinary_mean(errors.day_variance - errors.noise_variance)
    doubt = 2 * _ordinary_mean(errors.noise_variance) * np.sqrt(2 / errors.days.sum())
    return float(max(excess - doubt, _LEAST_RESTLESS))


def _ordinary_mean(values: Floats) -> float:
    """So that a failing counter does not speak for the network."""
    return float(values.clip(*np.quantile(values, [0.1, 0.9])).mean())


def tails_of(errors: Floats) -> Floats:
    """(2, levels): how far below 0 and above it each level's interval reaches."""
    outside = (1 - np.array(INTERVAL_LEVELS) / 100) / 2
    errors = errors if len(errors) else np.zeros(1, np.float32)
    tails = np.stack([-np.quantile(errors, outside), np.quantile(errors, 1 - outside)])
    return tails.clip(min=0).astype(np.float32)
