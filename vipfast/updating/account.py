"""How an update is checked, and what it says of itself."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vipfast.backends import open_backend
from vipfast.backends.base import Options
from vipfast.baked.calendar import DAY
from vipfast.baked.model import BakedModel, Floats
from vipfast.errors import some
from vipfast.host.cores import thread_count
from vipfast.statistics.network_model import NetworkModel
from vipfast.statistics.survey import Survey
from vipfast.statistics.windows import spread_out

_MOST_ERRORS, _MOST_WINDOWS, _FEWEST_WINDOWS = 1 << 23, 1024, 16
_TOLERATED = 1.05  # at the real readings, which may be those of a few sensors for a few days
_NAMED = 5


@dataclass(frozen=True)
class Check:
    """Each pair is the MAE of the old model and of the new, on rows that neither has seen."""

    days: float
    overall: tuple[float, float]
    at_readings: tuple[float, float]

    @staticmethod
    def of(old: BakedModel, new: BakedModel, survey: Survey, fed: Floats) -> "Check":
        """`fed` are the sensors' sound readings in the survey's rows, without any estimate."""
        most = _MOST_ERRORS // (survey.horizon * survey.locations)
        most = min(max(most, _FEWEST_WINDOWS), _MOST_WINDOWS)
        ends = spread_out(survey.validation_windows, survey.seconds, most)
        inputs, ahead = np.split(survey.rows_of(ends), [survey.history], axis=1)
        values = np.ascontiguousarray(fed[inputs])
        assert survey.estimated is not None
        labels, is_real = survey.readings[ahead], ~survey.estimated[ahead]

        def errors(model: BakedModel) -> tuple[float, float]:
            backend = open_backend("auto", model, Options(thread_count(None), "cpu"))
            missed = np.abs(backend.run(values, survey.seconds[ends]) - labels)
            return float(np.nanmean(missed)), float(np.nanmean(missed[is_real]))

        days = (len(survey.readings) - survey.train_end) * survey.step_seconds / DAY
        return Check(days, *zip(errors(old), errors(new), strict=True))

    @property
    def shows_gain(self) -> bool:
        (old, new), (old_real, new_real) = self.overall, self.at_readings
        return new < old and new_real <= _TOLERATED * old_real

    def __str__(self) -> str:
        return (
            f"on the last {self.days:.3g} days, which neither model had seen, the MAE went from "
            "{:.4g} to {:.4g} at real readings, and from {:.4g} to {:.4g} with the other "
            "locations' estimates".format(*self.at_readings, *self.overall)
        )


def what_changed(old: BakedModel, new: BakedModel) -> str:
    """Each location's usual week, against the old model's."""
    statistics = NetworkModel.of(new)
    before, now = (
        model.arrays["profile_level"]
        + model.arrays["profile_spread"]
        * (model.arrays["profile_weights"] @ model.arrays["profile_basis"].mean(0))
        for model in (old, new)
    )
    moves, form = now - before, "{:+.3g}"
    if statistics.scale.by_ratio:
        moves, form = moves / np.maximum(before, statistics.scale.floor), "{:+.0%}"
    typical = np.median(moves)
    furthest = np.argsort(-np.abs(moves - typical), kind="stable")[:3]
    named = ", ".join(f"{new.ids[index]!r} {form.format(moves[index])}" for index in furthest)
    return f"the usual level moved by {form.format(typical)}, and least like that at {named}"


def worth_counting(model: BakedModel, now: pd.Timestamp) -> str | None:
    """Where the level is least sure, in the readings' own units."""
    statistics = NetworkModel.of(model)
    errors = statistics.uncertainty
    doubt = np.sqrt(errors.level_variance(now.timestamp() / DAY) + errors.day_error**2)
    doubt *= statistics.scale.unit(model.arrays["profile_level"])
    order = np.argsort(-doubt, kind="stable")
    order = order[~np.isin(order, model.arrays["sensors"])][:_NAMED]
    return some([model.ids[index] for index in order]) or None
