"""An update: estimate what every location has read since the survey, and fit again on that."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from vipfast.baked.calendar import DAY
from vipfast.baked.model import BakedModel
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError, warn
from vipfast.files import PathLike
from vipfast.health.faults import warn_of_faults
from vipfast.host.sharing import fair_share
from vipfast.selection.request import make_request
from vipfast.statistics.holidays import holidays_of
from vipfast.statistics.model_fit import BOTH_LEVELS, ModelFitter
from vipfast.statistics.profile import Profile
from vipfast.statistics.survey import Survey
from vipfast.statistics.windows import Split, split_rows
from vipfast.training.checkpoint import Checkpoint
from vipfast.training.fitting import FitArguments, Job, survey_of, train
from vipfast.training.schedule import batch_size
from vipfast.training.settings import Settings, preset_settings, resolve_settings
from vipfast.updating.account import Check, what_changed, worth_counting
from vipfast.updating.record import Record

_CHECKED_SHARE, _MOST_CHECKED = 1 / 3, 14 * DAY  # of the new rows
_SHORTEST_CHECK = DAY // 2
_STEP_SHARE = 0.5  # of the first fit's steps; the guide leaves an update less to learn


@dataclass(frozen=True)
class Update:
    model: BakedModel  # the old one itself, if nothing has changed
    account: dict[str, str | None]
    has_trained: bool = True  # and so has written the checkpoint

    def __str__(self) -> str:
        return "\n".join(f"{label:12}{text}" for label, text in self.account.items() if text)


@fair_share()
def update_model(
    old: BakedModel,
    data: Readings,
    device: str = "cpu",
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Update:
    arguments, settings = _inherited(old, device)
    # A survey that the fit took as it was is taken so again.
    screening = replace(settings, check_health=settings.check_health and old.checks_health)
    record, config = Record(old, data, screening.check_health), old.config
    rows = split_rows(record.survey_rows, (0.8, 0.2, 0), config.history, config.horizon)
    survey = survey_of(record.survey, rows, arguments, screening).with_validation_rows()
    completed, estimated, estimator = record.completed(_with_statistics(old, survey), survey)
    warn_of_faults(estimator.faults, old.ids, record.times)
    account: dict[str, str | None] = {}

    def kept(reason: str, has_trained: bool = False) -> Update:
        warn(f"kept the old model: {reason}")
        model = old if old.training.statistics else _with_statistics(old, survey, own_profile=True)
        gained = "" if model is old else ", which can now estimate"
        worth = worth_counting(model, record.times[-1])
        return Update(
            model,
            account | {"result": f"kept the old model{gained}", "count next": worth},
            has_trained,
        )

    if record.ends_early:
        return kept(
            f"it has learned rows until {old.training.validation_until}, and the data ends before. "
            "If those were misdated, update an earlier model"
        )
    read = np.flatnonzero(~np.isnan(estimator.sound[record.known_rows :]).all(1))
    checked = min(
        int(_CHECKED_SHARE * len(read)),
        max(_MOST_CHECKED // config.step_seconds, 4 * config.horizon),
    )
    if checked < max(2 * config.horizon, _SHORTEST_CHECK / config.step_seconds):
        return kept(
            f"the data has {len(read)} rows of sound sensor readings after "
            f"{old.training.validation_until}, which are too few to learn from and to check on"
        )
    start, stop = (record.times[record.known_rows + row] for row in (read[-checked], read[-1]))
    split = Split(int((completed.times < start).sum()), int((completed.times <= stop).sum()))
    request = make_request(completed, config.sensors, "vip", old.sensor_ids, [])
    brief = replace(_shortened(settings, survey), check_health=old.checks_health)
    job = Job(completed, split, request, arguments, brief, estimated=estimated)
    saved = Checkpoint(checkpoint, True, arguments.preset, settings, True) if checkpoint else None
    fitted = train(job, saved, progress)
    fed = estimator.sound[record.times.isin(completed.times)]
    check = Check.of(old, fitted.before_refit, fitted.survey, fed)
    account["checked"] = str(check)
    if not check.shows_gain:
        return kept(str(check), has_trained=True)
    new, was = fitted.model, old.training
    training = replace(
        new.training, split=was.split, select=was.select, settings=vars(settings).copy()
    )
    began = was.survey_from or training.survey_from
    training = replace(training, survey_from=began, survey_until=was.surveyed_until)
    new = replace(new, reading=old.reading, training=training)
    days = len(np.unique(estimator.seconds[record.known_rows + read] // DAY))
    later = completed.times > record.times[max(record.known_rows - 1, 0)]
    is_counted = (~estimated[later] & ~np.isnan(completed.values[later])).any(0)
    # Only a new count settles which of two levels has lasted.
    doubts, errors = (
        BOTH_LEVELS * survey.level_doubts * ~is_counted,
        new.arrays["statistics_level_error"],
    )
    np.maximum(errors, doubts, out=errors)
    is_counted[old.arrays["sensors"]] = False
    account = {
        "result": "a new model",
        "learned": f"from {days} new days, and new counts at {is_counted.sum()} other locations",
        "changed": what_changed(old, new),
        **account,
        "count next": worth_counting(new, record.times[-1]),
    }
    return Update(new, account)


def _inherited(model: BakedModel, device: str) -> tuple[FitArguments, Settings]:
    """A setting that an older model did not have takes today's default."""
    training, config = model.training, model.config
    if not model.has_weights:
        raise VipfastError("an ONNX file cannot be updated; update the .vip file, and export that")
    if training.whole_locations:
        raise VipfastError("a subset cannot be updated; update the whole model, and cut it again")
    if not (training.preset and training.settings and training.validation_until):
        raise VipfastError("this model was not fitted to a survey, so it cannot be updated")
    known = {field.name for field in fields(Settings)} & training.settings.keys()
    given = {name: training.settings[name] for name in known}
    settings = resolve_settings(preset_settings(training.preset, config.history), given)
    arguments = FitArguments(
        preset=training.preset,
        seed=training.seed or 0,
        history=config.history,
        horizon=config.horizon,
        device=device,
        settings=given,
        holidays=holidays_of(model),
        bounds=(config.lowest, config.highest) if training.bounds_given else None,
        # The rows and the sensors are settled.
        split=(),
        keep=[],
        exclude=[],
        min_distance=None,
        regions=None,
    )
    return arguments, settings


def _shortened(settings: Settings, survey: Survey) -> Settings:
    """So that an update's training does not grow with the record."""
    windows = len(survey.all_windows)
    epochs = max(settings.pretrain_epochs, settings.final_epochs, settings.round_epochs)
    steps = epochs * windows / batch_size(survey.locations, windows, settings)
    steps = min(steps, settings.most_steps or math.inf)
    return replace(settings, most_steps=max(math.ceil(_STEP_SHARE * steps), 1))


def _with_statistics(model: BakedModel, survey: Survey, own_profile: bool = False) -> BakedModel:
    """With the survey's statistical model. Unless that is fitted around the model's `own_profile`,
    the result can only estimate."""
    if own_profile:
        stored = (model.arrays[f"profile_{field.name}"] for field in fields(Profile))
        survey = survey.around(Profile(*stored))
    fitter = ModelFitter(survey, model.arrays["sensors"])
    statistics = fitter.model(fitter.responses())
    if not own_profile:  # a holiday must take the same day of this profile as it did in the survey
        calendar = survey.calendar
        config = replace(model.config, holidays=calendar.holidays, weekend=calendar.weekend)
        config = replace(config, worked_days=calendar.worked_days)
        model = replace(model, config=config)
    arrays = model.arrays | survey.profile.arrays() | statistics.arrays()
    return replace(
        model, arrays=arrays, training=replace(model.training, statistics=statistics.record)
    )
