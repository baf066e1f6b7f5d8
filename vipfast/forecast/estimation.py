"""What every location read over a past period. It needs no network, and so no PyTorch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from tqdm import tqdm

from vipfast.baked.calendar import wall_seconds
from vipfast.baked.model import BakedModel, Floats
from vipfast.data.feed import record_columns, record_values
from vipfast.data.feed.local_time import local_times
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError, some, warn
from vipfast.forecast.periods import day_clock
from vipfast.health.faults import (
    SWITCH,
    Fault,
    describe_faults,
    leave_out,
    second_opinion,
    warn_of_faults,
)
from vipfast.health.record import moved_to, record_faults
from vipfast.statistics.bounds import require_above_the_floor, require_below_the_ceiling
from vipfast.statistics.holidays import warn_beyond_holidays
from vipfast.statistics.intervals import bounds_around, level_shares
from vipfast.statistics.network_model import NetworkModel
from vipfast.statistics.recounted import RecountedPast
from vipfast.statistics.recounts import Recounts
from vipfast.statistics.unsurveyed import Unsurveyed

_PIECE_CELLS = 1 << 21


def require_statistics(model: BakedModel) -> None:
    if not model.has_weights:
        raise VipfastError("an ONNX file cannot estimate; use the .vip file that it came from")
    if not model.training.statistics:
        raise VipfastError(
            "this model holds no statistics to estimate from, as those of formats 1 and 2 do not. "
            "Give its survey, and any readings since, to `vipfast update`, and use that result"
        )


@dataclass(frozen=True)
class Piece:
    """Some whole days of a record. Arrays are (rows, n)."""

    days: slice
    rows: slice
    medians: Floats
    values: Floats  # the reading where one was given, and else the expectation
    is_given: NDArray[np.bool_]


class _Corrections(NamedTuple):
    locations: NDArray[np.intp]
    changes: Floats  # (rows, locations)
    variances: Floats  # (days, locations), of their levels


class Estimator:
    """It holds no more than a few times the data that it is given, and one piece of the result."""

    def __init__(
        self, model: BakedModel, data: Readings, faults: list[Fault] | None = None
    ) -> None:
        """Unless it is given the `faults`, whose columns are the model's places, it finds them."""
        require_statistics(model)
        self.model, self.statistics, self.data = model, NetworkModel.of(model), data
        # The record shows its own seasons, so of an update only the new counts are wanted.
        self.fitted = model.as_fitted()
        self.times = local_times(data, model).rename("time")
        self.seconds, step = wall_seconds(self.times), model.config.step_seconds
        self.slots = model.config.calendar.slots(self.seconds)
        self.recounts = Recounts(
            self.statistics, day_clock(model, data, self.seconds), model.config.calendar
        )
        self.unsurveyed = Unsurveyed(model)
        sensors, columns = model.arrays["sensors"], record_columns(data, model, model.place_ids)
        self.places = np.union1d(np.flatnonzero(columns >= 0), sensors)
        self.readings = record_values(data, model, np.s_[:], columns[self.places])
        if faults is None:
            found = record_faults(self.readings, self.seconds, self.fitted, self.places)
            faults = [moved_to(fault, self.places) for fault in found]
        own = np.searchsorted(self.places, np.arange(model.config.places))
        leave_out(self.readings, (moved_to(fault, own) for fault in faults))
        self.faults, self.sound = faults, self.readings[:, own[sensors]]
        self.witnesses = record_values(data, model, np.s_[:], columns[sensors])
        leave_out(self.witnesses, self._among_witnesses())
        usual = self.fitted.profile(self.slots, sensors)
        self.pulse = self.statistics.panel.pulse(self.witnesses, usual, step)
        self.with_column = self.places[self.places < model.config.locations]
        self.recounted = None
        if model.is_updated:
            departures = self.network_by_day(self.recounts.starts)
            self.recounted = RecountedPast(model, self.recounts.days, departures)

    def network_by_day(self, starts: NDArray[np.intp]) -> Floats:
        """Return the network's mean slow departure on the days that begin at these rows."""
        sums = np.add.reduceat(self.pulse.network[:, 1], starts)
        return np.asarray(sums / np.diff(starts, append=len(self.seconds)), np.float32)

    def _among_witnesses(self) -> Iterator[Fault]:
        """Yield the sensors' faults, by their position, as they bear on the other locations.

        A sensor at another level speaks either for its own place or for the others, and not both.
        """
        position = {place: i for i, place in enumerate(self.model.arrays["sensors"].tolist())}
        for fault in (fault for fault in self.faults if fault.column in position):
            fault = replace(fault, column=position[fault.column])
            yield fault.reversed() if fault.kind == "level" and fault.is_doubtful else fault

    def second_opinion(self) -> "Estimator | None":
        """Return the estimator with every doubt settled the other way, if there is any."""
        if not any(fault.is_doubtful for fault in self.faults):
            return None
        return Estimator(self.model, self.data, second_opinion(self.faults))

    @cached_property
    def corrections(self) -> _Corrections:
        """What the locations that have both readings and gaps say of their gaps."""
        found = []
        for block in self.blocks(np.arange(len(self.with_column))):
            readings = self.readings[:, block]
            missing = np.isnan(readings)
            partly = missing.any(0) & ~missing.all(0)
            block = self.with_column[block[partly]]
            corrections = self.recounts.corrections(
                readings[:, partly], self.expected(block), block
            )
            found.append((block, *corrections))
        return _Corrections(*map(np.hstack, zip(*found, strict=True)))

    def blocks(self, columns: NDArray[np.intp]) -> list[NDArray[np.intp]]:
        """Split columns into blocks whose whole record is small enough to work on."""
        return np.array_split(columns, -(-len(columns) * len(self.times) // _PIECE_CELLS) or 1)

    def expected(self, locations: NDArray[np.intp]) -> Floats:
        """Return (rows, locations), without regard to the record's own readings there."""
        medians, scale = self._medians(np.s_[:], locations), self.statistics.scale.at(locations)
        return np.asarray(scale.moved(medians, self.statistics.bias[locations]))

    def _medians(self, rows: slice, locations: NDArray[np.intp] | slice) -> Floats:
        usual = self.fitted.profile(self.slots[rows], locations)
        medians = self.statistics.medians(self.pulse, rows, usual, locations)
        if self.recounted is None:
            return medians
        hours = self.model.config.calendar.hours_by_kind(self.slots[rows])
        shares = self.recounted.shares(self.recounts.day_of_row[rows], locations)
        return self.recounted.changes.applied(
            self.statistics.scale, medians, hours, locations, shares
        )

    def warn_of_doubts(self) -> None:
        model = self.model
        sensors = record_columns(self.data, model, model.sensor_ids)
        require_above_the_floor(model, record_values(self.data, model, np.s_[:], sensors))
        require_below_the_ceiling(model, self.sound)
        if np.isnan(self.sound).all():
            faults = describe_faults(self.faults, model.place_ids, self.times)
            cause = f", with these {faults}. {SWITCH}" if faults else ""
            raise VipfastError(f"the data holds no sound reading of the model's sensors{cause}")
        warn_of_faults(self.faults, model.place_ids, self.times)
        if blind := int((self.pulse.evidence < 0.5).sum()):
            warn(
                f"no sensor was read in or near {blind:,} of the {len(self.times):,} rows, so the "
                "estimate there rests on the usual week"
            )
        ended = np.isnan(self.sound[3 * len(self.times) // 4 :]).all(0)
        ended &= ~np.isin(model.arrays["sensors"], [fault.column for fault in self.faults])
        if names := np.array(model.sensor_ids, object)[ended].tolist():
            warn(
                f"the last quarter of the data has no reading of the sensors {some(names)}; if one "
                "has a new id, give --rename NEW=OLD"
            )
        warn_beyond_holidays(model, self.seconds)
        self.unsurveyed.warn(self.seconds, "estimate")
        unmeasured = model.training.survey.unmeasured if model.training.survey else []
        if names := [model.ids[i] for i in np.setdiff1d(unmeasured, self.corrections.locations)]:
            warn(f"the survey never measured {some(names)}, so those are only typical locations")

    def pieces(self, progress: bool = False) -> Iterator[Piece]:
        n, scale, total = self.model.config.locations, self.statistics.scale, len(self.times)
        edges = np.append(self.recounts.starts, total)
        days = max(int(_PIECE_CELLS / (n * self.recounts.rows_a_day)), 1)
        bar = tqdm(desc="estimating", total=total, unit=" rows", delay=1, disable=not progress)
        with bar:
            for first in range(0, len(edges) - 1, days):
                last = min(first + days, len(edges) - 1)
                rows = slice(edges[first], edges[last])
                medians, some_of = self._medians(rows, np.s_[:n]), self.corrections.locations
                medians[:, some_of] = scale.at(some_of).moved(
                    medians[:, some_of], self.corrections.changes[rows]
                )
                values = scale.moved(medians, self.statistics.bias).clip(*self.model.bounds)
                is_given = np.zeros(medians.shape, bool)
                given = self.readings[rows, : len(self.with_column)]
                is_given[:, self.with_column] = ~np.isnan(given)
                values[is_given] = given[~np.isnan(given)]
                yield Piece(slice(first, last), rows, medians, values, is_given)
                bar.update(len(values))

    def level_variances(self, days: slice) -> Floats:
        """(days, n)."""
        if self.recounted:
            variances = self.recounted.variances(days)
        else:
            variances = self.statistics.uncertainty.level_variance(self.recounts.days[days])
        slow = self.pulse.network[self.recounts.starts[days], 1:]
        variances += self.statistics.season_variance(slow)
        variances[:, self.corrections.locations] = self.corrections.variances[days]
        return variances

    def bounds(self, piece: Piece, level: float) -> tuple[Floats, Floats]:
        """Of each row by itself. A reading that was given has no width."""
        errors, scale = self.statistics.uncertainty, self.statistics.scale
        noise = errors.step_error / np.sqrt(scale.weight(piece.medians))
        below, above = errors.tails @ level_shares(level)
        day = self.recounts.day_of_row[piece.rows] - piece.days.start
        unknown = self.level_variances(piece.days)[day]
        unknown += (1 - self.pulse.evidence[piece.rows, None]) * errors.network_error**2
        unknown += self.unsurveyed.variance(self.seconds[piece.rows, None])
        bounds = bounds_around(scale, piece.medians, (below * noise, above * noise), unknown, level)
        lower, upper = (
            np.where(piece.is_given, piece.values, bound.clip(*self.model.bounds))
            for bound in bounds
        )
        return np.minimum(lower, piece.values), np.maximum(upper, piece.values)

    def tables(
        self, level: float | None, progress: bool
    ) -> Iterator[tuple[pd.DatetimeIndex, list[Floats]]]:
        """Each piece's times, and its estimate, with a `level` followed by its bounds."""
        for piece in self.pieces(progress):
            bounds = () if level is None else self.bounds(piece, level)
            yield self.times[piece.rows], [piece.values, *bounds]
