"""A model's input window, from the latest rows of a feed."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from vipfast.baked.model import BakedModel, Floats
from vipfast.data.feed.known_header import KnownHeader
from vipfast.data.feed.local_time import local_times
from vipfast.data.feed.matching import record_columns
from vipfast.data.feed.plain_text import PlainText
from vipfast.data.feed.posted import Posted
from vipfast.data.feed.reading import read_for_model
from vipfast.data.feed.strays import SHORTEST_GAP, without_strays
from vipfast.data.readings import Readings
from vipfast.data.tables.long import DAY_ROWS
from vipfast.data.time.clock import make_clock
from vipfast.errors import VipfastError, warn

Recent: TypeAlias = pd.DataFrame | Readings | Posted
Latest: TypeAlias = tuple[Floats, pd.DatetimeIndex]


class Feed:
    """It remembers a table's header from one call to the next."""

    def __init__(self, model: BakedModel) -> None:
        self.model = model
        self.header: KnownHeader | None = None
        self.plain = PlainText(model)

    def latest(self, recent: Recent) -> Latest:
        """The sensors' last `history` steps. And their times, followed by those to forecast."""
        return self._with_times(*self._window(recent))

    def latest_if_plain(self, posted: Posted) -> Latest | None:
        """The same at once, or None if the table needs the reader."""
        window = self.plain.latest_window(posted.text)
        return self._with_times(*window) if window and not _has_gap(window[0]) else None

    def _with_times(self, values: Floats, last: pd.Timestamp) -> Latest:
        config = self.model.config
        steps = config.horizon + 1, config.step_seconds, config.history - 1
        return values, make_clock(last, *steps, bool(self.model.reading.on_wall_clock))

    def _window(self, recent: Recent) -> tuple[Floats, pd.Timestamp]:
        if isinstance(recent, Posted):
            with recent.read(self.model) as data:
                return _latest_window(data, self.model)
        if isinstance(recent, Readings):
            return _latest_window(recent, self.model)
        if not isinstance(recent, pd.DataFrame):
            kind = type(recent).__name__
            raise VipfastError(f"expected a DataFrame of recent readings, not {kind}")
        if (
            self.header
            and (direct := self.header.latest_window(recent))
            and not _has_gap(direct[0])
        ):
            return direct
        data = read_for_model(recent, self.model, self.model.sensor_ids, {"is_live": True})
        self.header = KnownHeader.of(recent, data, self.model) or self.header
        return _latest_window(data, self.model)


def _has_gap(window: Floats) -> bool:
    """Return whether a window has so many blank rows that the reader must look for strays."""
    blank = np.count_nonzero(np.isnan(window).all(1))
    return bool(blank >= min(SHORTEST_GAP, len(window) - 1) > 0)


def _latest_window(data: Readings, model: BakedModel) -> tuple[Floats, pd.Timestamp]:
    """The sensors' last `history` steps, and the time of the last."""
    history, sensors = model.config.history, model.sensor_ids
    columns = record_columns(data, model, sensors)
    rows = len(data.times)
    if data.notes.understood.get("layout") == DAY_ROWS:  # the rest of the day is still to come
        rows = int(np.flatnonzero(~np.isnan(data.values).all(axis=1)).max(initial=0)) + 1
    rows = without_strays(data, data.values[:rows, columns[columns >= 0]], model)
    recent = data.values[max(rows - history, 0) : rows]
    if rows < history:
        warn(f"the model reads {history} rows and got {rows}; the earlier ones count as missing")
    window = np.full((history, len(sensors)), np.nan, np.float32)
    window[-len(recent) :, columns >= 0] = recent[:, columns[columns >= 0]]
    return window, local_times(data, model)[rows - 1]
