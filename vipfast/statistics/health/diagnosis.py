"""Why some rows are far from what is expected. A fault is named only if undoing it leaves them
much closer, and closer than the weather could, which moves all sensors alike."""

from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, SUNDAY
from vipfast.baked.model import Floats
from vipfast.statistics.health.expected import Expected
from vipfast.statistics.health.faults import EVERY_SENSOR, Fault
from vipfast.statistics.health.patterns import FEWEST_FLAT

Indices = NDArray[np.intp]
_SUSPECT = 1.5  # usual errors, on average
_MOST_SUSPECTS, _MOST_TIMED = 16, 64  # sensors
_EXPLAINED = 0.4  # the share of the error that may be left
_LEVEL_APART, _LEVEL_ERRORS = 1.1, 3.0  # as a departure, about three times; and in usual errors
_HOURS = np.array([hours for hours in range(-12, 13) if hours])
_UNFINISHED, _UNFINISHED_ERRORS, _ROWS_BEFORE = 0.5, 2.5, 3


class Diagnosis:
    """Of (rows, m) `readings` at these wall-clock `seconds`. Faults span all of the rows.

    `common` is the change that the whole network shares, unless these sensors are to tell it.
    """

    def __init__(
        self,
        readings: Floats,
        seconds: NDArray[np.int64],
        expected: Expected,
        common: float | None = None,
    ) -> None:
        self.readings, self.seconds, self.expected = readings, seconds, expected
        self.usual, self.present = expected.usual(seconds), readings == readings
        self.counts = self.present.sum(0)
        self.departed = np.where(self.present, readings - self.usual, 0)
        units = expected.scale.unit(self.usual) * self.present
        self.changes = self.departed.sum(0) / (units.sum(0) + 1e-30)
        self.common = _middle(self.changes[self.counts > 0]) if common is None else common
        self.missed = np.abs(self.departed - self.common * units).sum(0)
        mean = self.usual.sum(0) / len(readings)
        self.noise = expected.noise(mean) * self.counts + 1e-30
        if expected.scale.by_ratio and self.common > 0:
            self.noise *= 1 + self.common

    def suspects(self) -> Indices:
        misfit = self.missed / self.noise
        found = np.flatnonzero((misfit > _SUSPECT) & (self.counts >= FEWEST_FLAT))
        return found[np.argsort(-misfit[found])[:_MOST_SUSPECTS]] if len(found) else found

    def faults(self, own_clocks: bool) -> list[Fault]:
        """A few rows cannot show that the sensors have `own_clocks`."""
        if not len(suspects := self.suspects()):
            return []
        timed = np.flatnonzero(self.counts)[:_MOST_TIMED]
        if hours := self._hours_fast(timed):
            return [self._fault(EVERY_SENSOR, "clock", hours)]
        faults = self.crossed(suspects)
        for sensor in suspects:
            if any(fault.sensor == sensor for fault in faults):
                continue
            if self._changed_level(sensor):
                faults.append(self._fault(sensor, "level", self.factor(sensor)))
            elif own_clocks and (hours := self._hours_fast(sensor[None])):
                faults.append(self._fault(sensor, "clock", hours))
        return faults

    def _fault(self, sensor: Any, kind: Any, detail: Any) -> Fault:
        return Fault(int(sensor), kind, 0, len(self.readings), float(detail))

    def _left(self, sensors: Indices, usual: Floats) -> Floats:
        """(..., sensors): the errors from (..., rows, sensors) `usual`, moved to their level."""
        present = self.present[:, sensors]
        departed = np.where(present, self.readings[:, sensors] - usual, 0)
        units = self.expected.scale.at(sensors).unit(usual) * present
        change = departed.sum((-2, -1), keepdims=True) / units.sum((-2, -1), keepdims=True)
        return np.asarray(np.abs(departed - change.clip(-0.5, 1) * units).sum(-2))

    def crossed(self, suspects: Indices) -> list[Fault]:
        """Each of two is a suspect, or is nearly one."""
        misfit = self.missed / self.noise * (self.counts >= FEWEST_FLAT)
        nearly = np.argsort(-misfit)[: len(suspects) + 1]
        nearly = nearly[misfit[nearly] > _SUSPECT / 2]
        usual = self.expected.scale.at(nearly).moved(self.usual[:, nearly], self.common)
        # Between each one's readings and each one's profile, for a first sifting.
        apart = np.nansum(np.abs(self.readings[:, nearly, None] - usual[:, None]), 0)
        closer = apart < apart.diagonal()[:, None]
        found: dict[int, int] = {}
        pairs = [
            pair for pair in combinations(range(len(nearly)), 2) if closer[pair] & closer.T[pair]
        ]
        for pair in sorted(pairs, key=lambda pair: apart[pair] + apart.T[pair]):
            both = nearly[list(pair)]
            own, swapped = self._left(
                both, np.stack([self.usual[:, both], self.usual[:, both[::-1]]])
            )
            is_free = found.keys().isdisjoint(both.tolist())
            if (
                is_free
                and (swapped < _EXPLAINED * own).all()
                and own.sum() > self.noise[both].sum()
            ):
                found |= zip(both.tolist(), both[::-1].tolist(), strict=True)
        return [self._fault(sensor, "crossed", other) for sensor, other in found.items()]

    def _hours_fast(self, sensors: Indices) -> int:
        """0 unless another time fits far better than this one does, even as a day off."""
        step, noise = self.expected.calendar.step_seconds, self.noise[sensors].sum()
        if step > DAY / 4 or self.missed[sensors].sum() < _SUSPECT * noise:
            return 0
        hours = _HOURS[3600 * _HOURS % step == 0]
        to_sunday = (SUNDAY - self.expected.calendar.weekdays(self.seconds // DAY)) * DAY
        times = [self.seconds, self.seconds + to_sunday, *(self.seconds - 3600 * hours[:, None])]
        left = self._left(sensors, self.expected.usual(np.array(times), sensors)).sum(1)
        if not len(hours) or (now := left[:2].min()) < noise:
            return 0
        return int(hours[left[2:].argmin()]) if left[2:].min() < _EXPLAINED * now else 0

    def _changed_level(self, sensor: np.intp) -> bool:
        """A lone sensor cannot be told from the network."""
        own, common = self.expected.scale.root(np.array([self.changes[sensor], self.common]))
        is_far = self.missed[sensor] > _LEVEL_ERRORS * self.noise[sensor]
        return bool(abs(own - common) > _LEVEL_APART and is_far)

    def factor(self, sensor: Any) -> float:
        """How many times its usual it reads, which means nothing for signed readings."""
        usual = self.usual[self.present[:, sensor], sensor].sum()
        has_ratio = self.expected.scale.by_ratio and usual > 0
        return float(1 + self.departed[:, sensor].sum() / usual) if has_ratio else np.nan

    def is_unfinished(self) -> bool:
        """Whether the last row has fallen far below those before it, at most sensors."""
        if not self.expected.scale.by_ratio or len(self.readings) <= _ROWS_BEFORE:
            return False
        rows = np.s_[-_ROWS_BEFORE - 1 :]
        usual = self.usual[rows].clip(min=0) * self.present[rows]
        shares = (usual + self.departed[rows]).sum(1) / (usual.sum(1) + 1e-30)
        if not shares[-1] < _UNFINISHED * (before := min(shares[:-1])) or not usual[-1].any():
            return False
        due, read = before * usual[-1], self.present[-1]
        short = (due - self.readings[-1])[read]
        noise = np.linalg.norm(self.expected.noise(due)[read])
        is_general = (short > (1 - _UNFINISHED) / 2 * due[read]).mean() > 0.7
        return bool(is_general and short.sum() > _UNFINISHED_ERRORS * noise)


def _middle(changes: Floats) -> float:
    """The median. Of two in the middle, it is the one nearer to what is usual."""
    if not len(changes):
        return 0.0
    ordered = np.sort(changes)
    return float(min(ordered[(len(ordered) - 1) // 2], ordered[len(ordered) // 2], key=abs))


def unfinished_row(readings: Floats, seconds: NDArray[np.int64], expected: Expected) -> list[Fault]:
    rows = np.s_[-_ROWS_BEFORE - 1 :]
    if not Diagnosis(readings[rows], seconds[rows], expected).is_unfinished():
        return []
    return [Fault(EVERY_SENSOR, "unfinished", len(readings) - 1, len(readings))]
