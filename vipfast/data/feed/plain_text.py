"""A short cut past the reader, for a wide CSV whose header it has read before.

Under that header there may only be commas, plain numbers and ISO 8601 times on the model's clock.
Anything else goes to the reader.
"""

import csv
import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from vipfast.baked.model import BakedModel, Floats
from vipfast.data.feed.known_header import last_tick, was_only_copied
from vipfast.data.feed.matching import sensor_columns
from vipfast.data.readings import Readings
from vipfast.data.tables.cells import cell_text, unescape_cell
from vipfast.data.tables.missing import blank_missing

_HEADER = re.compile(rb"(?:sep=,\n)?([^\n]*)\n")
_TIME = re.compile(
    rb"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.0+)?)?(Z|[-+]\d\d:\d\d)?|\d{4}-\d\d-\d\d"
)
_LONGEST_HEADER = 1 << 22  # bytes, which are kept
_PLAIN_BYTES = b"0123456789,.+-eE: TZNna\r\n"


def header_of(text: bytes) -> bytes:
    return match[0] if (match := _HEADER.match(text)) else b""


@dataclass(frozen=True)
class PlainText:
    model: BakedModel
    header_bytes: int
    width: int
    time: int
    sensors: list[int]  # each one's column

    @staticmethod
    def of(text: bytes, data: Readings, model: BakedModel) -> "PlainText | None":
        """`data` is what the reader made of `text`. None if it had to do more than copy."""
        facts, match = data.notes.understood, _HEADER.match(text)
        is_plain = (facts.get("separator"), facts.get("encoding")) == (",", "utf-8")
        if not (match and is_plain) or b"\r" in match[1][:-1] or match.end() > _LONGEST_HEADER:
            return None
        if model.reading.time_format or model.reading.coarsened:
            return None
        cells = next(csv.reader([match[1].decode("utf-8-sig")], skipinitialspace=True), [])
        names = [unescape_cell(cell_text(cell)) for cell in cells]
        dated = [
            c for c, name in enumerate(names) if (name or "(unnamed)") == facts.get("time_column")
        ]
        if len(dated) != 1 or not set(names).issuperset(model.sensor_ids):
            return None
        (time,) = dated
        if not was_only_copied(data, names[:time] + names[time + 1 :], names[time], model):
            return None
        return PlainText(model, match.end(), len(names), time, sensor_columns(names, model))

    def latest_window(self, text: bytes) -> tuple[Floats, pd.Timestamp] | None:
        """The sensors' last steps and the time of the last, or None if `text` needs the reader."""
        config, body = self.model.config, text[self.header_bytes :]
        if body.translate(None, _PLAIN_BYTES):
            return None
        stamps, rows = [], []
        try:
            for line in body.rstrip(b"\r\n").splitlines():
                cells = line.split(b",")
                if len(cells) != self.width or not _TIME.fullmatch(cells[self.time]):
                    return None
                stamps.append(datetime.fromisoformat(cells[self.time].decode()))
                rows.append(np.array([float(cells[c] or "nan") for c in self.sensors]))
            times = pd.DatetimeIndex(stamps)
        except (ValueError, TypeError):  # the second is for times with and without an offset
            return None
        if len(rows) < max(config.history, 2) or (last := last_tick(times, self.model)) is None:
            return None
        with np.errstate(over="ignore"):
            values = np.array(rows, np.float32)
        blank_missing(values, config.missing_codes)
        return values[-config.history :], last
