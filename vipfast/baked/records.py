"""What a model remembers of how it was fitted."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class StageRecord:
    """An epoch or a pruning round, with the sensors and attention columns that it left."""

    phase: str
    sensors: int
    columns: int
    jaccard_distance: float | None = None  # between the selections of a round's steps
    validation_mae: float | None = None  # None in the refit, which trains on those rows
    shifted_mae: float | None = None  # the same at other levels, as formats 2 and 3 recorded it


@dataclass(frozen=True)
class SurveyRecord:
    """What `predict` warns by. `least`, `most` and `flat` have an entry for each sensor."""

    weekdays: list[int]  # those surveyed, from Monday as 0
    unmeasured: list[int]  # locations
    least: list[float | None]
    most: list[float | None]
    flat: list[float | None]  # the share of its windows that held one value all through
    unsurveyed_hours: list[int] = field(default_factory=list)  # of the day
    full: list[int] = field(default_factory=list)  # sensors that often rested at their `most`
    counted_since: list[int] = field(default_factory=list)  # `unmeasured` until an update
    late: list[int] = field(default_factory=list)  # locations whose test rows were learned too


@dataclass(frozen=True)
class StatisticsRecord:
    """The single numbers of `vipfast.statistics.network_model`."""

    by_ratio: bool
    usual_departure: float
    slow_steps: float
    network_error: float
    persistence: float
    drift: float


@dataclass(frozen=True)
class TrainingRecord:
    """No backend reads it."""

    preset: str | None = None
    seed: int | None = None
    split: tuple[float, ...] | None = None
    select: str | None = None  # the method that chose the sensors, or "given"
    settings: dict[str, bool | float | str] | None = None
    random_weights: bool | None = None
    deviation: float | None = None  # of the training rows
    never_negative: bool = False  # by its bounds, or else by the survey
    bounds_given: bool | None = None
    holiday_region: str | None = None  # unless the dates were listed
    holiday_years: tuple[int, int] | None = None  # the first and the last that are baked in
    train_until: str | None = None
    validation_until: str | None = None  # or the last row that an update has learned
    survey_from: str | None = None
    survey_until: str | None = None  # with its test rows
    tried_until: str | None = None  # the end of the counts that an update last trained on
    survey: SurveyRecord | None = None
    stages: list[StageRecord] = field(default_factory=list)
    best_epoch: int | None = None  # of final training, from 1; 0 if there was none
    statistics: StatisticsRecord | None = None
    whole_locations: int | None = None  # of the model that a subset was cut from

    @property
    def surveyed_until(self) -> str | None:
        return self.survey_until or self.validation_until

    def stages_of(self, phase: str) -> list[StageRecord]:
        return [stage for stage in self.stages if stage.phase == phase]

    @property
    def validation_mae(self) -> float | None:
        """Of the chosen epoch, before any refit. None for a model that was never trained."""
        if self.best_epoch:
            return self.stages_of("final")[self.best_epoch - 1].validation_mae
        return self.stages[-1].validation_mae if self.stages else None
