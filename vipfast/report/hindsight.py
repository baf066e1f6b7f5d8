"""How well `estimate` tells, from the sensors alone, what the other locations read."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vipfast.baked.calendar import DAY, wall_seconds
from vipfast.baked.model import BakedModel
from vipfast.baked.subset import subset_of
from vipfast.data.moments import some_columns
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError, collecting_warnings
from vipfast.forecast.evaluation import LabelledWindows
from vipfast.forecast.past import Past
from vipfast.forecast.periods import day_clock

_MOST_LOCATIONS = 256


@dataclass(frozen=True)
class Hindsight:
    """The scores are None if no location without a sensor has a reading to compare."""

    days: list[pd.DataFrame]  # for each example: estimate, lower, upper and reading, by day
    compared: int  # locations
    mae: float | None
    total_error: float | None  # the median location's, as a share of its total


def look_back(
    model: BakedModel, windows: LabelledWindows, examples: list[int], level: float
) -> Hindsight | None:
    """On the rows that `windows` forecast. None for a model that cannot estimate."""
    rows, sensors = np.s_[windows.ends[0] + 1 :], model.arrays["sensors"]
    times, fed = windows.times[rows], windows.values[rows][:, sensors]
    if not model.training.statistics or np.isnan(fed).all():
        return None
    others = np.setdiff1d(np.arange(model.config.locations), sensors)
    others = others[some_columns(len(others), _MOST_LOCATIONS)]
    chosen = np.union1d(others, examples)
    record = Readings(
        fed, times, model.sensor_ids, model.config.step_seconds, options=windows.options
    )
    with collecting_warnings():  # they are for a caller of `estimate`
        part = subset_of(model, chosen)
        estimates = Past(part, record, None, None, False).table(progress=False).to_numpy()
        try:
            totals = Past(part, record, level, "day", False).table(progress=False)
        except VipfastError:  # the rows hold no whole day
            totals, examples = pd.DataFrame(), []

    def by_day(location: int) -> pd.DataFrame:
        dates = pd.to_datetime(day_clock(model, record, wall_seconds(times)) // DAY, unit="D")
        whole_days = pd.Series(windows.values[rows, location]).groupby(dates).sum(skipna=False)
        return pd.DataFrame(totals.xs(model.ids[location], axis=1, level=1)).assign(
            reading=whole_days
        )

    truth = windows.values[rows][:, others]
    errors = (estimates[:, np.searchsorted(chosen, others)] - truth).astype(float)
    sizes, days = np.nansum(np.abs(truth), 0), list(map(by_day, examples))
    if not sizes.any():
        return Hindsight(days, 0, None, None)
    total_error = np.median(np.abs(np.nansum(errors, 0))[sizes > 0] / sizes[sizes > 0])
    return Hindsight(
        days, int((sizes > 0).sum()), float(np.nanmean(abs(errors))), float(total_error)
    )
