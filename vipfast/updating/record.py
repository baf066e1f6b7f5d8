"""A record in which most locations were read only in the survey, completed by estimates."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import binary_closing

from vipfast.baked.calendar import DAY, wall_seconds
from vipfast.baked.model import BakedModel, Floats
from vipfast.data.feed import local_times, record_columns, record_values
from vipfast.data.readings import Readings, require_readings
from vipfast.errors import VipfastError, some, warn
from vipfast.forecast.estimation import Estimator
from vipfast.health.faults import Fault, leave_out
from vipfast.health.record import moved_to, record_faults
from vipfast.health.survey import always_zero
from vipfast.statistics.matrices import stored_graph
from vipfast.statistics.survey import LONGEST_STEP_OVER, Survey
from vipfast.statistics.windows import rows_until
from vipfast.updating.future import rows_to_learn

_RECENT = 16 * 7 * DAY  # earlier rows weigh little in a profile, so only their counts are kept
_FEWEST_RECENT_ROWS = 730
_ENOUGH = 0.75  # of the survey's length, and of its locations


class Record:
    """`data` as the model's survey was: in its order of locations, on its clock, with its graph."""

    def __init__(self, model: BakedModel, data: Readings, checks_survey: bool = True) -> None:
        require_readings(data)
        self.model, self.columns = model, record_columns(data, model, model.ids)
        times = local_times(data, model)
        rows = np.s_[: rows_to_learn(data, times, model)]
        self.data = data = replace(data, values=data.values[rows], times=data.times[rows])
        if others := sorted(set(data.ids).difference(model.ids)):
            warn(f"left out {some(others)}: an update keeps the model's locations")
        self.times, training = times[rows], model.training
        self.survey_rows = rows_until(self.times, training.surveyed_until)
        self.known_rows = rows_until(self.times, training.validation_until)
        until = pd.Timestamp(training.validation_until or 0).tz_localize(None)
        self.ends_early = self.times[-1].tz_localize(None) < until - pd.Timedelta(days=1)
        surveyed = np.s_[: self.survey_rows]
        self.survey = self._readings(record_values(data, model, surveyed, self.columns), surveyed)
        self._require_the_survey()
        # A count since the survey shows that its zeros there were a dead counter's.
        zeros = np.flatnonzero(always_zero(self.survey.values) & checks_survey)
        since = record_values(data, model, np.s_[self.survey_rows :], self.columns[zeros])
        dead = zeros[(since > 0).sum(0) > (since == 0).sum(0)].tolist()
        self.faults = [Fault(column, "dead", 0, self.survey_rows, 0) for column in dead]
        leave_out(self.survey.values, self.faults)

    def _readings(self, values: Floats, rows: slice | NDArray[np.bool_]) -> Readings:
        model, config = self.model, self.model.config
        geography = stored_graph(model), model.arrays.get("coords")
        options = {"missing": config.missing_codes}
        return Readings(
            values, self.times[rows], model.ids, config.step_seconds, *geography, options
        )

    def _require_the_survey(self) -> None:
        training, present = self.model.training, ~np.isnan(self.survey.values)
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
                f"the data lacks the survey, which ran until {until:%Y-%m-%d}. Only that shows how "
                "the other locations follow the sensors, so give it with the readings since"
            )
        if names := [self.model.ids[index] for index in wanted[lacking[wanted]]]:
            raise VipfastError(
                f"the data lacks the survey's readings at {some(names)}, which an update would "
                "forget; give the whole survey with the readings since"
            )

    def completed(
        self, surveyed: BakedModel, survey: Survey
    ) -> tuple[Readings, NDArray[np.bool_], Estimator]:
        """The rows worth training on, and which of their cells are estimates by the statistics of
        `surveyed`. Faulty readings give way to estimates too."""
        model, data = self.model, replace(self.data, times=self.times.copy())
        later, places = np.s_[self.survey_rows :], np.flatnonzero(self.columns >= 0)
        readings = record_values(data, model, later, self.columns[places])
        found = record_faults(readings, wall_seconds(self.times[later]), surveyed, places)
        faults = [moved_to(fault, places).later(self.survey_rows) for fault in found]
        estimator = Estimator(surveyed, data, self.faults + survey.faults + faults)
        kept = self._worth_keeping(estimator)
        blank = np.setdiff1d(np.flatnonzero(np.isnan(survey.readings).all(0)), estimator.corrected)
        values = np.empty((kept.sum(), len(self.model.ids)), np.float32)
        estimated, filled = np.empty(values.shape, bool), 0
        for piece in estimator.pieces(wanted=kept):
            rows, sound = np.arange(piece.rows.start, piece.rows.stop), estimator.sound[piece.rows]
            readings = np.where(piece.is_given, piece.values, np.nan)
            is_known = (rows >= self.survey_rows) & ~np.isnan(sound).all(1)
            fills = np.isnan(readings) & is_known[:, None]
            fills[:, blank] = False
            into = slice(filled, filled := filled + kept[rows].sum())
            values[into] = np.where(fills, piece.medians, readings)[kept[rows]]
            estimated[into] = fills[kept[rows]]
        return self._readings(values, kept), estimated, estimator

    def _worth_keeping(self, estimator: Estimator) -> NDArray[np.bool_]:
        """The survey, the new counts and the latest weeks."""
        step, others = (
            self.model.config.step_seconds,
            ~np.isin(estimator.places, self.model.arrays["sensors"]),
        )
        counted = np.asarray((~np.isnan(estimator.readings) & others).any(1))
        counted[: self.survey_rows] = counted[-max(_RECENT // step, _FEWEST_RECENT_ROWS) :] = True
        reach = np.ones(2 * LONGEST_STEP_OVER // step + 1, bool)
        return np.asarray(counted | binary_closing(counted, reach))
