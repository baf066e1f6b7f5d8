"""POST /forecast: recent readings by id in, and `predict`'s table out. This needs pandas."""

import json
from functools import cached_property
from io import BytesIO

import numpy as np
import pandas as pd

from vipfast.baked.model import Floats
from vipfast.data.output import answer_csv, spelled_rows
from vipfast.errors import collecting_warnings
from vipfast.forecast.clock_changes import Window
from vipfast.forecast.prediction import PARTS
from vipfast.serve.bodies import Answer
from vipfast.serve.json_text import parse_json, to_json
from vipfast.serve.limits import TABLE_CELLS, TABLE_COLUMNS, Limits, Refusal
from vipfast.serve.question import Question

_COUNTED_BYTES = 1 << 21
_WARNINGS_IN_HEADER, _LONGEST_WARNING = 6, 200  # proxies refuse long headers


class PostedTable:
    """A request's table, read as `vipfast predict` would, with the warnings that it prints."""

    values: Floats  # as they were sent
    window: Window
    warnings: list[str]
    instant: float | None  # of the last row, if the times have a zone

    def __init__(self, body: bytes, question: Question, limits: Limits) -> None:
        self.body, self.question, model = body, question, question.loaded.model
        self.predictor = question.loaded.forecaster._predictor
        self.most_columns = max(
            TABLE_COLUMNS, 2 * (model.training.whole_locations or len(model.ids))
        )
        self.most_rows = limits.table_rows

    @cached_property
    def size(self) -> int:
        """Its bytes, or its cells at most: every row of JSON gets every other row's keys."""
        start = self.body[:_COUNTED_BYTES] if self.question.sends_json else b""
        return max(len(self.body), start.count(b"{") * start.count(b":"))

    def read(self) -> None:
        table = self._json() if self.question.sends_json else self._text()
        with collecting_warnings() as self.warnings:
            self._take(*self.predictor.feed.latest_posted(table, TABLE_CELLS))

    def _json(self) -> object:
        limits = f"the limits are {TABLE_CELLS:,} cells and {self.most_rows:,} rows"
        refusal = Refusal(400, f"the JSON is too large; {limits}")
        return parse_json(self.body, self.most_rows, TABLE_CELLS, refusal)

    def _text(self) -> bytes:
        """Refuse a large table by counting bytes, since parsing takes thirty times the memory."""
        text, most_columns = self.body, self.most_columns
        if len(text) <= min(self.most_rows, most_columns):
            return text
        declared = text[at + 4 : at + 5] if (at := text.find(b"sep=", 0, 16)) >= 0 else b""
        (marks, mark), (rows, ending) = (
            max((text.count(byte) if byte in text else 0, bytes([byte])) for byte in choices)
            for choices in (b"\t;|," + declared, b"\n\r")
        )
        is_within = rows <= self.most_rows and marks + rows <= TABLE_CELLS
        if is_within and marks > most_columns:
            lines = BytesIO(text.replace(ending, b"\n"))
            is_within = all(x.count(mark) < most_columns for x in lines if len(x) >= most_columns)
        if not is_within:
            raise Refusal(
                400,
                f"the request has about {marks + rows:,} cells in {max(rows, 1):,} rows; the "
                f"limits are {TABLE_CELLS:,} cells, {self.most_rows:,} rows and "
                f"{most_columns:,} columns. Send only the sensors' last steps",
            )
        return text

    def _take(self, values: Floats, times: pd.DatetimeIndex) -> None:
        self.values, self.window = values, self.predictor.window(values, times)
        self.instant = None if times.tz is None else times[len(values) - 1].timestamp()
        checks, asked = self.predictor.warnings, self.question.locations
        # Every answer has the note, since each may go to another client.
        note = checks.unmeasured_note(self.question.level is not None)
        if note and (asked is None or np.isin(asked, checks.unmeasured).any()):
            self.warnings.append(note)


def table_answer(
    window: Window, forecast: Floats, warnings: list[str], question: Question
) -> Answer:
    loaded, asked = question.loaded, question.locations
    whole = loaded.forecaster._predictor.with_bounds(window, forecast, question.level)
    parts = [part[0].copy() if asked is None else part[0].take(asked, axis=1) for part in whole]
    if question.wants_csv:
        text = answer_csv(window.future, question.ids, dict(zip(PARTS, parts, strict=False)), _rows)
        shown = [warning[:_LONGEST_WARNING] for warning in warnings[:_WARNINGS_IN_HEADER]]
        headers = {"vipfast-warnings": json.dumps(shown)} if warnings else {}
        return Answer([text], "text/csv", headers)
    return Answer.of_json(
        {
            "model": loaded.fingerprint,
            "times": [time.isoformat() for time in window.future.to_pydatetime()],
            "locations": question.ids,
            **dict(zip(PARTS, parts, strict=False)),
            "level": question.level,
            "warnings": warnings,
        }
    )


def _rows(numbers: Floats) -> list[bytes]:
    """Return `spelled_rows`, several times as fast. JSON spells all but extreme numbers alike."""
    rows = to_json(numbers)[2:-2].split(b"],[")
    sizes = np.abs(numbers)
    for row in np.flatnonzero(~((sizes == 0) | (sizes > 1e-4) & (sizes < 1e6)).all(axis=1)):
        (rows[row],) = spelled_rows(numbers[row, None])
    return rows
