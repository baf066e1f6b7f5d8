"""How the usual week has changed since the survey, going by the sensors."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.baked.model import BakedModel, Floats
from vipfast.data.moments import column_blocks, some_columns
from vipfast.statistics.network_model import NetworkModel
from vipfast.statistics.pulse import consensus, median_of
from vipfast.statistics.weekly import Days, Smoothing, best_smoothing

HALF_LIFE = 14 * DAY
_RECENT = 12 * 7 * DAY  # earlier rows would weigh under 2%
_FIRST_SMOOTHING = Smoothing(every_day_prior=2.0, outlier=0.7, half_life=HALF_LIFE)
_LATELY = 3 * DAY
_FULL_PRESENCE = 0.8  # of the best-read sensor's
_TUNING_SENSORS = 16
_DOUBT = 0.02  # the weight of "nothing has changed", against 1 for a sensor without gaps


@dataclass(frozen=True)
class Season:
    """Each sensor's usual week now, as (slots, m) departures from the fitted profile."""

    statistics: NetworkModel
    witnessed: Floats  # by the readings that speak for other locations
    own: Floats  # by all sound readings
    weights: Floats  # how much each of `witnessed` says; less in quiet hours
    presence: Floats  # (m,) 1 for a sensor that is read as often as any, and 0 long after it died

    @property
    def level(self) -> float:
        """The network's mean departure."""
        return float(self._parts[0][:, 1].mean())

    def without(self, hidden: NDArray[np.bool_]) -> "Season":
        """Return what would be known if these of the sensors had never been read.

        The mean of fewer sensors holds more of their own drift, which would count against the
        season. With this discount, k sensors break even at the same correlation as all m do.
        """
        left = (~hidden).sum()
        known = ~hidden * np.float32(2 * left / (left + len(hidden)))
        witnessed, own = self.witnessed * known, self.own * known
        return replace(self, witnessed=witnessed, own=own, presence=self.presence * ~hidden)

    def departures(self, sensors: NDArray[np.int32], share: float, locations: slice) -> Floats:
        """Return the (slots, locations) departures that follow from a `share` of the change."""
        slow, beyond, witnessed = self._parts
        departures = share * self.statistics.responses.at(locations).departures(slow, beyond)
        inside = np.flatnonzero((locations.start <= sensors) & (sensors < locations.stop))
        inside = inside[(self.presence[inside] > 0) | self.own[:, inside].any(0)]
        # A sensor that has gone to a level of its own takes all of that, or it would drag others.
        alone = bool(share) * (self.own[:, inside] - self.witnessed[:, inside])
        departures[:, sensors[inside] - locations.start] = share * witnessed[:, inside] + alone
        return np.asarray(departures, np.float32)

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, Floats]:
        """The network's departures as in a `Pulse`, each sensor's beyond them, and their sums."""
        panel, weights = self.statistics.panel, self.weights * self.presence
        middle, trusted = median_of(self.witnessed, weights), weights * panel.trust
        network = consensus(self.witnessed, trusted, middle, panel.usual_departure, _DOUBT)
        beyond = np.asfortranarray((self.witnessed - network) * self.presence)
        shared = network - self._doubt(network, beyond, trusted) * network.mean()
        return np.hstack([0 * shared, shared]), beyond, network + beyond

    @staticmethod
    def _doubt(network: Floats, beyond: Floats, trusted: Floats) -> float:
        """Return the share of the network's new level that the sensors' own changes could explain.

        It is the squared standard error of their mean over its square, as in James-Stein shrinkage.
        """
        weights = trusted.mean(0) / (trusted.mean(0).sum() + 1e-9)
        others = max((weights > 0).sum() - 1, 1)
        variance = weights @ beyond.mean(0) ** 2 / others
        return float(min(variance / (network.mean() ** 2 + 1e-12), 1))


class SensorRecord:
    """The sensors' (rows, m) readings, of which some are `witnesses` of the other locations."""

    def __init__(
        self, fitted: BakedModel, seconds: NDArray[np.int64], sound: Floats, witnesses: Floats
    ) -> None:
        self.fitted, self.statistics = fitted, NetworkModel.of(fitted)
        self.seconds, self.sound, self.witnesses = seconds, sound, witnesses
        self.calendar, self.sensors = fitted.config.calendar, fitted.arrays["sensors"]

    def season(self, stop: int) -> Season:
        """Return the season that the rows before `stop` show."""
        rows = np.s_[int(np.argmax(self.seconds > self.seconds[stop - 1] - _RECENT)) : stop]
        scale, smoothing = self.statistics.panel.scale, self._smoothing(rows)
        week = self.fitted.profile(np.arange(7 * self.fitted.config.slots_per_day), self.sensors)

        def learned(readings: Floats, columns: NDArray[np.intp]) -> Floats:
            return self._days(readings, rows, columns, smoothing)[1].week(smoothing)

        witnessed, own = np.zeros_like(week), np.zeros_like(week)
        is_witness = ~np.isnan(self.witnesses[rows])
        lately = self.seconds[rows] > self.seconds[stop - 1] - _LATELY
        differs = (~is_witness & ~np.isnan(self.sound[rows]))[lately].any(0)
        for block in column_blocks(len(self.sensors)):
            columns = np.arange(len(self.sensors))[block]
            witnessed[:, block] = own[:, block] = learned(self.witnesses, columns)
            if len(columns := columns[differs[block]]):
                own[:, columns] = learned(self.sound, columns)
        if self._follows_any_level():
            witnessed, own = witnessed - witnessed.mean(0), own - own.mean(0)
        recency = 0.5 ** ((self.seconds[stop - 1] - self.seconds[rows]) / HALF_LIFE)
        presence = (recency * is_witness.any(1)).astype(np.float32) @ is_witness
        presence = (presence / max(_FULL_PRESENCE * presence.max(), 1e-9)).clip(max=1) ** 2
        departures = scale.root(witnessed), scale.root(own)
        return Season(self.statistics, *departures, scale.weight(week), presence)

    def _follows_any_level(self) -> bool:
        """Return whether the weights were taught to add any season to signed readings."""
        shifts = (self.fitted.training.settings or {}).get("shift_rate")
        return bool(shifts and self.fitted.config.seasonal and not self.statistics.scale.by_ratio)

    def _days(
        self, readings: Floats, rows: slice, columns: NDArray[np.intp], smoothing: Smoothing
    ) -> tuple[Floats, Days]:
        """Return some sensors' changes from the fitted profile, by row and by day."""
        seconds, scale = self.seconds[rows], self.statistics.panel.scale.at(columns)
        usual = self.fitted.profile(self.calendar.slots(seconds), self.sensors[columns])
        changes = scale.change(readings[rows, columns], usual)
        return changes, Days(changes, seconds, self.calendar, smoothing)

    def _smoothing(self, rows: slice) -> Smoothing:
        """Return the smoothing under which the other days best foretell each day."""
        columns = np.arange(len(self.sensors))[some_columns(len(self.sensors), _TUNING_SENSORS)]
        changes, days = self._days(self.witnesses, rows, columns, _FIRST_SMOOTHING)
        usual = self.fitted.profile(self.calendar.slots(self.seconds[rows]), self.sensors[columns])
        weights = days.recency * self.statistics.panel.scale.at(columns).unit(usual)

        @cache
        def error(smoothing: Smoothing) -> float:
            return float(np.nansum(np.abs(changes - days.held_out(smoothing)) * weights))

        return best_smoothing(_FIRST_SMOOTHING, error)
