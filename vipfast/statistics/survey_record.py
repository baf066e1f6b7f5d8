"""What a survey could not teach: recorded for `predict` to judge and warn by."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.baked.model import Floats
from vipfast.baked.records import SurveyRecord
from vipfast.baked.sensor_limits import FLAT_ROWS
from vipfast.data.moments import some_columns
from vipfast.health.patterns import are_often_full
from vipfast.statistics.survey import Survey

_SAMPLE = 512  # locations


def survey_record(survey: Survey, sensors: NDArray[np.int32]) -> SurveyRecord:
    values = survey.readings[:, sensors]
    return SurveyRecord(
        weekdays=np.unique(survey.calendar.weekdays(surveyed_days(survey))).tolist(),
        unmeasured=np.flatnonzero(first_rows(survey) < 0).tolist(),
        late=np.flatnonzero(survey.late).tolist(),
        least=_as_json(np.fmin.reduce(values)),
        most=_as_json(np.fmax.reduce(values)),
        flat=_as_json(_flat_shares(values, max(survey.history, FLAT_ROWS))),
        unsurveyed_hours=unsurveyed_hours(survey),
        full=np.flatnonzero(are_often_full(values)).tolist(),
    )


def with_ranges(record: SurveyRecord, values: Floats) -> SurveyRecord:
    """Return the record with each sensor's range widened to hold its (rows, m) `values`."""
    seen = np.vstack([np.array([record.least, record.most], np.float32), values])
    return replace(
        record, least=_as_json(np.fmin.reduce(seen)), most=_as_json(np.fmax.reduce(seen))
    )


def unsurveyed_hours(survey: Survey) -> list[int]:
    """Those of the day in which most locations were never read."""
    present = ~np.isnan(survey.read(np.s_[:], some_columns(survey.locations, _SAMPLE)))
    hours, measured = survey.seconds % DAY // 3600, present.any(0).sum()
    return [int(h) for h in np.unique(hours) if 2 * present[hours == h].any(0).sum() < measured]


def first_rows(survey: Survey) -> NDArray[np.intp]:
    """(n,) for the short counts: -1 for one without a reading. 0 for every other location.

    One that was read only in the test rows has the first of those.
    """
    first = np.zeros(survey.locations, np.intp)
    present = ~np.isnan(survey.readings[:, survey.short])
    first[survey.short] = np.where(present.any(0), present.argmax(0), -1)
    return np.where(survey.late & (first < 0), len(survey.readings), first)


def surveyed_days(survey: Survey) -> NDArray[np.int64]:
    """Those that count. A last row at midnight does not make another day."""
    labelled = ~np.isnan(np.fmax.reduce(survey.readings, axis=1))
    days, rows = np.unique(survey.seconds[labelled] // DAY, return_counts=True)
    return days[4 * rows >= rows.max()]


def _flat_shares(values: Floats, steps: int) -> Floats:
    """The share of each sensor's windows that hold one value, other than 0, all through."""
    repeats = (values[1:] == values[:-1]) & (values[1:] != 0)
    so_far = np.cumsum(repeats, axis=0, dtype=np.int32)
    in_window = so_far[steps - 1 :] - so_far[: 1 - steps]
    flat = in_window == steps - 1
    return np.asarray(flat.sum(0) / np.maximum((~np.isnan(values)).sum(0), 1), np.float32)


def _as_json(numbers: Floats) -> list[float | None]:
    return [
        None if np.isnan(number) else float(str(np.float32(number))) for number in numbers.tolist()
    ]
