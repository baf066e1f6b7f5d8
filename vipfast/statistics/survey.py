"""The rows of a survey that a fit may see, and what they say of each location."""

import hashlib
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, Calendar, day_starts, wall_seconds
from vipfast.baked.model import Floats
from vipfast.baked.scale import Scale
from vipfast.data.graph import normalised_adjacency
from vipfast.data.moments import (
    column_moments,
    overall_moments,
    scales_from_zero,
    some_columns,
)
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError
from vipfast.health.faults import SWITCH, describe_faults
from vipfast.health.survey import always_zero, level_doubts, survey_faults
from vipfast.statistics.bounds import Bounds, find_bounds, require_mostly_within
from vipfast.statistics.late_levels import LastDays
from vipfast.statistics.profile import Profile, ProfileFitter
from vipfast.statistics.public_holidays import Holidays
from vipfast.statistics.short_counts import counted_briefly
from vipfast.statistics.weekend import find_weekend
from vipfast.statistics.windows import Split, window_ends

_SCALE_FLOOR = 0.05  # of a location's spread, for one that follows its profile almost exactly
# Air pressure cannot halve, and a temperature's 0 means nothing. Their origin is put this many
# spreads below the level.
_ORIGIN_BELOW = 4.0
_BUSY_QUANTILE = 0.9  # of the locations
_VARIATION_LOCATIONS = 512
LONGEST_STEP_OVER = 2 * DAY  # between two rows of a window


class Screening(Protocol):
    """The settings that say what is left out."""

    @property
    def wild_gap(self) -> float: ...
    @property
    def check_health(self) -> bool: ...


@dataclass(frozen=True)
class Known:
    """What the user knows, and a survey may not show."""

    holidays: Holidays = field(default_factory=Holidays)
    bounds: Bounds | None = None
    # For a fit that began in format 3 or earlier: no ceiling, weekend or late count is looked for.
    is_former: bool = False


class Survey:
    """The training and validation rows. Test rows enter only for `late` and `level_doubts`.

    Attributes:
        readings: (rows, n) in original units, NaN where missing or faulty.
        digest: identifies the rows, clock and graph, for a checkpoint.
        bounds: as given, or else as the readings show them.
        level_doubts: (n,) how far off a level may be, after a late change or with only zeros.
        level_variation: how much the whole network's level moves from day to day.
        season_reach: how far a season may move readings that cannot halve, and else 0.
        origin: (n,) what a change of level leaves in place, which is 0 for counts.
        scale: in which departures from the profile multiply.
        seasonal_values: (rows, n), (profile - level) / spread.
        residual: (rows, n), (readings - profile) / residual_scale, and 0 where missing.
        residual_scale: (n,) the root mean square of readings - profile on the training rows.
        coverage: (n,) the share of the rows in which each location has a reading.
        short: (n,) which locations were counted for a short while, or never.
        late: (n,) which of those take their profile from the test rows too.
        whole: the survey with its test rows, if any location is late.
        adjacency: (n, n) the paper's Â.
        train_windows, validation_windows, all_windows: the last input row of each window.
    """

    def __init__(
        self,
        data: Readings,
        split: Split,
        history: int,
        horizon: int,
        rank: int,
        screening: Screening,
        known: Known | None = None,
        profiles: type[ProfileFitter] = ProfileFitter,
    ) -> None:
        self.history, self.horizon = history, horizon
        self.step_seconds, self.locations = data.step_seconds, len(data.ids)
        self.known = known = known or Known()
        self.readings = readings = np.array(data.values[: split.validation_end], np.float32)
        readings[np.isinf(readings)] = np.nan
        self.seconds = wall_seconds(data.times[: split.validation_end])
        self.calendar = self._calendar()
        self.adjacency = normalised_adjacency(data.graph, self.locations)
        self.digest = self._digest()
        self.checks_health, self.faults = screening.check_health, []
        require_mostly_within(readings, known.bounds)
        if self.checks_health:
            judged_by = self.seconds, self.calendar, known.bounds, screening.wild_gap
            self.faults = survey_faults(readings, *judged_by)
        if self.faults and np.isnan(readings[: split.train_end]).all():
            faults = describe_faults(self.faults, data.ids, data.times)
            raise VipfastError(f"the training rows hold no readings, with these {faults}. {SWITCH}")
        self.late = np.zeros(self.locations, bool)
        self.whole: Survey | None = None
        if not known.is_former:
            self._find_late_counts(data, split, rank, screening)
        self._last_days: LastDays | None = None
        if self.checks_health:
            test_rows = data.values[split.validation_end :]
            self._last_days = LastDays(readings, test_rows, wall_seconds(data.times))
        self.bounds = known.bounds or self._found_bounds()
        self.never_negative = self.bounds[0] is not None and self.bounds[0] >= 0

        present, cut = ~np.isnan(readings), split.train_end
        labelled = np.asarray(present.any(axis=1))
        self.train_windows = self._windows(labelled, 0, cut, "training")
        self.validation_windows = self._windows(labelled, cut, len(readings), "validation")
        self.all_windows = self._windows(labelled, 0, len(readings), "training")
        # The smaller share, so that a station that has since gone quiet does not look reliable.
        self.coverage = np.minimum(
            present[:cut].sum(0) / labelled[:cut].sum(), present[cut:].sum(0) / labelled[cut:].sum()
        )
        self.mean, self.deviation = overall_moments(readings[:cut])
        fitter = profiles(readings, self.seconds, self.calendar, cut, rank)
        if self.whole:
            fitter.lent = self.late, self.whole.profile.of(self.late)
        fitter.choose_half_life()
        self._fit_profile(fitter)
        self.level_variation = self._level_variation()

    def _calendar(self) -> Calendar:
        given = self.known.holidays
        if self.known.is_former:
            return Calendar(self.step_seconds, given.days)
        calendar = Calendar(self.step_seconds, given.days, given.weekend, given.worked_days)
        return replace(calendar, weekend=find_weekend(self.readings, self.seconds, calendar))

    def _found_bounds(self) -> Bounds:
        if self.known.is_former:
            return None if (self.readings < 0).any() else 0.0, None
        lowest, highest = find_bounds(self.readings)
        if self.whole and highest and (self.whole.readings[:, self.late] > highest).any():
            highest = None
        return lowest, highest

    def _find_late_counts(
        self, data: Readings, split: Split, rank: int, screening: Screening
    ) -> None:
        """Find the counts of under a week, and the dead counters, that the test rows add to."""
        readings, later = self.readings, data.values[split.validation_end :]
        if not len(later):
            return
        days = np.logical_or.reduceat(~np.isnan(readings), day_starts(self.seconds)).sum(0)
        is_brief = counted_briefly(readings, self.seconds, split.train_end) & (days < 7)
        was_dead = always_zero(readings) & self.checks_health
        was_dead[was_dead] = 2 * (later[:, was_dead] > 0).sum(0) > (later[:, was_dead] == 0).sum(0)
        is_brief[is_brief] = np.isfinite(later[:, is_brief]).any(0)
        if not (is_brief | was_dead).any():
            return
        values = data.values.copy()
        is_alive = np.logical_or.accumulate(values[:, was_dead] > 0)
        values[:, was_dead] = np.where(is_alive, values[:, was_dead], np.nan)
        rows, sizes = Split(split.train_end, len(values)), (self.history, self.horizon, rank)
        whole = Survey(replace(data, values=values), rows, *sizes, screening, self.known)
        self.late = (is_brief | was_dead) & ~np.isnan(whole.readings[len(readings) :]).all(0)
        if self.late.any():
            self.whole = whole.with_validation_rows()
            was_dead &= self.late
            readings[:, was_dead] = np.nan
            self.faults = [
                replace(f, is_kept=False) if was_dead[f.column] else f for f in self.faults
            ]

    def with_validation_rows(self, profile: Profile | None = None) -> "Survey":
        """The same rows, all of them for training, with scales and a profile of their own, or else
        with this one."""
        whole = copy(self)
        whole.train_windows, whole.validation_windows = self.all_windows, self.all_windows[:0]
        whole._fit_profile(self._profiles.with_all_rows())
        return whole.around(profile)

    def around(self, profile: Profile | None) -> "Survey":
        """The same rows with another profile, from which each lacks its own day just as much."""
        if not profile or all(
            map(np.array_equal, vars(profile).values(), vars(self.profile).values())
        ):
            return self
        other, slots = copy(self), self.calendar.slots(self.seconds)
        usual = self.usual(np.s_[:], np.s_[:]) - self.profile.at(slots) + profile.at(slots)
        other.profile, other.seasonal_values = profile, (usual - profile.level) / profile.spread
        return other

    def read(self, rows: Any, columns: Any) -> Floats:
        return _cells(self.readings, rows, columns)

    def usual(self, rows: Any, columns: Any) -> Floats:
        """The profile, for a training row without that row's own day."""
        level, spread = self.profile.level[columns], self.profile.spread[columns]
        return np.asarray(level + spread * _cells(self.seasonal_values, rows, columns))

    def rows_of(self, ends: NDArray[np.int64]) -> NDArray[np.int64]:
        """(windows, history + horizon), for the windows whose last input rows are `ends`."""
        return ends[:, None] + np.arange(1 - self.history, self.horizon + 1)

    def known_of_rows(self) -> dict[str, Any]:
        """For a checkpoint. Later holidays change no weight."""
        first, last = self.seconds[[0, -1]] // DAY
        holidays = [day for day in self.calendar.holidays if first <= day <= last]
        return {"holidays": holidays, "bounds": self.known.bounds}

    def _digest(self) -> str:
        digest, graph = hashlib.sha256(), self.adjacency
        for array in (self.readings, self.seconds, graph.indices.astype(int), graph.data):
            digest.update(array.reshape(-1).data)
        return digest.hexdigest()

    def _windows(
        self, labelled: NDArray[np.bool_], start: int, stop: int, name: str
    ) -> NDArray[np.int64]:
        """Those with a reading to forecast."""
        ends = window_ends(start, stop, self.history, self.horizon)
        seen = np.cumsum(labelled)
        ends = ends[seen[ends + self.horizon] > seen[ends]]
        # `update` skips the days between counts, and no window may span that.
        skips = np.cumsum(np.diff(self.seconds, prepend=self.seconds[0]) > LONGEST_STEP_OVER)
        ends = ends[skips[ends + self.horizon] == skips[ends + 1 - self.history]]
        if not len(ends):
            raise VipfastError(f"the {name} rows hold no readings; check --missing and --split")
        return ends

    def _fit_profile(self, profiles: ProfileFitter) -> None:
        self._profiles, self.train_end, self.short = profiles, profiles.train_end, profiles.short
        self.profile, self.seasonal_values = profiles.fit_for_training()
        level, spread = self.profile.level, self.profile.spread
        residual = self.readings - level
        residual -= spread * self.seasonal_values
        can_halve = self.never_negative and scales_from_zero(level, spread)
        self.season_reach = 0.0 if can_halve else profiles.season * float(np.median(spread))
        self.residual_scale = self._usual_errors(residual)
        residual /= self.residual_scale
        self.residual = np.nan_to_num(residual, copy=False)
        self.origin = np.zeros_like(level) if can_halve else level - _ORIGIN_BELOW * spread
        # A location that read only 0 may have had a dead counter, and be as busy as any.
        is_zero = always_zero(self.readings) & self.checks_health & can_halve
        self.scale = Scale.suiting(np.where(is_zero, np.median(level), level), spread, can_halve)
        busy = self.scale.root(np.quantile(level, _BUSY_QUANTILE) / self.scale.floor)
        doubts = level_doubts(self.faults, self.readings.shape)
        if self._last_days:
            doubts = np.fmax(
                doubts, self._last_days.doubts(self.profile, self.scale, self.calendar)
            )
        self.level_doubts = np.where(is_zero, busy, doubts)

    def _usual_errors(self, residual: Floats) -> Floats:
        short, spread = self.short, self.profile.spread
        errors = _root_mean_square(residual[: self.train_end])
        # One week's errors say more about that week than about the location, so these are pooled.
        shares = _root_mean_square(residual[:, short]) / spread[short]
        if shares.any():
            pooled = np.where(shares > 0, np.median(shares[shares > 0]), 0)
            errors[short] = pooled * spread[short]
        return np.maximum(errors, _SCALE_FLOOR * spread).astype(np.float32)

    def _level_variation(self) -> float:
        """The root mean square, over days, of the median location's departure from its profile as
        a share of its level. It is about 0.03 on motorways, and 0.3 for air quality."""
        rows, columns = np.s_[: self.train_end], some_columns(self.locations, _VARIATION_LOCATIONS)
        reach = np.maximum(self.profile.level - self.origin, self.profile.spread)
        shares = self.residual[rows, columns] * (self.residual_scale / reach)[columns]
        shares[np.isnan(self.readings[rows, columns])] = np.nan
        daily = pd.DataFrame(shares).groupby(self.seconds[rows] // DAY).mean().median(axis=1)
        return float(np.nan_to_num((daily**2).mean() ** 0.5))


def _cells(table: NDArray[Any], rows: Any, columns: Any) -> NDArray[Any]:
    """Each is a slice or indices. A slice goes first, since it copies nothing."""
    return table[rows][:, columns] if isinstance(rows, slice) else table[:, columns][rows]


def _root_mean_square(values: Floats) -> NDArray[np.float64]:
    _, mean, variance = column_moments(values)
    return np.sqrt(variance + mean**2)
