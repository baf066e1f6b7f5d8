"""The regular clock that a set of times lies on."""

import re
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, SHORTEST_STEP, describe_step, parse_zone
from vipfast.data.limits import most_rows
from vipfast.data.notes import repaired
from vipfast.data.time.zones import as_times
from vipfast.errors import VipfastError, some

_SAMPLED_ROWS, _FEWEST_READINGS = 1024, 8
_JITTER = 15.0  # seconds
_HOUR, _CENTURY, _INSTANT = 3600, 36_525 * DAY, timedelta(seconds=1)
_STRAY_TIMES, _STRAY_DAYS = 3, 60  # so few times, so far from the rest, are a mistake
_STRAY_YEARS, _STRAY_GAP = 5, 20  # and so are any that far, at so many times the span of the rest


class NoTimestamps(VipfastError):
    """The data has no timestamps, and no start was given."""


def parse_step(freq: Any) -> int:
    text = str(getattr(freq, "freqstr", freq)).strip()
    # "D" and "h" are pandas frequencies but not durations, and pandas reads "1,5h" as 15 hours.
    duration = f"1{text}" if text.isalpha() else re.sub(r",(?=\d)", ".", text)
    duration = f"0{duration}" if duration.startswith(".") else duration
    try:
        seconds = pd.Timedelta(duration).total_seconds()
    except (ValueError, OverflowError):
        raise VipfastError(f"cannot read the step {freq!r}; write it like 5min, 1h or 1D") from None
    return _checked_step(seconds, f"the step {freq!r}")


def _checked_step(seconds: float, subject: str) -> int:
    if not SHORTEST_STEP <= seconds <= DAY or seconds % 1:
        raise VipfastError(
            f"{subject} is {seconds:g} s; steps must be whole seconds, from 1min to 1D. "
            "Resample the data first"
        )
    return int(seconds)


def make_clock(
    start: pd.Timestamp, rows: int, step_seconds: int, earlier: int = 0, by_wall_clock: bool = False
) -> pd.DatetimeIndex:
    """So many `rows` from `start` on, after so many `earlier` ones."""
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
    return _HOUR < step < DAY and not DAY % step


def usual_step(seconds: NDArray[np.float64]) -> int | None:
    """The commonest gap, or a smaller common one that divides it. None for a single time."""
    gaps = np.diff(np.unique(seconds))
    if not len(gaps) or gaps.sum() <= 2 * _JITTER:
        return None
    apart = gaps[gaps > 2 * _JITTER]
    if not len(apart) or np.ptp(seconds) / (len(apart) + 1) > 4 * apart.max():
        return _checked_step(float(np.median(gaps)), "the usual gap between rows")
    exact = len(apart) == len(gaps) and not (apart % apart.min()).any()
    sizes, counts = np.unique(apart if exact else np.round(apart / 60) * 60, return_counts=True)
    commonest = sizes[counts.argmax()]
    step = sizes[(counts >= counts.max() / 5) & (commonest % sizes == 0)].min()
    if abs(step - DAY) <= 3600 or (step > DAY and sizes[0] == DAY):
        return DAY
    return _checked_step(float(step), "the usual gap between rows")


def are_finer(seconds: NDArray[np.float64], step: int) -> bool:
    """Whether several of these times make up one `step`."""
    gaps = np.round(np.diff(np.unique(seconds)) / SHORTEST_STEP) * SHORTEST_STEP
    short = gaps[(gaps > 0) & (gaps < step)]
    return len(short) > 2 and not step % np.median(short)


def warn_of_mixed_steps(values: NDArray[np.float32], ids: list[str], step: int) -> None:
    """At the start or at the end, since a logger may have been changed."""
    every = {}
    for present in (~np.isnan(values[:_SAMPLED_ROWS]), ~np.isnan(values[-_SAMPLED_ROWS:])):
        is_apart = ~(present[1:] & present[:-1]).any(0) & (present.sum(0) > _FEWEST_READINGS)
        for column in np.flatnonzero(is_apart):
            rows = int(np.gcd.reduce(np.diff(np.flatnonzero(present[:, column]))))
            if 1 < rows <= DAY / step:  # one day in three is a sample, and no total
                every[ids[column]] = rows
    if every:
        own = describe_step(step * max(every.values()))
        repaired(
            f"{some(list(every))} read only every {own}, in data with a step of "
            f"{describe_step(step)}. To bring all to one step, give --freq {own} with --repeats "
            "sum for counts, or mean for other readings"
        )


def regular_clock(
    seconds: NDArray[np.float64], step: int, zone: str | None, finer: bool
) -> tuple[pd.DatetimeIndex, NDArray[np.int64], bool]:
    """Return the clock that covers some times, each one's place on it, and whether its steps go by
    the wall clock.

    `seconds` are UTC instants if there is a zone, and wall-clock times if not. Times on a
    `finer` clock fall into the step that they start in.
    """
    shown = as_times(seconds)
    if zone:
        shown = shown.tz_localize("UTC").tz_convert(parse_zone(zone))
    wall = shown.tz_localize(None).to_numpy("datetime64[ms]").astype(np.int64) / 1000
    _refuse_strays(seconds, shown)
    if finer:
        seconds, wall = (x + _JITTER - (wall + _JITTER) % step for x in (seconds, wall))
    phase, ticks, error = _ticks(seconds, step)
    is_off = can_follow_wall_clock(step) and error.max() > _JITTER
    if by_wall_clock := bool(zone and (step == DAY or is_off)):
        phase, ticks, error = _ticks(wall, step)
        due = as_times(ticks * step + phase).tz_localize(shown.tz, "NaT", "shift_forward")
        error[due == shown] = 0
    if error.max() > _JITTER:
        raise VipfastError(
            f"the time {shown[error.argmax()]} is not on the {describe_step(step)} clock of the "
            "others; resample the data, or give its step with --freq"
        )
    if error.max() >= 1:
        repaired(f"moved times by up to {error.max():.0f} s onto the {describe_step(step)} clock")
    places = (ticks - ticks.min()).astype(np.int64)
    if places.max() >= most_rows():
        raise VipfastError(
            f"{shown.min()} to {shown.max()} is more than {most_rows():,} steps of "
            f"{describe_step(step)}; look for a mistyped date"
        )
    start = as_times(np.array([ticks.min() * step + phase]))
    if by_wall_clock:
        start = start.tz_localize(shown.tz, np.ones(1, bool), "shift_forward")
    elif zone:
        start = start.tz_localize("UTC").tz_convert(shown.tz)
    clock = make_clock(start[0], int(places.max()) + 1, step, 0, by_wall_clock)
    return clock, places, by_wall_clock


def _ticks(
    seconds: NDArray[np.float64], step: int
) -> tuple[float, NDArray[np.float64], NDArray[np.float64]]:
    """Return the clock's phase, each time's nearest tick, and how far it lies from that."""
    phase = _phase(seconds, step)
    ticks = np.ceil((seconds - phase) / step - 0.5)  # a skipped tick comes late, and never early
    return phase, ticks, np.abs(seconds - phase - ticks * step)


def past_a_tick(seconds: Any, tick: float, step: int) -> Any:
    """How long after the nearest tick of a clock each time is, or before it if negative."""
    return (seconds - tick + step / 2) % step - step / 2


def _phase(seconds: NDArray[np.float64], step: int) -> float:
    """Where in a step the clock ticks. With jitter, a nearby whole minute is preferred."""
    reference = seconds[len(seconds) // 2]
    deviations = past_a_tick(seconds, reference, step)
    typical = reference + np.sort(deviations)[len(seconds) // 2]
    minute = np.round(typical / 60) * 60
    near_a_minute = deviations.any() and abs(typical - minute) <= _JITTER
    return float((minute if near_a_minute else np.round(typical)) % step)


def far_strays(seconds: NDArray[np.float64]) -> tuple[NDArray[np.bool_], float]:
    """Return which times lie so far from the rest that they must be mistyped, and how far."""
    distinct = np.unique(seconds)
    if len(distinct) < 3:
        return np.zeros(len(seconds), bool), 0
    gaps = np.diff(distinct)
    before, gap = int(gaps.argmax()) + 1, float(gaps.max())
    fewer, rest = min(before, len(distinct) - before), gaps.sum() - gap
    is_mistake = fewer <= _STRAY_TIMES and gap > max(_STRAY_DAYS * DAY, 2 * rest)
    is_mistake |= gap > max(_STRAY_YEARS * 365 * DAY, _STRAY_GAP * rest) or gap > _CENTURY / 2
    return ((seconds < distinct[before]) == (before == fewer)) & is_mistake, gap


def _refuse_strays(seconds: NDArray[np.float64], shown: pd.DatetimeIndex) -> None:
    is_stray, gap = far_strays(seconds)
    if is_stray.any():
        more = len(np.unique(seconds[is_stray])) - 1
        raise VipfastError(
            f"the time {shown[is_stray][0]} lies {gap / DAY:,.0f} days from the others"
            f"{f', as do {more:,} more' * bool(more)}; correct or remove {'them' if more else 'it'}"
        )
