"""What a request to /forecast asks, by its query and headers."""

from dataclasses import dataclass

from vipfast.baked.subset import Indices, find_locations, id_list
from vipfast.serve.inference_protocol import JSON_BYTES
from vipfast.serve.limits import Refusal
from vipfast.serve.served import Loaded
from vipfast.statistics.intervals import check_level, has_intervals

_TIME_BYTES = 26


@dataclass(frozen=True)
class Question:
    loaded: Loaded
    level: float | None
    locations: Indices | None  # None for all
    sends_json: bool
    wants_csv: bool

    @staticmethod
    def of(
        query: list[tuple[str, str]], content_type: str, accept: str, loaded: Loaded
    ) -> "Question":
        given = dict(query)
        if len(given) < len(query) or given.keys() - {"level", "locations"}:
            raise Refusal(
                400,
                "the only query parameters are level and locations, each at most once, as in "
                "/forecast?level=90&locations=a,b",
            )
        level = _level(given["level"]) if "level" in given else None
        if level and not has_intervals(loaded.model):
            raise Refusal(
                400, "this model holds no intervals; serve the .vip file that `fit` wrote"
            )
        listed = given.get("locations")
        locations = None if listed is None else find_locations(loaded.model, id_list(listed))
        kind = content_type.partition(";")[0].strip().lower()
        if kind not in ("text/csv", "application/json"):
            raise Refusal(
                415, "send the readings with a Content-Type of text/csv or application/json"
            )
        wants_csv = _quality("text/csv", accept) > _quality("application/json", accept)
        return Question(loaded, level, locations, kind == "application/json", wants_csv)

    @property
    def ids(self) -> list[str]:
        ids = self.loaded.model.ids
        return ids if self.locations is None else [ids[index] for index in self.locations]

    def answer_bytes(self) -> int:
        """About."""
        config = self.loaded.model.config
        share = 1 if self.locations is None else len(self.locations) / config.locations
        size = self.loaded.forecast_values * JSON_BYTES * (3 if self.level else 1)
        if self.level and self.wants_csv:
            size += self.loaded.forecast_values * _TIME_BYTES
            size += self.loaded.id_bytes * (config.horizon - 1)
        return int(share * (size + self.loaded.id_bytes))

    def work_bytes(self) -> int:
        """Intervals are made for every location, even if a few are asked for."""
        return self.answer_bytes() + bool(self.level) * self.loaded.forecast_values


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
