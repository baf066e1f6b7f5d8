"""A model's input window, from the latest rows of a feed."""

import numpy as np
import pandas as pd

from vipfast.baked.model import BakedModel, Floats
from vipfast.data.feed.known_header import KnownHeader
from vipfast.data.feed.local_time import in_model_zone
from vipfast.data.feed.matching import record_columns
from vipfast.data.feed.reading import read_for_model
from vipfast.data.readings import Readings
from vipfast.data.tables.long import DAY_ROWS
from vipfast.data.time.clock import make_clock
from vipfast.errors import VipfastError, warn


class Feed:
    """It remembers a frame's header from one call to the next."""

    def __init__(self, model: BakedModel) -> None:
        self.model = model
        self.header: KnownHeader | None = None

    def latest(self, recent: pd.DataFrame | Readings) -> tuple[Floats, pd.DatetimeIndex]:
        """The sensors' last `history` steps. And their times, followed by those to forecast."""
        config = self.model.config
        values, last = self._window(recent)
        return values, make_clock(last, config.horizon + 1, config.step_seconds, config.history - 1)

    def _window(self, recent: pd.DataFrame | Readings) -> tuple[Floats, pd.Timestamp]:
        if isinstance(recent, Readings):
            return _latest_window(recent, self.model)
        if not isinstance(recent, pd.DataFrame):
            kind = type(recent).__name__
            raise VipfastError(f"expected a DataFrame of recent readings, not {kind}")
        if self.header and (direct := self.header.latest_window(recent)):
            return direct
        data = read_for_model(recent, self.model, self.model.sensor_ids, {})
        self.header = KnownHeader.of(recent, data, self.model) or self.header
        return _latest_window(data, self.model)


def _latest_window(data: Readings, model: BakedModel) -> tuple[Floats, pd.Timestamp]:
    """The sensors' last `history` steps, and the time of the last."""
    history, sensors = model.config.history, model.sensor_ids
    columns = record_columns(data, model, sensors)
    rows = len(data.times)
    if data.notes.understood.get("layout") == DAY_ROWS:  # the rest of the day is still to come
        rows = int(np.flatnonzero(~np.isnan(data.values).all(axis=1)).max(initial=0)) + 1
    recent = data.values[max(rows - history, 0) : rows]
    if rows < history:
        warn(f"the model reads {history} rows and got {rows}; the earlier ones count as missing")
    window = np.full((history, len(sensors)), np.nan, np.float32)
    window[-len(recent) :, columns >= 0] = recent[:, columns[columns >= 0]]
    return window, in_model_zone(data.times[:rows], model)[-1]
