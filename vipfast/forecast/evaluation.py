"""Scoring a model against readings, beside three simple forecasts."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.backends.base import Backend
from vipfast.baked.calendar import wall_seconds
from vipfast.baked.model import BakedModel, Floats
from vipfast.data.feed import check_step, sensor_columns
from vipfast.data.feed.local_time import local_times
from vipfast.data.readings import Readings, require_readings
from vipfast.errors import VipfastError, some, warn
from vipfast.forecast.baselines import held_reading, scaled_profile
from vipfast.forecast.metrics import ErrorTotals
from vipfast.health.faults import Fault, describe_faults, leave_out, warn_of_faults
from vipfast.health.record import record_faults, wild_gap
from vipfast.health.survey import survey_faults
from vipfast.statistics.intervals import check_level, has_intervals, intervals_of
from vipfast.statistics.windows import ROW_CHOICES, rows_until, spread_out, unbroken_windows

# Each one's key in the scores, and its title. The second key is released, and so keeps its name.
BASELINES = {"profile": "profile", "factoring": "scaled", "held": "held"}
_BATCH_ELEMENTS = 1 << 19


class LabelledWindows:
    """The windows of a data set that a model can be scored on, in the model's order of ids."""

    def __init__(self, model: BakedModel, data: Readings, rows: str) -> None:
        require_readings(data)
        check_step(data.step_seconds, model)
        sensor_columns(data.ids, model)
        self.config, self.sensors, self.rows = model.config, model.arrays["sensors"], rows
        self.options = data.options
        self.times = local_times(data, model)
        start, stop = _row_range(model, self.times, rows)
        self.seconds = wall_seconds(self.times)
        self.ends = unbroken_windows(start, stop, self.config, self.seconds)
        if not len(self.ends):
            raise VipfastError(
                f"the data ({self.times[0]} to {self.times[-1]}) holds no whole window of {rows} "
                f"rows; the model's validation ended at {model.training.validation_until}. "
                "Give more rows. `evaluate` can also score others, with --rows"
            )
        columns = pd.Index(data.ids).get_indexer(model.place_ids)
        self.values = data.values.take(columns, axis=1)
        if (absent := columns < 0).any():
            names = np.array(model.place_ids)[absent].tolist()
            warn(f"not scored, for want of a column: {some(names)}")
            self.values[:, absent] = np.nan
        self.values[self.config.missing(self.values)] = np.nan
        used = np.s_[self.ends[0] + 1 - self.config.history : stop]
        faults = _faults(model, self.values[used], self.seconds[used])
        warn_of_faults(faults, model.place_ids, self.times[used])
        self.faults = describe_faults(faults, model.place_ids, self.times[used])
        survey, surveyed = model.training.survey, model.training.surveyed_until
        learned = np.setdiff1d(survey.late if survey else [], self.sensors).astype(int)
        if rows == "test" and len(learned) and (until := rows_until(self.times, surveyed)) > start:
            names = some([model.ids[index] for index in learned])
            warn(f"not scored in the survey's test rows, which the fit had to learn from: {names}")
            self.values[:until, learned] = np.nan

    def thinned(self, most: int) -> "LabelledWindows":
        return self._with(spread_out(self.ends, self.seconds, most))

    def latest(self, most: int) -> "LabelledWindows":
        return self._with(self.ends[-most:])

    def _with(self, ends: NDArray[np.int64]) -> "LabelledWindows":
        fewer = copy(self)
        fewer.ends = ends
        return fewer

    def batches(
        self,
    ) -> Iterator[tuple[NDArray[np.float32], NDArray[np.int64], NDArray[np.float32]]]:
        """Inputs, the times of their last rows, and labels."""
        config = self.config
        size = max(1, _BATCH_ELEMENTS // (config.horizon * config.places))
        inputs = self.values.take(self.sensors, axis=1)
        for first in range(0, len(self.ends), size):
            ends = self.ends[first : first + size, None]
            labels = self.values[ends + np.arange(1, config.horizon + 1), : config.locations]
            yield inputs[ends + np.arange(1 - config.history, 1)], self.seconds[ends[:, 0]], labels


def _faults(model: BakedModel, readings: Floats, seconds: NDArray[np.int64]) -> list[Fault]:
    """Find the faults, and leave them out in place. An ONNX file has no profile to go by."""
    if model.has_weights or not model.checks_health:
        return record_faults(readings, seconds, model, np.arange(model.config.places))
    bounds = (model.config.lowest, model.config.highest) if model.training.bounds_given else None
    found = survey_faults(readings.copy(), seconds, model.config.calendar, bounds, wild_gap(model))
    faults = [fault for fault in found if fault.kind != "level"]  # those only say what to learn
    leave_out(readings, faults)
    return faults


def _row_range(model: BakedModel, times: pd.DatetimeIndex, rows: str) -> tuple[int, int]:
    if rows not in ROW_CHOICES:
        raise VipfastError(f"unknown rows {rows!r}; choose {', '.join(ROW_CHOICES)}")
    train = rows_until(times, model.training.train_until)
    validation = rows_until(times, model.training.validation_until)
    ranges = {"train": (0, train), "validation": (train, validation)}
    ranges["test"] = validation, len(times)
    return ranges.get(rows, (0, len(times)))


class Evaluation:
    """Runs every window, and totals the errors of the model and of each baseline."""

    def __init__(
        self, model: BakedModel, backend: Backend, windows: LabelledWindows, level: float
    ) -> None:
        self.backend, self.windows, self.level = backend, windows, check_level(level)
        config = model.config
        self.ours = ErrorTotals(config.horizon, config.locations)
        self.baselines = {name: ErrorTotals(config.horizon, config.locations) for name in BASELINES}
        intervals = intervals_of(model, level) if has_intervals(model) else None
        for values, last, labels in windows.batches():
            forecast = backend.run(values, last)
            self.ours.add(forecast, labels)
            if intervals:
                self.ours.add_interval(*intervals.around(values, last, forecast), labels)
            self._add_baselines(model, values, last, labels)
        if not self.ours.count.any():
            raise VipfastError(f"the {windows.rows} rows hold no readings to score against")

    def _add_baselines(
        self, model: BakedModel, values: Floats, last: NDArray[np.int64], labels: Floats
    ) -> None:
        config, held = model.config, held_reading(model, values)
        self.baselines["held"].add(held, np.where(np.isnan(held), np.nan, labels))
        if not model.has_weights:  # an ONNX file keeps its profile in the graph
            return
        slots = config.calendar.window_slots(last, config.history, config.horizon)
        usual = model.profile(slots)
        self.baselines["profile"].add(usual[:, config.history :, : config.locations], labels)
        if model.training.never_negative:  # a ratio of temperatures means nothing
            self.baselines["factoring"].add(scaled_profile(model, values, usual), labels)

    def summary(self) -> dict[str, Any]:
        windows = self.windows
        return {
            "backend": self.backend.name,
            "rows": windows.rows,
            "windows": len(windows.ends),
            "first": windows.times[windows.ends[0] + 1].isoformat(),
            "last": windows.times[windows.ends[-1] + windows.config.horizon].isoformat(),
            "level": self.level,
            **self._breakdown(self.ours),
            **{name: self._breakdown(totals) for name, totals in self.baselines.items()},
        }

    def _breakdown(self, totals: ErrorTotals) -> dict[str, Any]:
        config = self.windows.config
        sensed = np.isin(np.arange(config.locations), self.windows.sensors)
        steps = range(config.horizon)
        return {
            **totals.scores(),
            "sensed": totals.scores(np.s_[:, sensed]),
            "unsensed": totals.scores(np.s_[:, ~sensed]),
            "by_horizon": [totals.scores(step) for step in steps],
            "sensed_by_horizon": [totals.scores(np.s_[step, sensed]) for step in steps],
        }


def better_baselines(scores: dict[str, Any]) -> list[str]:
    """In words, the simple forecasts whose MAE the model does not beat."""
    pairs = {
        "the seasonal profile": (scores, scores["profile"]),
        "the scaled profile": (scores, scores["factoring"]),
        "holding the last reading, at the sensors": (scores["sensed"], scores["held"]["sensed"]),
    }
    errors = {name: (ours["mae"], theirs["mae"]) for name, (ours, theirs) in pairs.items()}
    return [
        name for name, (ours, theirs) in errors.items() if not (theirs is None or ours < theirs)
    ]
