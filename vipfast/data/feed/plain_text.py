"""A short cut past the reader, for a plain wide CSV.

That has ISO 8601 times on the model's clock in its first column, numbers in all others, and no
column that the survey's options speak of. Anything else goes to the reader.
"""

import csv
import re
from datetime import datetime
from functools import lru_cache, partial

import numpy as np
import pandas as pd

from vipfast.baked.model import BakedModel, Floats
from vipfast.data.feed.known_header import last_tick
from vipfast.data.options import as_names
from vipfast.data.tables.cells import cell_text, plain_name, unescape_cell
from vipfast.data.tables.dropping import matching_columns
from vipfast.data.tables.time_columns import is_time_name, is_utc_name
from vipfast.data.usual_codes import blank_missing

_HEADER = re.compile(rb"(?:sep=,\n)?([^\r\n]{1,4000000})\r?\n")  # the last few are kept
_KEPT_HEADERS = 8
_TIME = re.compile(rb"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.0+)?)?(Z|[-+]\d\d:\d\d)?")
_PLAIN_BYTES = b"0123456789,.+-eE: TZNna\r\n"


class PlainText:
    def __init__(self, model: BakedModel) -> None:
        self.model, self.layout = model, lru_cache(_KEPT_HEADERS)(partial(_layout, model))

    def latest_window(self, text: bytes) -> tuple[Floats, pd.Timestamp] | None:
        """The sensors' last steps and the time of the last, or None if `text` needs the reader."""
        config, header = self.model.config, _HEADER.match(text)
        if not header or (body := text[header.end() :]).translate(None, _PLAIN_BYTES):
            return None
        if not (layout := self.layout(header[1])):
            return None
        (width, sensors), stamps, rows = layout, [], []
        try:
            for line in body.rstrip(b"\r\n").splitlines():
                time, _, cells = line.partition(b",")
                if line.count(b",") != width or not _TIME.fullmatch(time):
                    return None
                stamps.append(datetime.fromisoformat(time.decode()))
                rows.append(cells)
            if len(rows) < max(config.history, 2):
                return None
            values = _numbers(rows)[:, sensors]
            times = pd.DatetimeIndex(stamps)
        except (ValueError, TypeError):  # the second is for times with and without an offset
            return None
        if (last := last_tick(times, self.model)) is None:
            return None
        blank_missing(values, config.missing_codes)
        return np.ascontiguousarray(values[-config.history :]), last


def _numbers(rows: list[bytes]) -> Floats:
    """In one call: a loop over the cells would share the GIL with a server's slower work."""
    # Twice, since empty cells side by side share a comma.
    filled = [(b",%b," % row).replace(b",,", b",nan,").replace(b",,", b",nan,") for row in rows]
    return np.loadtxt([row[1:-1] for row in filled], np.float32, delimiter=",", ndmin=2)


def _layout(model: BakedModel, header: bytes) -> tuple[int, np.ndarray] | None:
    """How many columns follow the time, and which of them are the sensors'."""
    try:
        cells = next(csv.reader([header.decode("utf-8-sig")], skipinitialspace=True, strict=True))
        time, *names = (unescape_cell(cell_text(cell)) for cell in cells)
    except (ValueError, csv.Error):
        return None
    columns, sensors = {name: column for column, name in enumerate(names)}, model.sensor_ids
    is_whole = len(columns) == len(names) and columns.keys() >= set(sensors)
    if not is_whole or time in columns or _needs_options(time, names, model):
        return None
    return len(names), np.array([columns[name] for name in sensors])


def _needs_options(time: str, names: list[str], model: BakedModel) -> bool:
    reading = model.reading
    is_time = time in ("", reading.time_column) or is_time_name(plain_name(time))
    is_dropped = any(matching_columns([time], pattern) for pattern in reading.drop)
    if not is_time or is_utc_name(time) or is_dropped or reading.time_format or reading.coarsened:
        return True
    listed = [text for text in (reading.id, reading.time, reading.time_column) if text]
    spoken_of = [*listed, *(name for text in listed for name in as_names(text))]
    spoken_of += [*reading.where, *reading.rename, *reading.roles]
    plain = set(map(plain_name, spoken_of))
    return bool(plain) and not plain.isdisjoint(map(plain_name, names))
