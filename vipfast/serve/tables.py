"""POST /forecast: recent readings by id in, and `predict`'s table out. This needs pandas."""

import json
from dataclasses import dataclass

from vipfast.baked.model import Floats
from vipfast.data.csv_output import flat_table, to_csv
from vipfast.data.feed import reading_posted
from vipfast.errors import collecting_warnings
from vipfast.forecast.clock_changes import Window
from vipfast.forecast.prediction import PARTS
from vipfast.serve.bodies import Answer, parse_json
from vipfast.serve.inference_protocol import JSON_BYTES
from vipfast.serve.limits import TABLE_CELLS, Refusal
from vipfast.serve.served import Loaded
from vipfast.statistics.intervals import check_level, has_intervals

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
    table = parse_json(body) if question.sends_json else bytes(body)
    with collecting_warnings() as warnings, reading_posted(table, model, TABLE_CELLS) as data:
        window = predictor.window(data)
    if note := predictor.checks.unmeasured_note(question.level is not None):
        warnings.append(note)  # every answer has it, since each may go to another client
    return window, warnings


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
