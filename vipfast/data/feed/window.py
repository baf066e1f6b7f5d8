"""A model's input window, from the latest rows of a live feed."""

import numpy as np
import pandas as pd

from vipfast.baked.calendar import DAY, wall_seconds
from vipfast.baked.model import BakedModel, Floats
from vipfast.baked.reading import DAY_ROWS
from vipfast.data.feed import ModelReader, record_columns
from vipfast.data.feed.local_time import local_times
from vipfast.data.formats import Posted, reading
from vipfast.data.limits import Allowance, within
from vipfast.data.readings import Readings
from vipfast.data.time.clock import make_clock
from vipfast.errors import VipfastError, warn

Latest = tuple[Floats, pd.DatetimeIndex]
_NO_OPTIONS = ". A request takes no such option: change the table, or fit the model with it"
_SHORTEST_GAP = 3  # blank rows before a stray one
_HALF_DAY = DAY // 2
_MOST_ROWS = 3  # that a sensor may have astray, unless all of its rows are


class Feed:
    def __init__(self, model: BakedModel) -> None:
        self.model, self.reader = model, ModelReader(model, model.sensor_ids, {}, is_live=True)

    def latest(self, recent: pd.DataFrame | Readings | Posted) -> Latest:
        """Return the sensors' last `history` steps. And their times, then those to forecast."""
        if not isinstance(recent, pd.DataFrame | Readings | Posted):
            kind = type(recent).__name__
            raise VipfastError(f"expected a DataFrame of recent readings, not {kind}")
        model = self.model
        data = recent if isinstance(recent, Readings) else self.reader.read(recent)
        config, columns = model.config, record_columns(data, model, self.reader.wanted)
        history, rows = config.history, len(data.times)
        if data.options.schema and data.options.schema.layout == DAY_ROWS:  # the day is not over
            rows = int(np.flatnonzero(~np.isnan(data.values).all(axis=1)).max(initial=0)) + 1
        values = data.values[:rows].take(columns, axis=1)
        values[:, columns < 0] = np.nan
        if (rows := _without_strays(data, values, model)) < history:
            warn(f"the model reads {history} rows and got {rows}; earlier ones count as missing")
        window = np.full((history, len(columns)), np.nan, np.float32)
        window[-rows:] = values[max(rows - history, 0) : rows]
        last, on_wall_clock = local_times(data, model)[rows - 1], bool(model.reading.on_wall_clock)
        steps = config.horizon + 1, config.step_seconds, history - 1
        return window, make_clock(last, *steps, on_wall_clock)

    def latest_posted(self, table: object, most_cells: int) -> Latest:
        """Do the same for a request's text or parsed JSON. Whatever fails is the table's fault."""
        try:
            with within(Allowance(most_cells)), reading("the request", "a table"):
                return self.latest(Posted(table))
        except VipfastError as error:
            raise VipfastError(f"{error}{_NO_OPTIONS if ' --' in str(error) else ''}") from None


def _without_strays(data: Readings, values: Floats, model: BakedModel) -> int:
    """Return how many of the rows to forecast from. `values` are the sensors' columns of `data`.

    After an outage, the sensors come back together. So rows beyond a gap are astray if they are
    those of a few sensors, or if they are one row that is off by whole days, or by AM for PM.
    """
    present, history = ~np.isnan(values), model.config.history
    read = np.flatnonzero(present.any(1))
    gaps = np.flatnonzero(np.diff(read) > _SHORTEST_GAP)
    if not len(gaps) or read[-1] + 1 < len(values):
        return len(values)
    last, resumed = read[gaps[-1] : gaps[-1] + 2].tolist()
    seconds, survey = wall_seconds(data.times[last : resumed + 1]), model.training.survey
    is_due = ~np.isin(seconds[1:-1] % DAY // 3600, survey.unsurveyed_hours if survey else [])
    before, after = present[: last + 1][-history:].any(0), present[resumed:].any(0)
    rows, apart = len(read) - gaps[-1] - 1, seconds[-1] - seconds[0]
    are_few = 2 * after.sum() <= (before | after).sum() and (
        rows <= _MOST_ROWS or not (before & after).any()
    )
    step = model.config.step_seconds
    is_misdated = rows == 1 and step < _HALF_DAY <= apart and apart % _HALF_DAY <= step
    if is_due.sum() < _SHORTEST_GAP or not (are_few or is_misdated):
        return len(values)
    warn(
        f"left out the rows from {data.times[resumed]} on, which lie apart from the others; the "
        f"forecast starts after {data.times[last]}"
    )
    return _without_strays(data, values[: last + 1], model)
