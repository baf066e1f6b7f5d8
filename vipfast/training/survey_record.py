"""What a survey could not teach: said during `fit`, and recorded for `predict` to warn by."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, EPOCH_WEEKDAY
from vipfast.baked.model import Floats
from vipfast.errors import some, warn
from vipfast.forecast.feed_checks import FEWEST_FLAT
from vipfast.training.training_set import TrainingSet


def warn_of_gaps(training_set: TrainingSet, ids: list[str], refits: bool) -> None:
    first_rows, days = _first_rows(training_set), _days(training_set)
    if names := [ids[index] for index in np.flatnonzero(first_rows < 0)]:
        warn(
            f"the training and validation rows never measured {some(names)}, so the forecast "
            "there will only be that of a typical location"
        )
    late = np.flatnonzero(first_rows >= training_set.train_end)
    if len(late) and not refits:
        warn(
            f"only the validation rows measured {some([ids[index] for index in late])}, and this "
            "fit does not train on them; --set refresh_profile=true does"
        )
    weekend = set((days + EPOCH_WEEKDAY) % 7 >= 5)
    lacks = (
        "" if len(weekend) == 2 else f" has no {'working day' if True in weekend else 'weekend'}"
    )
    short = f" is short, at {len(days)} days to learn from" * (len(days) < 7)
    if short or lacks:
        warn(
            f"the survey{short}{', and' * bool(short and lacks)}{lacks}. Days of the week that it "
            "has not seen are forecast like those that it has"
        )


def survey_record(training_set: TrainingSet, sensors: NDArray[np.int32]) -> dict[str, Any]:
    """`least`, `most` and `flat` have an entry for each sensor."""
    values = training_set.readings[:, sensors]
    return {
        "weekdays": np.unique((_days(training_set) + EPOCH_WEEKDAY) % 7).tolist(),
        "unmeasured": np.flatnonzero(_first_rows(training_set) < 0).tolist(),
        "least": _as_json(np.fmin.reduce(values)),
        "most": _as_json(np.fmax.reduce(values)),
        "flat": _as_json(_flat_shares(values, max(training_set.history, FEWEST_FLAT))),
    }


def _first_rows(training_set: TrainingSet) -> NDArray[np.intp]:
    """(n,) for the short counts: -1 for one without a reading. 0 for every other location."""
    first = np.zeros(training_set.locations, np.intp)
    present = ~np.isnan(training_set.readings[:, training_set.short])
    first[training_set.short] = np.where(present.any(0), present.argmax(0), -1)
    return first


def _days(training_set: TrainingSet) -> NDArray[np.int64]:
    """Those that count. A last row at midnight does not make another day."""
    labelled = ~np.isnan(np.fmax.reduce(training_set.readings, axis=1))
    days, rows = np.unique(training_set.seconds[labelled] // DAY, return_counts=True)
    return days[4 * rows >= rows.max()]


def _flat_shares(values: Floats, steps: int) -> Floats:
    """The share of each sensor's windows that hold one value, other than 0, all through."""
    repeats = np.cumsum((values[1:] == values[:-1]) & (values[1:] != 0), axis=0, dtype=np.int32)
    flat = repeats[steps - 1 :] - repeats[: 1 - steps] == steps - 1
    return np.asarray(flat.sum(0) / np.maximum((~np.isnan(values)).sum(0), 1), np.float32)


def _as_json(numbers: Floats) -> list[float | None]:
    return [None if np.isnan(number) else float(f"{number:.7g}") for number in numbers.tolist()]
