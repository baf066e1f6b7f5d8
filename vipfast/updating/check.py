"""Whether learning from the record helps, judged on real readings alone.

The record's later half is cut at three times, and what the rows before each cut teach forecasts
those after it. A sensor that is hidden, from the learning and from the forecast, stands for a
location without one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vipfast.backends import open_backend
from vipfast.backends.base import Options
from vipfast.baked.calendar import DAY
from vipfast.baked.config import Config
from vipfast.baked.model import BakedModel, Floats
from vipfast.baked.subset import part_of
from vipfast.data.moments import some_columns
from vipfast.host.cores import thread_count
from vipfast.statistics.windows import spread_out, window_ends
from vipfast.updating.counts import Counts
from vipfast.updating.learning import moved
from vipfast.updating.season import Season, SensorRecord

SHARES = (0.0, 0.4, 0.8)  # of a season's change; it will have moved on before the next update
PLACES = ("at hidden sensors", "at new counts", "at the sensors")
_CUTS, _GROUPS = 3, 4  # the second, of sensors that are hidden together
_MOST_PLACES = 64  # that are hidden, and that were counted
_MOST_FORECASTS, _MOST_WINDOWS, _FEWEST_WINDOWS = 1 << 22, 384, 16
_SHORTEST = 2 * DAY


@dataclass(frozen=True)
class Check:
    """`errors` are (places, 1 + shares) sums, for the model as fitted and after each share."""

    days: float
    errors: NDArray[np.float64]
    labels: NDArray[np.float64]  # (places,) how many there were
    sensed: float  # the share of the network's error that is made at the sensors

    @property
    def share(self) -> float:
        """The largest share of the season that lowers the error over the whole network."""
        hidden, counted, own = self.errors[:, 1:]
        if not self._speaks_for_all():
            return 0.0
        elsewhere = (hidden + counted) / (hidden[0] + counted[0] + 1e-30)
        overall = (1 - self.sensed) * elsewhere + self.sensed * own / (own[0] + 1e-30)
        return max(np.compress(overall < overall[0], SHARES).tolist(), default=0.0)

    def __str__(self) -> str:
        if not self.labels.any():
            return "the sensors' record since the survey is too short to check a season on"
        if not self._speaks_for_all():
            return "a lone sensor cannot be hidden, so it takes a count elsewhere to check a season"
        sums = self.errors[:, [0, 1 + SHARES.index(self.share or SHARES[1])]]
        parts = [
            f"from {before / count:.4g} to {after / count:.4g} {place}"
            for place, (before, after), count in zip(PLACES, sums, self.labels, strict=True)
            if count
        ]
        effect = "learning took" if self.share else "learning the season would have taken"
        return f"on the last {self.days:.3g} days, {effect} the MAE {', '.join(parts)}"

    def _speaks_for_all(self) -> bool:
        return bool(self.labels[:2].any() or self.sensed == 1)


def check(counts: Counts, first: int) -> Check:
    """Check on the rows from `first` on."""
    estimator, config = counts.estimator, counts.estimator.model.config
    scales = estimator.model.arrays["scale"].astype(float)
    sensed = float(1 - np.delete(scales, estimator.model.arrays["sensors"]).sum() / scales.sum())
    sums = np.zeros((len(PLACES), 2 + len(SHARES)))
    read = first + np.flatnonzero(~np.isnan(estimator.sound[first:]).all(1))
    if len(read) < max(_SHORTEST / config.step_seconds, 2 * config.horizon):
        return Check(0, sums[:, 1:], sums[:, 0], sensed)
    cuts, stop = read[np.arange(_CUTS, 2 * _CUTS) * len(read) // (2 * _CUTS)].tolist(), read[-1] + 1
    trial = _Trial(counts, cuts[0])
    for start in cuts:
        for place, errors in trial.errors(start, stop):
            sums[place] += errors
    days = (estimator.seconds[stop - 1] - estimator.seconds[cuts[0] - 1]) / DAY
    return Check(float(days), sums[:, 1:], sums[:, 0], sensed)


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
        hidden = (
            np.arange(self.m)[some_columns(self.m, _MOST_PLACES)] if self.m > 1 else np.arange(0)
        )
        self.groups = [hidden[group::_GROUPS] for group in range(min(_GROUPS, len(hidden)))]

    def errors(self, start: int, stop: int) -> Iterator[tuple[int, list[float]]]:
        """Yield a position in `PLACES`, with its number of labels and each model's summed error."""
        config, seconds, m = self.part.config, self.estimator.seconds, self.m
        ends = window_ends(start, stop, config.history, config.horizon)
        span = seconds[ends + config.horizon] - seconds[ends + 1 - config.history]
        ends = ends[span == (config.history + config.horizon - 1) * config.step_seconds]
        if not len(ends := spread_out(ends, seconds, most_windows(config))):
            return
        values = self.estimator.sound[ends[:, None] + np.arange(1 - config.history, 1)]
        labels = self.labels[ends[:, None] + np.arange(1, config.horizon + 1)]
        season = self.record.season(start)
        lasting = self.counts.lasting(self.counted, start)
        recounted = lasting.change_among(config.locations, np.s_[m:])

        def missed(values: Floats, season: Season, columns: slice | NDArray[np.intp]) -> Floats:
            models = [self.part, *(moved(self.part, season, x, recounted) for x in SHARES)]
            forecasts = [forecast(model, values, seconds[ends])[..., columns] for model in models]
            return np.asarray(np.abs(np.stack(forecasts) - labels[..., columns]))

        everywhere = missed(values, season, np.s_[:])
        yield 1, _summed(everywhere[..., m:])
        yield 2, _summed(everywhere[..., :m])
        for group in self.groups:
            is_hidden = np.isin(np.arange(m), group)
            fed = np.where(is_hidden, np.nan, values)
            yield 0, _summed(missed(fed, season.without(is_hidden), group))


def most_windows(config: Config) -> int:
    """Return how many windows one comparison of forecasts can afford."""
    affordable = _MOST_FORECASTS // (config.horizon * config.locations)
    return min(max(affordable, _FEWEST_WINDOWS), _MOST_WINDOWS)


def forecast(model: BakedModel, values: Floats, last: NDArray[np.int64]) -> Floats:
    backend = open_backend("auto", model, Options(thread_count(None), "cpu"))
    return backend.run(np.ascontiguousarray(values), last)


def _summed(errors: Floats) -> list[float]:
    return [float((~np.isnan(errors[0])).sum()), *np.nansum(errors, (1, 2, 3), float).tolist()]
