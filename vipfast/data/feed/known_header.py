"""A short cut past the reader, for a live feed whose frames keep the same columns.

The reader's checks of a header depend on nothing else, so they are made once. Those of the times
and readings are made for every frame, and a frame that fails one goes to the reader.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, parse_zone
from vipfast.baked.model import BakedModel, Floats
from vipfast.data.feed.local_time import in_model_zone, survey_tick
from vipfast.data.feed.matching import sensor_columns
from vipfast.data.readings import Readings
from vipfast.data.tables.cells import cell_text
from vipfast.data.tables.time_columns import is_utc_name
from vipfast.data.time.clock import make_clock
from vipfast.data.time.jitter import is_just_off
from vipfast.data.usual_codes import blank_missing

_MOST_CELLS = 1 << 24  # the other columns may be copied too, which the reader avoids
_YEARS = range(1701, 9999)


@dataclass(frozen=True)
class KnownHeader:
    """Columns that the reader took as they stand, beside an index of times."""

    model: BakedModel
    columns: pd.Index
    time_name: str
    sensors: NDArray[np.intp]  # each one's column

    @staticmethod
    def of(frame: pd.DataFrame, data: Readings, model: BakedModel) -> "KnownHeader | None":
        """`data` is what the reader made of `frame`. None if it had to do more than copy."""
        time_name, facts = cell_text(frame.index.name), data.notes.understood
        copied = (
            isinstance(frame.index, pd.DatetimeIndex)
            and facts.get("time_column") == (time_name or "(unnamed)")
            and facts.get("layout") == "wide"
            and not (data.notes.repairs or data.options["where"] or is_utc_name(time_name))
            and not (model.reading.rename.keys() & set(frame.columns.astype(str)))
        )
        names = [cell_text(name) for name in frame.columns]
        if not copied or time_name in names:
            return None
        sensors = np.array(sensor_columns(names, model))
        return KnownHeader(model, frame.columns, time_name, sensors)

    def latest_window(self, frame: pd.DataFrame) -> tuple[Floats, pd.Timestamp] | None:
        """The sensors' last steps and the time of the last, or None if `frame` needs the reader."""
        config = self.model.config
        if not (
            max(config.history, 2) <= len(frame)
            and frame.size <= _MOST_CELLS
            and cell_text(frame.index.name) == self.time_name
            and frame.columns.identical(self.columns)
        ):
            return None
        last = last_tick(frame.index, self.model)
        if last is None or (cells := frame.to_numpy()).dtype.kind not in "fiu":
            return None
        with np.errstate(over="ignore"):
            values = cells[:, self.sensors].astype(np.float32, copy=False)
        blank_missing(values, config.missing_codes)
        return np.ascontiguousarray(values[-config.history :]), last


def last_tick(times: pd.Index, model: BakedModel) -> pd.Timestamp | None:
    """In the model's zone, if `times` are every tick of the model's clock."""
    zone = model.reading.timezone
    if not isinstance(times, pd.DatetimeIndex) or (zone is None and times.tz is not None):
        return None
    if zone and times.tz is None:
        times = times.tz_localize(parse_zone(zone), ambiguous="NaT", nonexistent="NaT")
    elif zone:
        times = in_model_zone(times, model)
    last, instants = times[-1], (times if times.tz is None else times.tz_convert(None)).values
    if last.year not in _YEARS or last.microsecond or last.nanosecond:  # nor is NaT's year
        return None
    step = model.config.step_seconds
    if is_just_off(last.timestamp(), step, survey_tick(model)):
        return None
    if zone and step == DAY:  # such days are not all as long
        regular = make_clock(last, 1, step, len(times) - 1) == times
    else:
        regular = instants[1:] - instants[:-1] == np.timedelta64(step, "s")
    return last.as_unit("us") if regular.all() else None
