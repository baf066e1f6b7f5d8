"""An update: new counts and the sensors' season move the fitted model's usual week.

Each update starts again from the model as it was fitted, so errors do not build up over many.
"""

from dataclasses import dataclass, replace

import numpy as np

from vipfast.baked.calendar import DAY
from vipfast.baked.model import BakedModel
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError, warn
from vipfast.files import PathLike
from vipfast.forecast.estimation import Estimator
from vipfast.health.faults import warn_of_faults
from vipfast.host.sharing import fair_share
from vipfast.statistics.bounds import far_below_the_floor
from vipfast.statistics.holidays import holidays_of, resolve_holidays
from vipfast.updating.account import newly_counted, what_changed, worth_counting
from vipfast.updating.check import check
from vipfast.updating.counts import Counts
from vipfast.updating.learning import learned
from vipfast.updating.record import Record
from vipfast.updating.retraining import Retraining, has_doubled
from vipfast.updating.unmeasured import as_unmeasured


@dataclass(frozen=True)
class Update:
    model: BakedModel  # the old one itself, if nothing has changed
    account: dict[str, str | None]

    @property
    def has_trained(self) -> bool:
        """Whether it has written the checkpoint."""
        return bool(self.account.get("trained"))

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
    _require_a_fitted_model(old)
    record, trained = Record(old, data), None
    retraining = Retraining(record, device, checkpoint, progress)
    fitted = _with_dates(old.as_fitted(), record)
    if not fitted.training.statistics:
        fitted = retraining.with_statistics(fitted)

    def kept(reason: str) -> Update:
        warn(f"kept the old model: {reason}")
        model = old if old.training.statistics else fitted
        result = "kept the old model" + ", which can now estimate" * (model is not old)
        worth = worth_counting(model, record.times[-1])
        return Update(model, {"result": result, "because": reason, "count next": worth})

    if record.ends_early:
        return kept(
            f"it has learned rows until {old.training.validation_until}, and the data ends before. "
            "If those were misdated, update an earlier model"
        )
    if far_below_the_floor(fitted, record.at_sensors()):
        fitted = retraining.without_a_floor(fitted)
        trained = "on the survey again, since the sensors have disproved its floor of 0"
    counts = _counts(as_unmeasured(fitted, record.were_dead), record)
    warn_of_faults(counts.estimator.faults, old.ids, record.times)
    if has_doubled(counts, record):
        fitted, trained = retraining.on_the_counts(counts)
        counts = _counts(fitted, record)
    checked = check(counts, record.survey_rows)
    new = learned(counts, checked.share)
    first_new = max(record.known_rows, record.survey_rows)
    new_rows = first_new + np.flatnonzero(~np.isnan(counts.estimator.sound[first_new:]).all(1))
    is_needless = not (checked.share or len(counts.locations) or old.is_updated)
    if not trained and (
        new.fingerprint == old.fingerprint or (is_needless and new.config == old.config)
    ):
        until = old.training.validation_until
        return kept(str(checked) if len(new_rows) else f"the data has nothing new since {until}")
    days = len(np.unique(counts.estimator.seconds[new_rows] // DAY))
    season = f"from {days} new days" if checked.share else "no change of season"
    account = {
        "result": "a new model",
        "learned": f"{season}, and new counts at {newly_counted(old, new)} other locations",
        "changed": what_changed(old, new),
        "checked": str(checked),
        "trained": trained,
        "count next": worth_counting(new, record.times[-1]),
    }
    return Update(new, account)


def _require_a_fitted_model(model: BakedModel) -> None:
    training = model.training
    if not model.has_weights:
        raise VipfastError("an ONNX file cannot be updated; update the .vip file, and export that")
    if training.whole_locations:
        raise VipfastError("a subset cannot be updated; update the whole model, and cut it again")
    if not (training.preset and training.settings and training.validation_until):
        raise VipfastError("this model was not fitted to a survey, so it cannot be updated")


def _with_dates(model: BakedModel, record: Record) -> BakedModel:
    """Return the model with its survey's end, and with its region's holidays looked up anew."""
    config, training = model.config, model.training
    ended = training.survey_until or record.times[record.survey_rows - 1].isoformat()
    training = replace(training, survey_until=ended)
    if training.holiday_region:
        found = resolve_holidays(holidays_of(model), record.data)
        config = replace(config, holidays=found.days, worked_days=found.worked_days or None)
        training = replace(training, holiday_years=found.years)
    return replace(model, config=config, training=training)


def _counts(fitted: BakedModel, record: Record) -> Counts:
    """Return the record's sound counts, with the model freed of a ceiling that they pass."""
    estimator = Estimator(fitted, record.since_the_survey())
    if not fitted.training.bounds_given and (estimator.readings > fitted.config.bounds[1]).any():
        fitted = replace(fitted, config=replace(fitted.config, highest=None))
        estimator = Estimator(fitted, estimator.data, estimator.faults)
    return Counts(estimator)
