"""POST /forecast: recent readings by id in, and `predict`'s table out. This needs pandas."""

import json
from functools import cached_property

import numpy as np
import pandas as pd

from vipfast.baked.model import Floats
from vipfast.data.feed.window import TableLimits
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
    """A request's table, as `vipfast predict` would read it, with the warnings that it would print."""

    values: Floats  # as they were sent
    window: Window
    warnings: list[str]
    instant: float | None  # of the last row, if the times have a zone

    def __init__(self, body: bytes, question: Question, limits: Limits) -> None:
        self.body, self.question, model = body, question, question.loaded.model
        self.predictor = question.loaded.forecaster._predictor
        columns = max(TABLE_COLUMNS, 2 * (model.training.whole_locations or len(model.ids)))
        self.limits = TableLimits(TABLE_CELLS, limits.table_rows, columns)

    @cached_property
    def size(self) -> int:
        """Its bytes, or its cells at most: every row of JSON gets every other row's keys."""
        start = self.body[:_COUNTED_BYTES] if self.question.sends_json else b""
        return max(len(self.body), start.count(b"{") * start.count(b":"))

    def read(self) -> None:
        table = self._parsed() if self.question.sends_json else self.body
        with collecting_warnings() as self.warnings:
            self._take(*self.predictor.feed.latest_posted(table, self.limits))

    def _parsed(self) -> object:
        rows, cells = self.limits.rows, self.limits.cells
        cause = f"the JSON is too large; the limits are {cells:,} cells and {rows:,} rows"
        return parse_json(self.body, rows, cells, Refusal(400, cause))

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
