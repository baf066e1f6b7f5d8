"""The regular clock that a set of times lies on, and how times a little off are put on it."""

import re
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, SHORTEST_STEP, describe_step, parse_zone
from vipfast.data.limits import most_rows
from vipfast.data.time.zones import as_seconds, as_time, as_times
from vipfast.errors import VipfastError

Seconds = NDArray[np.float64]  # since 1970
_HOUR, _CENTURY, _INSTANT = 3600, 36_525 * DAY, timedelta(seconds=1)
JITTER = 20.0  # seconds, which any step allows
_REACH_SHARE = 0.2  # of a step, or of an hour at most
_USUAL_STEPS = 60.0 * np.array([5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440])
_STRAY_TIMES, _STRAY_DAYS = 3, 60  # so few times, so far from the rest, are a mistake
_STRAY_YEARS, _STRAY_GAP = 5, 20  # and so are any that far, at so many times the span of the rest


class NoTimestamps(VipfastError):
    """The data has no timestamps, and no start was given."""


def parse_step(freq: str) -> int:
    text = freq.strip()
    # "D" and "h" are pandas frequencies but not durations, and pandas reads "1,5h" as 15 hours.
    duration = f"1{text}" if text.isalpha() else re.sub(r",(?=\d)", ".", text)
    duration = f"0{duration}" if duration.startswith(".") else duration
    try:
        seconds = pd.Timedelta(duration).total_seconds()
    except (ValueError, OverflowError):
        raise VipfastError(f"cannot read the step {freq!r}; write it like 5min, 1h or 1D") from None
    return checked_step(seconds, f"the step {freq!r}")


def checked_step(seconds: float, subject: str) -> int:
    if not SHORTEST_STEP <= seconds <= DAY or seconds % 1:
        raise VipfastError(
            f"{subject} is {seconds:g} s; steps must be whole seconds, from 1min to 1D. To gather "
            "shorter ones, give --freq and --repeats"
        )
    return int(seconds)


def make_clock(
    start: pd.Timestamp, rows: int, step_seconds: int, earlier: int = 0, by_wall_clock: bool = False
) -> pd.DatetimeIndex:
    """Return so many `rows` from `start` on, after so many `earlier` ones."""
    before, rows = timedelta(seconds=earlier * step_seconds), rows + earlier
    step = pd.offsets.Second(step_seconds)
    if start.tz is None or not (by_wall_clock or step_seconds == DAY):
        return pd.date_range(start - before, periods=rows, freq=step)
    # These steps keep their time of day when the clocks change.
    wall = start.tz_localize(None)
    if step_seconds < DAY and (start - _INSTANT).utcoffset() < start.utcoffset():
        wall -= timedelta(seconds=(wall.timestamp() % step_seconds))  # the clocks skipped its tick
    ticks = pd.date_range(wall - before, periods=rows, freq=step)
    return ticks.tz_localize(start.tz, np.ones(rows, bool), "shift_forward")


def can_follow_wall_clock(step: float) -> bool:
    """Return whether a clock change would move such steps. Shorter ones gain or lose a row."""
    return _HOUR < step <= DAY and not DAY % step


def usual_step(seconds: Seconds) -> float | None:
    """Return the commonest gap, or a smaller common one that divides it. None for a single time."""
    gaps = np.diff(np.unique(seconds))
    if gaps.sum() <= 1.5 * JITTER:
        return None
    apart = gaps[gaps > 1.5 * JITTER]
    if not len(apart) or gaps.sum() / (len(apart) + 1) > 4 * apart.max():
        return float(np.median(gaps))
    if len(apart) < len(gaps) or (apart % apart.min()).any():  # so they jitter
        nearest = _USUAL_STEPS[np.searchsorted(1.1 * _USUAL_STEPS[:-1], apart)]
        apart = np.where(np.abs(apart / nearest - 1) <= 0.1, nearest, np.round(apart / 60) * 60)
    sizes, counts = np.unique(apart, return_counts=True)
    step = sizes[(counts >= counts.max() / 5) & (sizes[counts.argmax()] % sizes == 0)].min()
    return DAY if abs(step - DAY) <= _HOUR or (step > DAY and sizes[0] == DAY) else float(step)


def reach(step: float) -> float:
    """Return how far from a tick a time may lie, and still be put on it."""
    return max(JITTER, _REACH_SHARE * min(step, _HOUR))


class Ticks(NamedTuple):
    """Each of some times, at its nearest tick of a clock."""

    seconds: Seconds  # in UTC if there is a zone, unless they go `by_wall_clock`
    late: Seconds  # how long after its tick each time lay
    step: int
    by_wall_clock: bool

    @property
    def is_off(self) -> NDArray[np.bool_]:
        return np.abs(self.late) > reach(self.step)

    def only(self, keep: NDArray[np.bool_]) -> "Ticks":
        return self._replace(seconds=self.seconds[keep], late=self.late[keep])

    def shorter_step(self) -> int | None:
        """Return the step of a run of times between this clock's ticks, as a short count's are."""
        ticks, late = self.seconds[is_off := self.is_off], self.late[is_off]
        if (
            len(off := np.unique(ticks + late)) <= _STRAY_TIMES
            or np.median(np.diff(off)) > self.step
        ):
            return None
        minutes, are_between = (
            np.round(late / 60),
            np.isin(ticks, self.seconds[~is_off]).mean() > 0.5,
        )
        is_whole = are_between and np.abs(late - 60 * minutes).max() <= JITTER / 2
        return int(np.gcd.reduce([self.step, *60 * minutes.astype(int)])) if is_whole else None

    def clock(self, zone: str | None) -> tuple[pd.DatetimeIndex, NDArray[np.int32]]:
        """Return the clock from the first tick to the last, and each one's place on it."""
        first, is_wall = self.seconds.min(), self.by_wall_clock
        places, start = (
            np.rint((self.seconds - first) / self.step),
            as_time(first, None if is_wall else zone),
        )
        if (rows := int(places.max()) + 1) > most_rows():
            raise VipfastError(
                f"the times from {start} on span more than {most_rows():,} steps of "
                f"{describe_step(self.step)}; look for a mistyped date"
            )
        if zone and is_wall:
            start = start.tz_localize(parse_zone(zone), True, "shift_forward")
        times = make_clock(start, rows, self.step, 0, is_wall)
        return times, places.astype(np.int32)


def nearest_ticks(
    seconds: Seconds, rows: NDArray[np.intp], step: int, zone: str | None, tick: float | None
) -> Ticks:
    """Find the clock of this `step` that the most `rows` lie on. So many have each time.

    `seconds` are in UTC if there is a zone. `tick` is a wall-clock time of a model's survey.
    """
    wall, found = wall_clock(seconds, zone), []
    if not (zone and step == DAY):
        late = _lateness(seconds + wall[0] - seconds[0], rows, step, tick)
        found.append(Ticks(np.rint(seconds - late), late, step, False))
    if zone and can_follow_wall_clock(step):
        late = _lateness(wall, rows, step, tick)
        due = as_times(ticks := np.round(wall - late))
        is_due = as_seconds(due.tz_localize(parse_zone(zone), "NaT", "shift_forward")) == seconds
        found.append(Ticks(ticks, np.where(is_due, 0, late), step, True))
    return min(found, key=lambda each: rows[each.is_off].sum()) if found[1:] else found[0]


def wall_clock(seconds: Seconds, zone: str | None) -> Seconds:
    if not zone:
        return seconds
    local = as_times(seconds).tz_localize("UTC").tz_convert(parse_zone(zone))
    return seconds + np.round(as_seconds(local.tz_localize(None)) - seconds)


def _lateness(wall: Seconds, rows: NDArray[np.intp], step: int, tick: float | None) -> Seconds:
    """Return how long after its tick each time lies, on the clock that leaves the fewest off.

    A tie goes to the model's clock. Then, unless the times are regular as they stand, to steps from
    midnight or on whole minutes, if the times meet those.
    """

    def after(phase: float) -> Seconds:
        return step / 2 - (phase - wall + step / 2) % step  # a skipped tick comes late

    choices = [] if tick is None else [after(tick)]
    if choices and not choices[0].any():
        return choices[0]
    typical = float(wall[0])
    if after(typical).any():
        mean = (
            float(np.angle(rows @ np.exp(2j * np.pi * (wall % step) / step))) * step / (2 * np.pi)
        )
        typical = mean + np.sort(after(mean))[len(wall) // 2]
        rounder = after(0), after(np.round(typical / 60) * 60)
        choices += [x for x in rounder if _is_met(x)]
    choices.append(after(np.round(typical)))
    return min(choices, key=lambda late: rows[np.abs(late) > reach(step)].sum())


def _is_met(late: Seconds) -> bool:
    """Return whether most times lie close to a clock, or a fair share on it or just after."""
    return bool(abs(np.median(late)) <= JITTER or ((late >= 0) & (late <= JITTER)).mean() > 0.02)


def far_strays(seconds: Seconds) -> tuple[NDArray[np.bool_], float]:
    """Return which times lie so far from the rest that they must be mistyped, and how far."""
    if (
        seconds.max() - seconds.min() <= _STRAY_DAYS * DAY
        or len(distinct := np.unique(seconds)) < 3
    ):
        return np.zeros(len(seconds), bool), 0
    gaps = np.diff(distinct)
    before, gap = int(gaps.argmax()) + 1, float(gaps.max())
    fewer, rest = min(before, len(distinct) - before), gaps.sum() - gap
    is_mistake = fewer <= _STRAY_TIMES and gap > max(_STRAY_DAYS * DAY, 2 * rest)
    is_mistake |= gap > max(_STRAY_YEARS * 365 * DAY, _STRAY_GAP * rest) or gap > _CENTURY / 2
    return ((seconds < distinct[before]) == (before == fewer)) & is_mistake, gap
