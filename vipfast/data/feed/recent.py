"""A model's input window, from the latest rows of a feed."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from vipfast.baked.model import BakedModel, Floats
from vipfast.data.feed.known_header import KnownHeader
from vipfast.data.feed.local_time import in_model_zone
from vipfast.data.feed.matching import record_columns
from vipfast.data.feed.plain_text import PlainText, header_of
from vipfast.data.feed.posted import Posted
from vipfast.data.feed.reading import read_for_model
from vipfast.data.readings import Readings
from vipfast.data.tables.long import DAY_ROWS
from vipfast.data.time.clock import make_clock
from vipfast.errors import VipfastError, collecting_warnings, warn

Recent: TypeAlias = pd.DataFrame | Readings | Posted
Latest: TypeAlias = tuple[Floats, pd.DatetimeIndex]
_KEPT_HEADERS = 8


class Feed:
    """It remembers headers from one call to the next."""

    def __init__(self, model: BakedModel) -> None:
        self.model = model
        self.header: KnownHeader | None = None
        self.plain: dict[bytes, PlainText] = {}

    def latest(self, recent: Recent) -> Latest:
        """The sensors' last `history` steps. And their times, followed by those to forecast."""
        return self._with_times(*self._window(recent))

    def latest_if_plain(self, posted: Posted) -> Latest | None:
        """The same at once, or None if the table needs the reader."""
        known = self.plain.get(header_of(posted.text))
        window = known.latest_window(posted.text) if known else None
        return window and self._with_times(*window)

    def _with_times(self, values: Floats, last: pd.Timestamp) -> Latest:
        config = self.model.config
        return values, make_clock(last, config.horizon + 1, config.step_seconds, config.history - 1)

    def _window(self, recent: Recent) -> tuple[Floats, pd.Timestamp]:
        if isinstance(recent, Posted):
            return self._posted_window(recent)
        if isinstance(recent, Readings):
            return _latest_window(recent, self.model)
        if not isinstance(recent, pd.DataFrame):
            kind = type(recent).__name__
            raise VipfastError(f"expected a DataFrame of recent readings, not {kind}")
        if self.header and (direct := self.header.latest_window(recent)):
            return direct
        data = read_for_model(recent, self.model, self.model.sensor_ids, {"is_live": True})
        self.header = KnownHeader.of(recent, data, self.model) or self.header
        return _latest_window(data, self.model)

    def _posted_window(self, posted: Posted) -> tuple[Floats, pd.Timestamp]:
        with posted.read(self.model) as data:
            values, last = _latest_window(data, self.model)
            plain = PlainText.of(posted.text, data, self.model)
        # The short cut is kept only if it has once agreed with the reader.
        with collecting_warnings():
            direct = plain and plain.latest_window(posted.text)
        agrees = direct and direct[1] == last and np.allclose(direct[0], values, 1e-6, 0, True)
        if plain and agrees:
            kept = list(self.plain.items())[1 - _KEPT_HEADERS :]
            self.plain = dict([*kept, (header_of(posted.text), plain)])
        return values, last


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
