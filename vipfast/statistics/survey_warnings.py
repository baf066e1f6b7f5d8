"""What `fit` and `plan` say of a survey: what was left out, and what it cannot teach."""

from calendar import day_name

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, day_of_rows, day_starts, describe_hours
from vipfast.data.moments import some_columns
from vipfast.data.readings import Readings
from vipfast.errors import some, warn
from vipfast.health.faults import warn_of_faults
from vipfast.statistics.survey import Survey
from vipfast.statistics.survey_record import first_rows, surveyed_days, unsurveyed_hours

_SAMPLE = 256  # locations
_LIKE_REST, _UNLIKE_ITSELF = 0.6, 1.5  # times a day's own error, and a typical day's


def warn_of_survey(survey: Survey, data: Readings, refits: bool) -> None:
    warn_of_faults(survey.faults, data.ids, data.times)
    if not survey.calendar.holidays and (days := _like_days_of_rest(survey)):
        warn(
            f"the working days {some(days)} look like {day_name[survey.calendar.rest_day]}s. If "
            "they are holidays, fit with --holidays: a region such as DE-NW, or a file of dates"
        )
    _warn_of_gaps(survey, data.ids, refits)


def _like_days_of_rest(survey: Survey) -> list[str]:
    columns, profile = some_columns(survey.locations, _SAMPLE), survey.profile
    readings, seconds, calendar = survey.readings[:, columns], survey.seconds, survey.calendar
    weekdays, starts = calendar.weekdays(seconds // DAY), day_starts(seconds)
    at_rest = profile.of(columns).at(calendar.slots(calendar.on_the_rest_day(seconds)))
    present = ~np.isnan(readings)
    counts = np.add.reduceat(present.sum(1), starts)

    def errors(usual: NDArray[np.float32]) -> NDArray[np.float64]:
        """By day, at the day's own level, or else bad weather would pass for a day off."""
        scale = survey.scale.at(columns)
        departed, units = np.nan_to_num(readings - usual), scale.unit(usual) * present
        change = np.add.reduceat(departed.sum(1), starts) / (
            np.add.reduceat(units.sum(1), starts) + 1e-30
        )
        by_row = change[day_of_rows(starts, len(seconds)), None]
        return np.add.reduceat(np.abs(departed - by_row * units).sum(1), starts) / counts.clip(
            min=1
        )

    own = errors(survey.usual(np.s_[:], columns))
    working = ~calendar.is_weekend[weekdays[starts]] & (4 * counts > 3 * counts.max())
    if not working.any() or calendar.rest_day not in weekdays:
        return []
    odd = (errors(at_rest) < _LIKE_REST * own) & (own > _UNLIKE_ITSELF * np.median(own[working]))
    return [str(day) for day in (seconds[starts][working & odd] // DAY).astype("datetime64[D]")]


def _warn_of_gaps(survey: Survey, ids: list[str], refits: bool) -> None:
    first, days = first_rows(survey), surveyed_days(survey)
    if names := [ids[index] for index in np.flatnonzero(first < 0)]:
        warn(
            f"the survey never measured {some(names)}, so the forecast "
            "there will only be that of a typical location"
        )
    untrained = (first >= survey.train_end) & (not refits)
    if names := [ids[index] for index in np.flatnonzero(untrained)]:
        warn(
            f"the training rows never measured {some(names)}, so no weight of this fit learns "
            "those; the `compact` preset does, with its profile and its refit"
        )
    faults = [f"is short, at {len(days)} days to learn from"] if len(days) < 7 else []
    on_weekend = survey.calendar.are_off(days)
    if on_weekend.all():
        faults.append("has no working day")
    elif not on_weekend.any():
        faults.append("has no weekend")
    if faults:
        warn(
            f"the survey {', and '.join(faults)}. Days of the week that it has not seen are "
            "forecast like those that it has"
        )
    if hours := unsurveyed_hours(survey):
        warn(
            f"the survey has no readings {describe_hours(hours)} at most locations, so the "
            "forecast for those hours is a guess, in a wide interval"
        )


def warn_if_only_sensors_go_on(
    survey: Survey, sensors: NDArray[np.int32], times: pd.DatetimeIndex
) -> None:
    others = ~np.isnan(survey.readings)
    others[:, sensors] = False
    counted = np.flatnonzero(others.any(1))
    if len(counted) and counted[-1] < survey.train_end:
        warn(
            f"only the sensors were read after {times[counted[-1]]:%Y-%m-%d}, and a fit learns "
            "little of the other locations from that. `vipfast update` is made for such a record"
        )
