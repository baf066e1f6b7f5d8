"""Why some rows are far from what is expected. A fault is named only if undoing it leaves them
much closer, and closer than the weather could, which moves all sensors alike."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import Floats
from vipfast.baked.sensor_limits import FLAT_ROWS
from vipfast.data.moments import are_counts
from vipfast.health.expected import Expected, Seconds
from vipfast.health.faults import Fault, Indices

_MOST_SUSPECTS, _MOST_TIMED = 16, 64  # sensors
_LEVEL_APART, _LEVEL_ERRORS = 1.1, 3.0  # as a departure, about three times; and in usual errors
_CROSSED_LEVELS_APART = 0.6  # each from the network, if the two have the same shape
_SHORTEST_OWN = 6 * 3600  # to blame one sensor; an incident or a sunny afternoon lasts less
_HOURS = np.array([hours for hours in range(-12, 13) if hours])
_UNFINISHED, _UNFINISHED_ERRORS, _ROWS_BEFORE = 0.5, 2.5, 3
_CLOUDBURST = 0.3  # of the rows before: as low as real readings fall in one step
_SURGE, _FEWEST_COUNTED = 4.0, 20  # a shower ends as abruptly, and a few counts do by chance
_MOST = 0.7  # of the sensors, which a fault of them all must show in


class Proof(NamedTuple):
    errors: float  # usual ones, by which a suspect misses on average
    left: float  # the share of its error that may be left once the fault is undone


ONCE, REPEATED = Proof(1.5, 0.4), Proof(0.6, 0.65)  # the second is for what must recur to count


class Diagnosis:
    """Of (rows, m) `readings` at these wall-clock `seconds`. Faults span all of the rows."""

    def __init__(
        self,
        readings: Floats,
        seconds: Seconds,
        expected: Expected,
        proof: Proof = ONCE,
    ) -> None:
        self.readings, self.seconds, self.expected, self.proof = readings, seconds, expected, proof
        self.usual, self.present = expected.usual(seconds), ~np.isnan(readings)
        self.departed, units = readings - self.usual, expected.scale.unit(self.usual)
        if not self.present.all():
            self.departed[~self.present] = units[~self.present] = 0
        self.counts = self.present.sum(0)
        self.changes = self.departed.sum(0) / (units.sum(0) + 1e-30)
        self.common = _middle(self.changes[self.counts > 0])
        self.missed = np.abs(self.departed - self.common * units).sum(0)
        growth = 1 + max(self.common, 0) * expected.scale.by_ratio
        self.noise = expected.noise(self.usual.sum(0) / len(readings)) * (growth * self.counts)

    def faults(self) -> list[Fault]:
        if not (self.missed > self.proof.errors * self.noise).any():
            return []
        step = self.expected.calendar.step_seconds
        suspects, faults = np.zeros(0, np.intp), []
        if len(self.readings) * step >= _SHORTEST_OWN:
            enough = self.counts >= max(FLAT_ROWS, _SHORTEST_OWN / step)
            misfit = self.missed / (self.noise + 1e-30) * enough
            count = min(int((misfit > self.proof.errors).sum()), _MOST_SUSPECTS)
            worst = np.argsort(-misfit)[: count + 1]  # the other of a crossed pair may be less so
            faults = self._crossed(worst[misfit[worst] > self.proof.errors / 2]) if count else []
            suspects = np.setdiff1d(worst[:count], [fault.column for fault in faults], True)
        timed = np.flatnonzero(self.counts >= FLAT_ROWS)[:_MOST_TIMED]
        is_general = self.missed[timed].sum() > self.proof.errors * self.noise[timed].sum()
        if is_general and not faults and (hours := self._hours_fast(timed, together=True)[0]):
            return [self._fault(sensor, "clock", hours) for sensor in np.flatnonzero(self.counts)]
        return faults + self._of_their_own(suspects) if len(suspects) else faults

    def _of_their_own(self, suspects: Indices) -> list[Fault]:
        is_far = self.missed[suspects] > _LEVEL_ERRORS * self.noise[suspects]
        moved = is_far & (np.abs(self.apart(suspects)) > _LEVEL_APART)
        if self.proof is ONCE:  # a few rows cannot show one sensor's clock
            return [self._fault(sensor, "level", self.factor(sensor)) for sensor in suspects[moved]]
        own = zip(suspects[~moved], self._hours_fast(suspects[~moved], False), strict=True)
        return [self._fault(sensor, "clock", hours) for sensor, hours in own if hours]

    def _fault(self, sensor: Any, kind: Any, detail: Any) -> Fault:
        return Fault(int(sensor), kind, 0, len(self.readings), float(detail))

    def _left(self, sensors: Indices, usual: Floats, together: bool) -> Floats:
        """(..., sensors): the errors from (..., rows, sensors) `usual`, once that is moved to
        their level, be it `together` or each to its own."""
        present, axes = self.present[:, sensors], (-2, -1) if together else -2
        departed = np.where(present, self.readings[:, sensors] - usual, 0)
        units = self.expected.scale.at(sensors).unit(usual) * present
        change = departed.sum(axes, keepdims=True) / units.sum(axes, keepdims=True)
        if together and self.expected.scale.by_ratio:
            change = change.clip(-0.5, 1)
        return np.asarray(np.abs(departed - change * units).sum(-2))

    def apart(self, sensors: Indices) -> Floats:
        """Return how far each one's level is from the network's. It is 0 for a lone sensor."""
        root = self.expected.scale.root
        return np.asarray(root(self.changes[sensors]) - root(np.float32(self.common)))

    def _crossed(self, suspects: Indices) -> list[Fault]:
        usual = self.expected.scale.at(suspects).moved(self.usual[:, suspects], self.common)
        # Between each one's readings and each one's profile, for a first sifting.
        apart = np.nansum(np.abs(self.readings[:, suspects, None] - usual[:, None]), 0)
        closer = apart < apart.diagonal()[:, None]
        pairs = np.argwhere(closer & closer.T)
        pairs = pairs[pairs[:, 0] < pairs[:, 1]]
        found: dict[int, Fault] = {}
        for pair in suspects[pairs[np.argsort((apart + apart.T)[*pairs.T])]]:
            if found.keys().isdisjoint(pair.tolist()):
                found |= {fault.column: fault for fault in self._if_crossed(pair)}
        return list(found.values())

    def _if_crossed(self, pair: Indices) -> list[Fault]:
        """One that runs high beside one that runs low is common, so only shapes can prove it."""
        either = np.stack([self.usual[:, pair], self.usual[:, pair[::-1]]])
        own, swapped = self._left(pair, either, together=True)
        if not (swapped < self.proof.left * own).all():
            return []
        shapes = self._left(pair, either, together=False).sum(1)
        is_plain = shapes[0] > self.proof.errors / 2 * self.noise[pair].sum()
        faults = [self._fault(one, "crossed", other) for one, other in (pair, pair[::-1])]
        if is_plain and shapes[1] < self.proof.left * shapes[0]:
            return faults
        are_apart = bool((np.abs(self.apart(pair)) > _CROSSED_LEVELS_APART).all())
        return [fault.doubted() for fault in faults] * are_apart

    def _hours_fast(self, sensors: Indices, together: bool) -> NDArray[np.int64]:
        """0 unless another time fits far better than this one does, even as a day off."""
        calendar, noise = self.expected.calendar, self.noise[sensors]
        hours = _HOURS[3600 * _HOURS % calendar.step_seconds == 0]
        if not len(hours):
            return np.zeros(len(sensors), np.int64)
        at_rest = calendar.on_the_rest_day(self.seconds)
        times = [self.seconds, at_rest, *(self.seconds - 3600 * hours[:, None])]
        left = self._left(sensors, self.expected.usual(np.array(times), sensors), together)
        now, best = left[:2].min(0), 2 + left[2:].argmin(0)
        if together:
            best[:] = 2 + left[2:].sum(1).argmin()
        then = np.take_along_axis(left, best[None], 0)[0]
        if together and (then < now).mean() > _MOST:
            now, then, noise = left[:2].sum(1).min(), then.sum(), noise.sum()
        elif together:
            then = now
        fits = (then < self.proof.left * now) & (now > self.proof.errors / 1.5 * noise)
        return np.asarray(hours[best - 2] * fits)

    def factor(self, sensor: Any) -> float:
        """How many times its usual it reads, which means nothing for signed readings."""
        usual = self.usual[self.present[:, sensor], sensor].sum()
        has_ratio = self.expected.scale.by_ratio and usual > 0
        return float(1 + self.departed[:, sensor].sum() / usual) if has_ratio else np.nan

    def unfinished(self) -> list[Fault]:
        """Return the last row's cells, if it has fallen far below those before at most sensors."""
        if not self.expected.scale.by_ratio or len(self.readings) <= _ROWS_BEFORE:
            return []
        rows, end = np.s_[-_ROWS_BEFORE - 1 :], len(self.readings)
        usual = self.usual[rows] * self.present[rows]
        *earlier, last = (self.departed[rows].sum(1) / (np.abs(usual.sum(1)) + 1e-30) + 1).tolist()
        if not 0 <= last < _UNFINISHED * (before := min(earlier)):
            return []
        due, read = before * usual[-1].clip(min=0), self.present[-1]
        short = (due - self.readings[-1])[read]
        noise = np.linalg.norm(self.expected.noise(due)[read])
        is_general = (short > (1 - _UNFINISHED) / 2 * due[read]).mean() > _MOST
        if before > _SURGE or (due.sum() < _FEWEST_COUNTED and are_counts(self.readings)):
            return []
        if not (is_general and short.sum() > _UNFINISHED_ERRORS * noise):
            return []
        is_kept = last > _CLOUDBURST * before
        fault = Fault(0, "unfinished", end - 1, end, is_kept=is_kept, is_doubtful=True)
        return [replace(fault, column=column) for column in np.flatnonzero(read).tolist()]


def _middle(changes: Floats) -> float:
    """The median. Of two in the middle, it is the one nearer to what is usual."""
    if not len(changes):
        return 0.0
    ordered = np.sort(changes)
    return float(min(ordered[(len(ordered) - 1) // 2], ordered[len(ordered) // 2], key=abs))


def unfinished_row(readings: Floats, seconds: Seconds, expected: Expected) -> list[Fault]:
    rows, end = np.s_[-_ROWS_BEFORE - 1 :], len(readings)
    found = Diagnosis(readings[rows], seconds[rows], expected).unfinished()
    return [replace(fault, start=end - 1, stop=end) for fault in found]
