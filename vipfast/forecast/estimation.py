"""What every location read over a past period. It needs no network, and so no PyTorch."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from tqdm import tqdm

from vipfast.baked.calendar import describe_hours, wall_seconds
from vipfast.baked.model import BakedModel, Floats
from vipfast.data.feed import in_model_zone, record_columns, record_values
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError, some, warn
from vipfast.statistics.health.expected import Expected
from vipfast.statistics.health.faults import describe_faults
from vipfast.statistics.health.record import sound_readings
from vipfast.statistics.holidays import warn_beyond_holidays
from vipfast.statistics.intervals import bounds_around, level_shares, unsurveyed_variance
from vipfast.statistics.network_model import NetworkModel
from vipfast.statistics.recounts import Recounts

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


class Estimator:
    """It holds no more than a few times the data that it is given, and one piece of the result."""

    def __init__(self, model: BakedModel, data: Readings) -> None:
        require_statistics(model)
        self.model, self.statistics, self.data = model, NetworkModel.of(model), data
        self.columns = record_columns(data, model, model.place_ids)
        self.times = in_model_zone(data.times, model).rename("time")
        self.seconds, step = wall_seconds(self.times), model.config.step_seconds
        self.slots = model.config.calendar.slots(self.seconds)
        self.recounts = Recounts(self.statistics, self.seconds, model.config.calendar)
        sensors, panel = model.arrays["sensors"], self.statistics.panel
        usual = model.profile(self.slots, sensors)
        given = self.given(np.s_[:], sensors)
        self.sound, faults = sound_readings(given, self.seconds, Expected.of(model))
        self.faults = [fault for fault in faults if not fault.is_kept]
        self.shifted = [fault for fault in faults if fault.is_kept]
        self.pulse = panel.pulse(self.sound, usual, step)
        self._correct()

    def given(self, rows: slice, places: NDArray[np.integer]) -> Floats:
        return record_values(self.data, self.model, rows, self.columns[places])

    def _correct(self) -> None:
        """Finds the locations that have readings and gaps, and what the first say of the second."""
        n, rows, found = self.model.config.locations, len(self.times), []
        inside, sensed = self.model.sensed
        own_sensor = np.full(n, -1)
        own_sensor[sensed] = inside
        self.with_column = listed = np.flatnonzero(self.columns[:n] >= 0)
        for block in np.array_split(listed, -(-len(listed) * rows // _PIECE_CELLS) or 1):
            readings, sensor = self.given(np.s_[:], block), own_sensor[block]
            readings[:, sensor >= 0] = self.sound[:, sensor[sensor >= 0]]
            missing = np.isnan(readings)
            partly = missing.any(0) & ~missing.all(0)
            block, scale = block[partly], self.statistics.scale.at(block[partly])
            expected = scale.moved(self._medians(np.s_[:], block), self.statistics.bias[block])
            found.append((block, *self.recounts.corrections(readings[:, partly], expected, block)))
        self.corrected, self.changes, self.variances = map(np.hstack, zip(*found, strict=True))

    def _medians(self, rows: slice, locations: NDArray[np.intp] | slice) -> Floats:
        usual = self.model.profile(self.slots[rows], locations)
        return self.statistics.medians(self.pulse, rows, usual, locations)

    def warn_of_shifts(self) -> None:
        if self.shifted:
            faults = describe_faults(self.shifted, self.model.sensor_ids, self.times)
            warn(f"{faults}. Those readings were used all the same; check the time zone")

    def warn_of_doubts(self) -> None:
        model = self.model
        self.warn_of_shifts()
        if self.faults:
            faults = describe_faults(self.faults, model.sensor_ids, self.times)
            warn(f"{faults}. Those readings stand as given, and inform no other location")
        if np.isnan(self.sound).all():
            raise VipfastError("the data holds no sound reading of the model's sensors")
        if blind := int((self.pulse.evidence < 0.5).sum()):
            warn(
                f"no sensor was read in or near {blind:,} of the {len(self.times):,} rows, so the "
                "estimate there rests on the usual week"
            )
        ended = np.isnan(self.given(np.s_[3 * len(self.times) // 4 :], model.arrays["sensors"]))
        if names := np.array(model.sensor_ids, object)[ended.all(0)].tolist():
            warn(
                f"the last quarter of the data has no reading of the sensors {some(names)}; if one "
                "has a new id, give --rename NEW=OLD"
            )
        warn_beyond_holidays(model, self.seconds)
        if unsurveyed_variance(model, self.seconds).any() and (survey := model.training.survey):
            hours = describe_hours(survey.unsurveyed_hours)
            warn(f"the survey had no readings {hours}, so the estimate for those hours is a guess")
        unmeasured = model.training.survey.unmeasured if model.training.survey else []
        if names := [model.ids[i] for i in np.setdiff1d(unmeasured, self.corrected)]:
            warn(f"the survey never measured {some(names)}, so those are only typical locations")

    def pieces(
        self, progress: bool = False, wanted: NDArray[np.bool_] | None = None
    ) -> Iterator[Piece]:
        """In order, and only those that hold a `wanted` row."""
        n, scale, total = self.model.config.locations, self.statistics.scale, len(self.times)
        edges = np.append(self.recounts.starts, total)
        days = max(int(_PIECE_CELLS / (n * self.recounts.rows_a_day)), 1)
        bar = tqdm(desc="estimating", total=total, unit=" rows", delay=1, disable=not progress)
        with bar:
            for first in range(0, len(edges) - 1, days):
                last = min(first + days, len(edges) - 1)
                rows = slice(edges[first], edges[last])
                if wanted is not None and not wanted[rows].any():
                    continue
                medians, some_of = self._medians(rows, np.s_[:n]), self.corrected
                medians[:, some_of] = scale.at(some_of).moved(
                    medians[:, some_of], self.changes[rows]
                )
                values = scale.moved(medians, self.statistics.bias).clip(*self.model.bounds)
                is_given = np.zeros(medians.shape, bool)
                given = self.given(rows, self.with_column)
                is_given[:, self.with_column] = ~np.isnan(given)
                values[is_given] = given[~np.isnan(given)]
                yield Piece(slice(first, last), rows, medians, values, is_given)
                bar.update(len(values))

    def level_variances(self, days: slice) -> Floats:
        """(days, n)."""
        variances = self.statistics.uncertainty.level_variance(self.recounts.days[days])
        variances[:, self.corrected] = self.variances[days]
        return variances

    def bounds(self, piece: Piece, level: float) -> tuple[Floats, Floats]:
        """Of each row by itself. A reading that was given has no width."""
        errors, scale = self.statistics.uncertainty, self.statistics.scale
        noise = errors.step_error / np.sqrt(scale.weight(piece.medians))
        below, above = errors.tails @ level_shares(level)
        day = self.recounts.day_of_row[piece.rows] - piece.days.start
        unknown = self.level_variances(piece.days)[day]
        unknown += (1 - self.pulse.evidence[piece.rows, None]) * errors.network_error**2
        unknown += unsurveyed_variance(self.model, self.seconds[piece.rows, None])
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
