"""POST /forecast: recent readings by id in, and `predict`'s table out. This needs pandas."""

import csv
import io
import json
from dataclasses import dataclass
from typing import Any

from vipfast.baked.model import Floats
from vipfast.data.formats import reading
from vipfast.data.formats.text import TextInMemory
from vipfast.data.limits import at_most_cells, check_shape
from vipfast.errors import VipfastError, collecting_warnings
from vipfast.forecast.alignment import read_for_model
from vipfast.forecast.clock_changes import Window
from vipfast.forecast.csv_output import flat_table, to_csv
from vipfast.forecast.intervals import check_level, has_intervals
from vipfast.forecast.prediction import PARTS
from vipfast.serve.bodies import Answer, parse_json
from vipfast.serve.inference_protocol import JSON_BYTES
from vipfast.serve.limits import TABLE_CELLS, Refusal
from vipfast.serve.served import Loaded

_SOURCE = "the request"
_NO_OPTIONS = ". A request takes no such option: change the table, or fit the model with it"
_CELL_TYPES = {str, int, float, type(None)}
_TIME_BYTES = 26
_WARNINGS_IN_HEADER, _LONGEST_WARNING = 6, 200  # proxies refuse long headers


@dataclass(frozen=True)
class Question:
    """What a request asks, by its query and headers."""

    level: float | None
    sends_json: bool
    wants_csv: bool

    @staticmethod
    def of(
        query: list[tuple[str, str]], content_type: str, accept: str, loaded: Loaded
    ) -> "Question":
        if [key for key, _ in query] not in ([], ["level"]):
            raise Refusal(400, "the only query parameter is level, as in /forecast?level=90")
        level = _level(query[0][1]) if query else None
        if level and not has_intervals(loaded.model):
            raise Refusal(
                400, "this model holds no intervals; serve the .vip file that `fit` wrote"
            )
        kind = content_type.partition(";")[0].strip().lower()
        if kind not in ("text/csv", "application/json"):
            raise Refusal(
                415, "send the readings with a Content-Type of text/csv or application/json"
            )
        wants_csv = _quality("text/csv", accept) > _quality("application/json", accept)
        return Question(level, kind == "application/json", wants_csv)

    def answer_bytes(self, loaded: Loaded) -> int:
        """About."""
        numbers = loaded.forecast_values * JSON_BYTES * (len(PARTS) if self.level else 1)
        if not (self.level and self.wants_csv):
            return numbers + loaded.id_bytes
        ids = loaded.id_bytes * loaded.model.config.horizon
        return numbers + ids + loaded.forecast_values * _TIME_BYTES


def _level(text: str) -> float:
    try:
        return check_level(float(text))
    except ValueError:
        return check_level(text)


def _quality(kind: str, accept: str) -> float:
    for entry in accept.lower().replace(" ", "").split(","):
        name, _, rest = entry.partition(";")
        if name == kind:
            try:
                return float(rest.partition("q=")[2] or 1)
            except ValueError:
                return 1
    return 0


def read_window(body: bytes, question: Question, loaded: Loaded) -> tuple[Window, list[str]]:
    """By the reader of `vipfast predict`, with the warnings that it would print."""
    model, predictor = loaded.model, loaded.forecaster._predictor
    with collecting_warnings() as warnings, at_most_cells(TABLE_CELLS):
        source = TextInMemory(_SOURCE, _json_as_csv(body) if question.sends_json else body)
        given = {"decimal": "."} if question.sends_json else {}
        try:
            with reading(source, "a table"):
                data = read_for_model(source, model, model.sensor_ids, given)
                window = predictor.window(data)
        except VipfastError as error:
            raise VipfastError(f"{error}{_NO_OPTIONS * (' --' in str(error))}") from None
    if note := predictor.checks.unmeasured_note(question.level is not None):
        warnings.append(note)  # every answer has it, since each may go to another client
    return window, warnings


def _json_as_csv(body: bytes) -> bytes:
    """So that both go through one reader."""
    names, rows = _json_rows(parse_json(body))
    text = io.StringIO()
    text.write("sep=,\n")
    writer = csv.writer(text)
    writer.writerow(names)
    for row in rows:
        if not set(map(type, row)) <= _CELL_TYPES:
            name = next(
                n for n, cell in zip(names, row, strict=True) if type(cell) not in _CELL_TYPES
            )
            raise VipfastError(f"each cell must be a number, text or null; one of {name!r} is not")
        writer.writerow(row)
    try:
        return text.getvalue().encode()
    except UnicodeError:
        raise VipfastError("the JSON holds text that is not valid Unicode") from None


def _json_rows(table: Any) -> tuple[list[str], Any]:
    if isinstance(table, list) and table and all(isinstance(row, dict) for row in table):
        names = list(dict.fromkeys(name for row in table for name in row))
        check_shape(len(table), len(names), _SOURCE)
        return names, ([row.get(name) for name in names] for row in table)
    if isinstance(table, dict) and table and all(isinstance(c, list) for c in table.values()):
        if len(set(map(len, table.values()))) > 1:
            raise VipfastError("the columns are not all of one length")
        return list(table), zip(*table.values(), strict=True)
    raise VipfastError(
        'the JSON must be a list of rows, such as [{"time": "2024-03-01 08:05", "id": "a", '
        '"value": 7}], or an object with a list for each column'
    )


def table_answer(
    window: Window, forecast: Floats, warnings: list[str], question: Question, loaded: Loaded
) -> Answer:
    predictor = loaded.forecaster._predictor
    parts = predictor.with_bounds(window, forecast, question.level)
    if question.wants_csv:
        text = to_csv(flat_table(predictor.as_table(window, parts)))
        shown = [warning[:_LONGEST_WARNING] for warning in warnings[:_WARNINGS_IN_HEADER]]
        headers = {"vipfast-warnings": json.dumps(shown)} if warnings else {}
        return Answer([text.encode(errors="replace")], "text/csv", headers)
    return Answer.of_json(
        {
            "times": [time.isoformat() for time in window.future],
            "locations": loaded.model.ids,
            **{name: part[0].copy() for name, part in zip(PARTS, parts, strict=False)},
            "level": question.level,
            "warnings": warnings,
        }
    )
