"""Training a model again in an update, on real readings alone."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.ndimage import binary_closing, binary_dilation

from vipfast.baked.calendar import DAY
from vipfast.baked.model import BakedModel, Floats
from vipfast.data.readings import Readings
from vipfast.files import PathLike
from vipfast.selection.request import make_request
from vipfast.statistics.bounds import Bounds
from vipfast.statistics.calibration import calibrate
from vipfast.statistics.holidays import holidays_of
from vipfast.statistics.model_fit import ModelFitter
from vipfast.statistics.profile import Profile
from vipfast.statistics.pulse import smoothed
from vipfast.statistics.survey import LONGEST_STEP_OVER, Survey
from vipfast.statistics.windows import rows_until, split_rows, spread_out
from vipfast.training.checkpoint import Checkpoint
from vipfast.training.fitting import FitArguments, Fitted, Job, survey_of, train
from vipfast.training.settings import Settings, preset_settings, resolve_settings
from vipfast.updating.check import SHARES, forecast, most_windows
from vipfast.updating.counts import Counts, Indices
from vipfast.updating.learning import moved
from vipfast.updating.record import Record
from vipfast.updating.season import SensorRecord

_SPLIT = (0.8, 0.2, 0)
_NEARLY = 0.9  # so that a second survey as long as the first counts, though it has more gaps
_CLEAR_GAIN = 0.02
_SEASON = 7 * DAY  # the deviation of the Gaussian that parts it from the weather
_DEEPEST_SEASON = -2.0  # a departure, to a sixteenth; what a closure leaves is mostly noise
# What the new model takes from the old one's record.
_INHERITED = (
    *("split", "select", "settings", "bounds_given"),
    *("train_until", "validation_until", "survey_from", "survey_until"),
)


def has_doubled(counts: Counts, record: Record) -> bool:
    """Return whether the locations without a sensor have had as many readings since the last
    training as before it. Fewer, or the sensors' readings alone, do not pay for new weights."""
    tried_until, by_row = counts.estimator.model.training.tried_until, counts.trainable()
    tried = max(rows_until(record.times, tried_until), record.survey_rows)
    surveyed = np.delete((~np.isnan(record.survey.values)).sum(0), record.model.arrays["sensors"])
    before = surveyed.sum() + by_row[record.survey_rows : tried].sum()
    return bool(by_row[tried:].sum() > _NEARLY * before)


@dataclass(frozen=True)
class Retraining:
    """Trains with the options of a fitted model, and on its sensors."""

    record: Record
    device: str
    checkpoint: PathLike | None
    progress: bool

    def without_a_floor(self, fitted: BakedModel) -> BakedModel:
        """Return a model of the same survey, for signed readings."""
        bounds = None, fitted.config.highest
        return _in_place_of(fitted, self._train(fitted, self.record.survey, bounds).model)

    def on_the_counts(self, counts: Counts) -> tuple[BakedModel, str]:
        """Return the better of the fitted model and one that is trained on the counts too, and how
        they compared."""
        fitted = counts.estimator.model
        table, rows = _rebased(counts, self.record)
        result = self._train(fitted, table, (fitted.config.lowest, fitted.config.highest))
        survey, sensors, cut = result.survey, fitted.arrays["sensors"], result.survey.train_end
        sound = survey.readings[:, sensors]
        season = SensorRecord(fitted, survey.seconds, sound, sound).season(cut)
        shapes = counts.learned(counts.locations, rows[cut]).changes
        shapes = replace(shapes, level=0 * shapes.level).among(survey.locations, counts.locations)
        before = min(_error(moved(fitted, season, x, shapes), survey) for x in SHARES)
        change = _error(result.before_refit, survey) / (before + 1e-30) - 1
        is_better = change < -_CLEAR_GAIN
        model = _at_the_survey_s_levels(fitted, result.model) if is_better else fitted
        training = replace(model.training, tried_until=self.record.times[-1].isoformat())
        verdict = "the model has them" if is_better else "the old ones stay"
        account = f"new weights changed the MAE at the latest counts by {change:+.1%}, so {verdict}"
        return replace(model, training=training), account

    def with_statistics(self, fitted: BakedModel) -> BakedModel:
        """Return a model of format 1 or 2 with today's statistics, around its own profile."""
        arguments, settings = self._options(fitted, None)
        rows = split_rows(self.record.survey_rows, _SPLIT, arguments.history, arguments.horizon)
        profile = Profile(*(fitted.arrays[f"profile_{field.name}"] for field in fields(Profile)))
        survey = survey_of(self.record.survey, rows, arguments, settings)
        survey = survey.with_validation_rows(profile)
        fitter = ModelFitter(survey, fitted.arrays["sensors"])
        statistics = fitter.model(fitter.responses())
        arrays = {name: x for name, x in fitted.arrays.items() if not name.startswith("interval_")}
        arrays |= statistics.arrays() | calibrate(fitted, survey, statistics)
        training = replace(fitted.training, statistics=statistics.record)
        return replace(fitted, arrays=arrays, training=training)

    def _train(self, fitted: BakedModel, data: Readings, bounds: Bounds) -> Fitted:
        arguments, settings = self._options(fitted, bounds)
        rows = split_rows(len(data.values), _SPLIT, arguments.history, arguments.horizon)
        request = make_request(data, fitted.config.sensors, "vip", fitted.sensor_ids, [])
        saved = None
        if self.checkpoint:
            saved = Checkpoint(self.checkpoint, True, arguments.preset, settings, is_update=True)
        return train(Job(data, rows, request, arguments, settings), saved, self.progress)

    def _options(self, fitted: BakedModel, bounds: Bounds | None) -> tuple[FitArguments, Settings]:
        """A setting that an older model did not have takes today's default."""
        training, config = fitted.training, fitted.config
        assert training.preset
        known = {field.name for field in fields(Settings)}
        given = {name: x for name, x in (training.settings or {}).items() if name in known}
        settings = resolve_settings(preset_settings(training.preset, config.history), given)
        arguments = FitArguments(
            preset=training.preset,
            seed=training.seed or 0,
            history=config.history,
            horizon=config.horizon,
            device=self.device,
            settings=given,
            holidays=holidays_of(fitted),
            bounds=bounds,
            # The rows and the sensors are settled.
            split=(),
            keep=[],
            exclude=[],
            min_distance=None,
            regions=None,
        )
        return arguments, replace(settings, check_health=self.record.checks_survey)


def _rebased(counts: Counts, record: Record) -> tuple[Readings, Indices]:
    """Return the survey and the windows with counts, and their rows in the record.

    Later readings are brought to the survey's levels. So the new weights learn shapes and links,
    and levels go on being moved by updates.
    """
    estimator, config = counts.estimator, counts.estimator.model.config
    pulse, statistics, surveyed = estimator.pulse, estimator.statistics, record.survey_rows
    is_later = np.arange(len(record.times)) >= surveyed
    window = np.ones(2 * (config.history + config.horizon) - 1)
    is_kept = ~is_later | binary_dilation(counts.trainable() > 0, window)
    # No window may span a gap, and a fit sees only the longer ones.
    is_kept |= binary_closing(is_kept, np.ones(2 * LONGEST_STEP_OVER // config.step_seconds + 1))
    later, span = is_kept & is_later, _SEASON / config.step_seconds

    def seasonal(values: Floats, weights: Floats) -> Floats:
        """Return the values' running mean over some weeks, in the later rows that are kept."""
        sums, totals = (
            smoothed(x * is_later[:, None], span)[later] for x in (values * weights, weights)
        )
        return np.asarray(sums / totals.clip(min=1e-6 * totals.max(initial=0) + 1e-30))

    values = np.full((is_kept.sum(), config.locations), np.nan, np.float32)
    values[:surveyed] = record.survey.values
    network, own = (seasonal(x, pulse.evidence[:, None]) for x in (pulse.network, pulse.own))
    sensors, scale = estimator.model.arrays["sensors"], statistics.scale
    least = _DEEPEST_SEASON if scale.by_ratio else -np.inf
    season = (network.sum(1, keepdims=True) + own).clip(min=least)
    values[surveyed:, sensors] = scale.at(sensors).usual(season, estimator.sound[later])
    for block in estimator.blocks(counts.locations):
        part, readings, expected = (
            scale.at(block),
            counts.readings(block),
            estimator.expected(block),
        )
        # Its own change of level, by the ratio of sums or else the mean difference.
        base = ~np.isnan(readings) * (expected if scale.by_ratio else part.floor)
        level = seasonal(np.nan_to_num(readings - expected) / base.clip(min=1e-12), base)
        season = statistics.departures(network, own, block).clip(min=least)
        rebased = part.usual(scale.root(level).clip(min=least), readings[later])
        values[surveyed:, block] = part.usual(season, rebased)
    values[surveyed:] = values[surveyed:].clip(*config.bounds)
    return record.readings(values, is_kept), np.flatnonzero(is_kept)


def _at_the_survey_s_levels(old: BakedModel, new: BakedModel) -> BakedModel:
    """Return the new model in the old one's place, and no surer of any level than that was."""
    new, names = _in_place_of(old, new), ("statistics_level_error", "statistics_counted_until")
    survey = new.training.survey
    if survey and old.training.survey:
        survey = replace(survey, unmeasured=old.training.survey.unmeasured)
    arrays = new.arrays | {name: old.arrays[name] for name in names}
    return replace(new, arrays=arrays, training=replace(new.training, survey=survey))


def _error(model: BakedModel, survey: Survey) -> float:
    """Return the MAE on the survey's validation rows."""
    ends = spread_out(survey.validation_windows, survey.seconds, most_windows(model.config))
    inputs, ahead = np.split(survey.rows_of(ends), [survey.history], axis=1)
    got = forecast(model, survey.read(inputs, model.arrays["sensors"]), survey.seconds[ends])
    return float(np.nanmean(np.abs(got - survey.readings[ahead])))


def _in_place_of(old: BakedModel, new: BakedModel) -> BakedModel:
    """Return the new model with what the old one recorded of its survey and its options."""
    was = old.training
    training = replace(new.training, **{name: getattr(was, name) for name in _INHERITED})
    return replace(new, reading=old.reading, training=training, checks_health=old.checks_health)
