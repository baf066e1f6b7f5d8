"""What an update says of the model that it made."""

import numpy as np
import pandas as pd

from vipfast.baked.calendar import DAY
from vipfast.baked.model import BakedModel
from vipfast.errors import some
from vipfast.statistics.network_model import NetworkModel

_NAMED = 5


def newly_counted(old: BakedModel, new: BakedModel) -> int:
    """Return the number of locations whose counts were added to or corrected."""
    before, now = old.arrays.get("recounted_checksum", 0), new.arrays["recounted_checksum"]
    return int(((now != before) & (now != 0)).sum())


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
    moves[np.abs(moves) < 1e-4 * new.deviation] = 0  # rounding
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
