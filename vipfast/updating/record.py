"""The data of an update: the survey, and all readings since."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.model import BakedModel, Floats
from vipfast.baked.reading import ReadingRecord
from vipfast.data.feed import record_columns, record_values
from vipfast.data.feed.local_time import local_times
from vipfast.data.moments import column_blocks
from vipfast.data.readings import Readings, require_readings
from vipfast.errors import VipfastError, some, warn
from vipfast.health.survey import always_zero
from vipfast.statistics.matrices import stored_graph
from vipfast.statistics.windows import rows_until
from vipfast.updating.future import rows_to_learn

_ENOUGH = 0.75  # of the survey's length, and of its locations


class Record:
    """`data` as the model's survey was: in its order of locations, on its clock, with its graph."""

    def __init__(self, model: BakedModel, data: Readings) -> None:
        require_readings(data)
        self.model, self.columns = model, record_columns(data, model, model.ids)
        times = local_times(data, model)
        rows = np.s_[: rows_to_learn(data, times, model)]
        self.data = data = replace(data, values=data.values[rows], times=data.times[rows])
        if others := sorted(set(data.ids).difference(model.ids)):
            warn(f"left out {some(others)}: an update keeps the model's locations")
        self.times, training = times[rows], model.training
        self.survey_rows = rows_until(self.times, training.surveyed_until)
        if not training.survey_until:
            self.survey_rows += self._test_rows()
        self.known_rows = rows_until(self.times, training.validation_until)
        until = pd.Timestamp(training.validation_until or 0).tz_localize(None)
        self.ends_early = self.times[-1].tz_localize(None) < until - pd.Timedelta(days=1)
        surveyed = np.s_[: self.survey_rows]
        self.survey = self.readings(record_values(data, model, surveyed, self.columns), surveyed)
        self._require_the_survey()
        # A survey that the fit took as it was is taken so again.
        checked = (training.settings or {}).get("check_health", True)
        self.checks_survey = bool(checked and model.checks_health)
        # A later count shows that a location's zeros in the survey were a dead counter's.
        zeros = np.flatnonzero(always_zero(self.survey.values) & self.checks_survey)
        since = record_values(data, model, np.s_[self.survey_rows :], self.columns[zeros])
        self.were_dead = zeros[(since > 0).sum(0) > (since == 0).sum(0)]
        self.survey.values[:, self.were_dead] = np.nan

    def _test_rows(self) -> int:
        """Return how many rows of its survey a model left for testing, if it has not recorded that.

        They end where most locations stop being read, and are no more than its validation rows.
        """
        model, first = self.model, self.survey_rows
        rows = np.s_[first : 2 * first - rows_until(self.times, model.training.train_until) + 2]
        others = np.delete(self.columns, model.arrays["sensors"])
        read = (~np.isnan(record_values(self.data, model, rows, others))).sum(1)
        return int(np.flatnonzero(2 * read > len(others)).max(initial=-1) + 1)

    def readings(self, values: Floats, rows: slice | NDArray[np.bool_]) -> Readings:
        model, config = self.model, self.model.config
        geography = stored_graph(model), model.arrays.get("coords")
        options = ReadingRecord(missing=config.missing_codes)
        return Readings(
            values, self.times[rows], model.ids, config.step_seconds, *geography, options
        )

    def _require_the_survey(self) -> None:
        training, present = self.model.as_fitted().training, ~np.isnan(self.survey.values)
        until, trained, since = (
            pd.Timestamp(time or "").tz_localize(None)
            for time in (training.surveyed_until, training.train_until, training.survey_from)
        )
        if not training.survey_from:  # an older model; its training rows were the longer part
            since = trained - (until - trained)
        read = self.survey.times[present.any(1)]
        long_enough = len(read) and read[-1] - read[0] >= _ENOUGH * (until - since)
        unmeasured = training.survey.unmeasured if training.survey else []
        wanted = np.setdiff1d(np.arange(len(self.model.ids)), unmeasured)
        others = np.setdiff1d(wanted, self.model.arrays["sensors"])
        lacking = np.asarray(~present.any(0))
        if not long_enough or lacking[others].sum() > (1 - _ENOUGH) * len(others):
            raise VipfastError(
                f"the data lacks the survey, which ran until {until:%Y-%m-%d}. An update starts "
                "from there every time, so give the survey with all readings since"
            )
        if names := [self.model.ids[index] for index in wanted[lacking[wanted]]]:
            raise VipfastError(
                f"the data lacks the survey's readings at {some(names)}; give "
                "the whole survey with the readings since"
            )

    def at_sensors(self) -> Floats:
        return record_values(
            self.data, self.model, np.s_[:], self.columns[self.model.arrays["sensors"]]
        )

    def since_the_survey(self) -> Readings:
        """Return all of the sensors' readings, and the other locations' since the survey."""
        model, parts = self.model, []
        is_sensor = np.isin(np.arange(len(model.ids)), model.arrays["sensors"])
        ids: list[str] = []
        for block in column_blocks(len(is_sensor)):
            values = record_values(self.data, model, np.s_[:], self.columns[block])
            values[: self.survey_rows, ~is_sensor[block]] = np.nan
            is_wanted = is_sensor[block] | ~np.isnan(values).all(0)
            parts.append(values[:, is_wanted])
            ids += compress(model.ids[block], is_wanted)
        return Readings(np.hstack(parts), self.times, ids, model.config.step_seconds)
