"""A whole fit: check the request, train with checkpoints, bake."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch

from vipfast.baked.checks import MOST_STEPS
from vipfast.baked.model import BakedModel
from vipfast.baked.records import TrainingRecord
from vipfast.data.readings import Readings, require_readings
from vipfast.errors import VipfastError
from vipfast.files import PathLike
from vipfast.host.sharing import fair_share
from vipfast.selection.budget import sensor_count
from vipfast.selection.request import Request, make_request
from vipfast.selection.rules import Rules, make_rules
from vipfast.selection.selector import Selector
from vipfast.statistics.bounds import checked_bounds
from vipfast.statistics.calibration import calibrate
from vipfast.statistics.holidays import resolve_holidays
from vipfast.statistics.late_counts import with_late_counts
from vipfast.statistics.profile import ProfileFitter
from vipfast.statistics.survey import Known, Survey
from vipfast.statistics.survey_record import survey_record
from vipfast.statistics.survey_warnings import warn_if_only_sensors_go_on, warn_of_survey
from vipfast.statistics.windows import Split, split_rows
from vipfast.training.bake import bake
from vipfast.training.checkpoint import Checkpoint
from vipfast.training.guide import Guide
from vipfast.training.progress import Progress
from vipfast.training.ranks import join_ranks
from vipfast.training.settings import Settings, preset_settings, resolve_settings
from vipfast.training.trainer import Trainer


@dataclass(frozen=True)
class FitArguments:
    """The arguments that `fit` and `plan` share."""

    preset: str
    seed: int
    split: Sequence[float]
    history: int
    horizon: int
    keep: Sequence[str]
    exclude: Sequence[str]
    device: str
    settings: Mapping[str, Any]
    min_distance: float | None
    regions: Any
    holidays: Any = None
    bounds: Any = None

    @staticmethod
    def among(keywords: Mapping[str, Any]) -> "FitArguments":
        own = {field.name: keywords[field.name] for field in fields(FitArguments)}
        own["settings"] = dict(own["settings"] or {})
        if not keywords["check_health"]:
            own["settings"]["check_health"] = False
        return FitArguments(**own)

    @property
    def defaults(self) -> Settings:
        return preset_settings(self.preset, self.history)

    def checked(self, data: Readings) -> tuple["FitArguments", Settings, Split]:
        require_readings(data)
        arguments = replace(
            self,
            seed=_whole("seed", self.seed, 0, 2**63 - 1),
            history=_whole("history", self.history, 1, MOST_STEPS),
            horizon=_whole("horizon", self.horizon, 1, MOST_STEPS),
            keep=_id_list(self.keep),
            exclude=_id_list(self.exclude),
            bounds=checked_bounds(self.bounds),
        )
        rows = split_rows(len(data.values), self.split, arguments.history, arguments.horizon)
        return arguments, resolve_settings(arguments.defaults, self.settings), rows


@dataclass(frozen=True)
class Job:
    """A request that has been checked."""

    data: Readings
    rows: Split
    request: Request
    arguments: FitArguments
    settings: Settings
    rules: Rules | None = None


class Fitted(NamedTuple):
    model: BakedModel
    before_refit: BakedModel
    survey: Survey


@fair_share()
def fit_model(
    data: Readings,
    sensors: int | str | Sequence[str],
    select: str,
    arguments: FitArguments,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: bool = False,
) -> BakedModel:
    arguments, settings, rows = arguments.checked(data)
    keep = arguments.keep
    if isinstance(sensors, Iterable) and not isinstance(sensors, str):
        named = set(map(str, sensors))
        sensors, keep = len(named), [*named, *keep]
    budget = sensor_count(sensors, len(data.ids))
    request = make_request(data, budget, select, keep, arguments.exclude)
    rules = make_rules(data, arguments.min_distance, arguments.regions)
    if resume and checkpoint is None:
        raise VipfastError("resume needs the path of a checkpoint")
    saved = None
    if checkpoint is not None:
        saved = Checkpoint(checkpoint, resume, arguments.preset, arguments.defaults)
        settings = resolve_settings(saved.defaults, arguments.settings)
    return train(Job(data, rows, request, arguments, settings, rules), saved, progress).model


def train(job: Job, saved: Checkpoint | None, progress: bool) -> Fitted:
    data, rows, rules = job.data, job.rows, job.rules
    arguments, settings = job.arguments, job.settings
    guides = saved.statistics[1] if saved else Guide
    with join_ranks(arguments.device) as ranks, _own_torch_state(ranks.device):
        survey = survey_of(data, rows, arguments, settings, saved)
        warn_of_survey(survey, data, settings.refresh_profile)
        recipe = {
            "data": survey.digest,
            "rules": rules and rules.digest(),
            **survey.known_of_rows(),
        }
        for name in ("preset", "seed", "history", "horizon"):
            recipe[name] = getattr(arguments, name)
        recipe |= asdict(job.request) | asdict(rows) | asdict(settings)
        if saved and not saved.suits(recipe):  # the survey was made by the old one's rules
            survey, guides = survey_of(data, rows, arguments, settings), Guide
        elif saved:
            survey = saved.as_begun(survey)
        selector = Selector(data, survey, job.request, settings.shift_rate > 0, rules)
        selector.make_room(selector.budget)
        trainer = Trainer(selector, settings, arguments.seed, ranks, guides)
        _run(trainer, recipe, saved, progress and ranks.rank == 0)
        validated, result, guide = trainer.validated(), trainer.result(), trainer.final_guide
    warn_if_only_sensors_go_on(survey, guide.sensors, data.times)
    statistics = with_late_counts(guide.fitter.model(guide.responses), survey, guide.sensors)
    last_read = np.flatnonzero(~np.isnan(np.fmax.reduce(data.values, axis=1)))[-1]
    record = TrainingRecord(
        preset=arguments.preset,
        seed=arguments.seed,
        split=tuple(map(float, arguments.split)) or None,
        select=trainer.chosen_by,
        settings=asdict(settings),
        deviation=survey.deviation,
        never_negative=survey.never_negative,
        bounds_given=survey.known.bounds is not None,
        holiday_region=survey.known.holidays.region,
        holiday_years=survey.known.holidays.years,
        train_until=data.times[rows.train_end - 1].isoformat(),
        validation_until=data.times[rows.validation_end - 1].isoformat(),
        survey_from=data.times[np.isfinite(survey.readings).any(1).argmax()].isoformat(),
        survey_until=data.times[max(last_read, rows.validation_end - 1)].isoformat(),
        survey=survey_record(survey, guide.sensors),
        stages=trainer.log[: len(trainer.stages)],
        best_epoch=trainer.best_epoch(),
        statistics=statistics.record,
    )
    model = bake(result, data, record)
    # Once a model has seen the validation rows, they no longer show its errors.
    before_refit = bake(validated, data, record) if trainer.refits else model
    model.arrays.update(statistics.arrays() | calibrate(before_refit, survey, statistics))
    model, before_refit = (
        replace(x, checks_health=settings.check_health) for x in (model, before_refit)
    )
    return Fitted(model, before_refit, survey)


def survey_of(
    data: Readings,
    rows: Split,
    arguments: FitArguments,
    settings: Settings,
    saved: Checkpoint | None = None,
) -> Survey:
    sizes = arguments.history, arguments.horizon, settings.profile_rank
    profiles = saved.statistics[0] if saved else ProfileFitter
    is_former = saved is not None and saved.is_former
    holidays = resolve_holidays(arguments.holidays, data, is_settled=is_former)
    known = Known(holidays, arguments.bounds, is_former)
    return Survey(data, rows, *sizes, settings, known, profiles)


@contextmanager
def _own_torch_state(device: torch.device) -> Iterator[None]:
    """The caller's random state, default device and gradient mode are neither used nor changed."""
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus), on_cpu, torch.enable_grad():
        yield


def _run(
    trainer: Trainer, recipe: dict[str, Any], saved: Checkpoint | None, progress: bool
) -> None:
    ranks = trainer.ranks
    if saved:
        saved.restore(trainer)
        done = len(trainer.log)
        differs = ranks.agree(torch.tensor(done)) != done
        if ranks.total(differs.long()):
            raise VipfastError(
                f"the ranks found different checkpoints; put {saved.path} where all can read it"
            )
    meter = Progress(trainer, progress)
    with closing(meter.bar):
        for _ in trainer.run(meter.step):
            meter.stage_finished()
            if saved and ranks.rank == 0:
                saved.save(trainer, recipe)


def _id_list(ids: Sequence[str]) -> list[str]:
    """A lone id is one id, and not its letters."""
    return [ids] if isinstance(ids, str) else list(map(str, ids))


def _whole(name: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise VipfastError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)
