"""What a survey could not teach: said during `fit`, and recorded for `predict` to warn by."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, EPOCH_WEEKDAY
from vipfast.baked.model import Floats
from vipfast.baked.records import SurveyRecord
from vipfast.errors import some, warn
from vipfast.statistics.health import FEWEST_FLAT
from vipfast.statistics.survey import Survey


def warn_of_gaps(survey: Survey, ids: list[str], refits: bool) -> None:
    first_rows, days = _first_rows(survey), _days(survey)
    if names := [ids[index] for index in np.flatnonzero(first_rows < 0)]:
        warn(
            f"the training and validation rows never measured {some(names)}, so the forecast "
            "there will only be that of a typical location"
        )
    late = np.flatnonzero(first_rows >= survey.train_end)
    if len(late) and not refits:
        warn(
            f"only the validation rows measured {some([ids[index] for index in late])}, and this "
            "fit does not train on them; --set refresh_profile=true does"
        )
    faults = [f"is short, at {len(days)} days to learn from"] if len(days) < 7 else []
    on_weekend = (days + EPOCH_WEEKDAY) % 7 >= 5
    if on_weekend.all():
        faults.append("has no working day")
    elif not on_weekend.any():
        faults.append("has no weekend")
    if faults:
        warn(
            f"the survey {', and '.join(faults)}. Days of the week that it has not seen are "
            "forecast like those that it has"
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


def survey_record(survey: Survey, sensors: NDArray[np.int32]) -> SurveyRecord:
    values = survey.readings[:, sensors]
    return SurveyRecord(
        weekdays=np.unique((_days(survey) + EPOCH_WEEKDAY) % 7).tolist(),
        unmeasured=np.flatnonzero(_first_rows(survey) < 0).tolist(),
        least=_as_json(np.fmin.reduce(values)),
        most=_as_json(np.fmax.reduce(values)),
        flat=_as_json(_flat_shares(values, max(survey.history, FEWEST_FLAT))),
    )


def _first_rows(survey: Survey) -> NDArray[np.intp]:
    """(n,) for the short counts: -1 for one without a reading. 0 for every other location."""
    first = np.zeros(survey.locations, np.intp)
    present = ~np.isnan(survey.readings[:, survey.short])
    first[survey.short] = np.where(present.any(0), present.argmax(0), -1)
    return first


def _days(survey: Survey) -> NDArray[np.int64]:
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
    return [None if np.isnan(number) else float(f"{number:.7g}") for number in numbers.tolist()]
