"""Whether learning from the record helps, judged on real readings alone.

The record's later half is cut at three times, and what the rows before each cut teach forecasts
those after it. A sensor that is hidden, from the learning and from the forecast, stands for a
location without one.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vipfast.backends import open_backend
from vipfast.backends.base import Options
from vipfast.baked.calendar import DAY
from vipfast.baked.config import Config
from vipfast.baked.model import BakedModel, Floats
from vipfast.baked.subset import part_of
from vipfast.data.moments import some_columns
from vipfast.forecast.estimation import Estimator
from vipfast.host.cores import thread_count
from vipfast.statistics.windows import spread_out, unbroken_windows
from vipfast.updating.counts import Counts
from vipfast.updating.learning import moved
from vipfast.updating.season import Season, SensorRecord

# Of a season's change. Never all of it, since it will have moved on before the next update.
SHARES = (0.0, 0.2, 0.4, 0.8)
_CUTS, _GROUPS = 3, 4  # the second, of sensors that are hidden together
_MOST_PLACES = 64  # that are hidden, and that were counted
_MOST_FORECASTS, _MOST_WINDOWS, _FEWEST_WINDOWS = 1 << 22, 384, 16
_SHORTEST = 2 * DAY  # of a record; and its end, which must not contradict the season
_LEAST_GAIN = 1e-4  # usual errors


class Errors(NamedTuple):
    """Sums over the forecasts at one kind of place."""

    labels: float
    units: float  # their locations' usual errors, by which places of any size compare
    as_fitted: float
    by_share: NDArray[np.float64]

    def __add__(self, other: Any) -> "Errors":
        return Errors(*(a + b for a, b in zip(self, other, strict=True)))

    def changes(self) -> NDArray[np.float64]:
        """Return what each share of the season adds to the error, in usual errors."""
        return np.asarray((self.by_share - self.by_share[0]) / (self.units or 1))


_NO_ERRORS = Errors(0, 0, 0, np.zeros(len(SHARES)))


@dataclass(frozen=True)
class Check:
    sensed: float  # the share of the network's error that is made at the sensors
    days: float = 0.0
    hidden: Errors = _NO_ERRORS
    counted: Errors = _NO_ERRORS
    own: Errors = _NO_ERRORS
    is_over: bool = False  # the record's last days are back at the fitted profile

    @property
    def share(self) -> float:
        """The largest share of the season that lowers the error over the whole network, unless
        the last days show that it is over, as a closure may be."""
        if self.is_over or not self._speaks_for_all():
            return 0.0
        elsewhere = (self.hidden + self.counted).changes()
        overall = (1 - self.sensed) * elsewhere + self.sensed * self.own.changes()
        return max(np.compress(overall < -_LEAST_GAIN, SHARES).tolist(), default=0.0)

    def __str__(self) -> str:
        if not self.own.labels:
            return "the sensors' record since the survey is too short to check a season on"
        if not self._speaks_for_all():
            return "a lone sensor cannot be hidden, so it takes a count elsewhere to check a season"
        places = {
            "hidden sensors": self.hidden,
            "new counts": self.counted,
            "the sensors": self.own,
        }
        parts = []
        for place, x in ((place, x) for place, x in places.items() if x.labels):
            # A season that is turned down is shown without the counts' gain.
            pair = (
                (x.as_fitted, x.by_share[SHARES.index(self.share)])
                if self.share
                else x.by_share[:2]
            )
            parts.append(f"from {pair[0] / x.labels:.4g} to {pair[1] / x.labels:.4g} at {place}")
        effect = "learning took" if self.share else "learning the season would have taken"
        end = ", but the last days show that it is over" * self.is_over
        return f"on the last {self.days:.3g} days, {effect} the MAE {', '.join(parts)}{end}"

    def _speaks_for_all(self) -> bool:
        return bool(self.hidden.labels or self.counted.labels or self.sensed == 1)


def check(counts: Counts, first: int) -> Check:
    """Check on the rows from `first` on."""
    estimator, config = counts.estimator, counts.estimator.model.config
    scales = estimator.model.arrays["scale"].astype(float)
    sensed = float(1 - np.delete(scales, estimator.model.arrays["sensors"]).sum() / scales.sum())
    read = first + np.flatnonzero(~np.isnan(estimator.sound[first:]).all(1))
    if len(read) < max(_SHORTEST / config.step_seconds, 2 * config.horizon):
        return Check(sensed)
    cuts, stop = read[np.arange(_CUTS, 2 * _CUTS) * len(read) // (2 * _CUTS)].tolist(), read[-1] + 1
    trial = _Trial(counts, cuts[0])
    by_place = zip(*(trial.errors(start, stop) for start in cuts), strict=True)
    days = (estimator.seconds[stop - 1] - estimator.seconds[cuts[0] - 1]) / DAY
    hidden, counted, own = (sum(errors, _NO_ERRORS) for errors in by_place)
    return Check(sensed, float(days), hidden, counted, own, _is_over(estimator, trial, read))


def _is_over(estimator: Estimator, trial: "_Trial", read: NDArray[np.intp]) -> bool:
    """Return whether the last days lie clearly nearer the fitted profile than the season."""
    level = trial.record.season(int(read[-1]) + 1).level
    last_days = read[-(_SHORTEST // estimator.model.config.step_seconds) :]
    lately = np.median(estimator.pulse.network[last_days].sum(1)) * np.sign(level)
    weather = estimator.statistics.uncertainty.network_error
    return bool(abs(level) > 2 * weather and lately < (abs(level) - weather) / 2)


class _Trial:
    """Works on a part of the model: its sensors' locations, and then some that were counted."""

    def __init__(self, counts: Counts, first: int) -> None:
        self.counts, self.estimator = counts, counts.estimator
        model, estimator = counts.estimator.model, counts.estimator
        counted, self.m = counts.read_from(first), model.config.sensors
        self.counted = counted[some_columns(len(counted), _MOST_PLACES)]
        self.part = part_of(model, np.append(model.arrays["sensors"], self.counted), self.m)
        self.record = SensorRecord(
            self.part, estimator.seconds, estimator.sound, estimator.witnesses
        )
        self.labels = np.hstack([estimator.sound, counts.readings(self.counted)])
        hidden = np.arange(self.m if self.m > 1 else 0)[some_columns(self.m, _MOST_PLACES)]
        self.groups = [hidden[group::_GROUPS] for group in range(min(_GROUPS, len(hidden)))]

    def errors(self, start: int, stop: int) -> tuple[Errors, Errors, Errors]:
        """Return the errors in these rows at hidden sensors, at counts and at the sensors, after
        learning from the rows before."""
        config, seconds, m = self.part.config, self.estimator.seconds, self.m
        ends = unbroken_windows(start, stop, config, seconds)
        if not len(ends := spread_out(ends, seconds, most_windows(config))):
            return _NO_ERRORS, _NO_ERRORS, _NO_ERRORS
        values = self.estimator.sound[ends[:, None] + np.arange(1 - config.history, 1)]
        labels = self.labels[ends[:, None] + np.arange(1, config.horizon + 1)]
        season = self.record.season(start)
        changes = self.counts.learned(self.counted, start).changes
        recounted = changes.among(config.locations, np.s_[m:])

        def forecasts(values: Floats, season: Season) -> list[Floats]:
            models = [self.part, *(moved(self.part, season, x, recounted) for x in SHARES)]
            return [forecast(model, values, seconds[ends]) for model in models]

        def scored(forecasts: list[Floats], columns: slice | NDArray[np.intp]) -> Errors:
            truth = labels[..., columns]
            sums = np.array(
                [np.nansum(abs(x[..., columns] - truth), dtype=float) for x in forecasts]
            )
            read = (~np.isnan(truth)).sum((0, 1))
            return Errors(read.sum(), read @ self.part.arrays["scale"][columns], sums[0], sums[1:])

        hidden = _NO_ERRORS
        for group in self.groups:
            is_hidden = np.isin(np.arange(m), group)
            fed = np.where(is_hidden, np.nan, values)
            hidden += scored(forecasts(fed, season.without(is_hidden)), group)
        whole = forecasts(values, season)
        return hidden, scored(whole, np.s_[m:]), scored(whole, np.s_[:m])


def most_windows(config: Config) -> int:
    """Return how many windows one comparison of forecasts can afford."""
    affordable = _MOST_FORECASTS // (config.horizon * config.locations)
    return min(max(affordable, _FEWEST_WINDOWS), _MOST_WINDOWS)


def forecast(model: BakedModel, values: Floats, last: NDArray[np.int64]) -> Floats:
    backend = open_backend("auto", model, Options(thread_count(None), "cpu"))
    return backend.run(np.ascontiguousarray(values), last)
