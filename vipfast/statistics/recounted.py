"""What an update has learned from new counts: each location's level, and its day's shape."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import BakedModel, Floats
from vipfast.baked.scale import Scale
from vipfast.baked.schema import HOURS_BY_KIND, Arrays
from vipfast.statistics.network_model import NetworkModel

LATEST_DAYS = 7  # of a location's counts, which decide its level
_WEATHER = 2.0  # deviations of the network's departure, which are no other season yet
_UNLIKE_SEASON = 0.4  # the deviation of a location's own response to another season or a closure


def season_mismatch(statistics: NetworkModel, departures: Floats, other: Any) -> Floats:
    """Return the variance by which a level at these departures of the network differs from the
    same location's level at an `other`."""
    apart = np.abs(departures - other) - _WEATHER * statistics.uncertainty.network_error
    return np.asarray((_UNLIKE_SEASON * apart.clip(min=0)) ** 2)


@dataclass(frozen=True)
class Recounted:
    """Changes from the fitted model. They hold while the network's departure is near `season`."""

    level: Floats  # (n,) as a share of the readings themselves, unless those are signed
    shape: Floats  # (n, hours by kind)
    season: Floats  # (1,)

    def among(self, count: int, positions: Any) -> "Recounted":
        """Return these changes at some positions among so many locations, and none elsewhere."""
        level, shape = np.zeros(count, np.float32), np.zeros((count, HOURS_BY_KIND), np.float32)
        level[positions], shape[positions] = self.level, self.shape
        return Recounted(level, shape, self.season)

    def applied(
        self, scale: Scale, usual: Floats, hours: NDArray[np.int64], locations: Any, share: Any = 1
    ) -> Floats:
        """Return the (rows, locations) `usual` readings after a `share` of the changes."""
        scale = scale.at(locations)
        shaped = scale.moved(usual, share * self.shape[locations].T[hours])
        return at_level(scale, shaped, share * self.level[locations])

    def arrays(self) -> Arrays:
        """As a baked model names them."""
        return {f"recounted_{name}": array for name, array in vars(self).items()}

    @staticmethod
    def of(model: BakedModel) -> "Recounted":
        return Recounted(*(model.arrays[f"recounted_{x}"] for x in ("level", "shape", "season")))


def at_level(scale: Scale, readings: Floats, level: Floats) -> Floats:
    """Return the readings after a change of level, which leaves a count of 0 as it is."""
    return np.asarray(readings * (1 + level) if scale.by_ratio else scale.moved(readings, level))


class RecountedPast:
    """How far an updated model's changes hold on some `days`, with the network's `departures`.

    A level changed at an unknown time between the fit's last count and the latest one.
    """

    def __init__(self, model: BakedModel, days: NDArray[np.int64], departures: Floats) -> None:
        self.changes, self.days, fitted = Recounted.of(model), days, model.as_fitted()
        self.now, self.fitted = NetworkModel.of(model), NetworkModel.of(fitted)
        self.mismatch = season_mismatch(self.now, departures, self.changes.season)[:, None]
        # Its fitted level is only that of a typical location.
        unmeasured = fitted.training.survey.unmeasured if fitted.training.survey else []
        self.was_unmeasured = np.isin(np.arange(model.config.locations), unmeasured)

    def shares(self, days: Any, locations: Any) -> Floats:
        """Return (days, locations), for some positions among the days."""
        then, now = (x.uncertainty.counted_until[locations] for x in (self.fitted, self.now))
        passed = (self.days[days, None] + 1 - then) / (now - LATEST_DAYS - then).clip(min=1)
        shares = np.maximum(passed.clip(0, 1), self.was_unmeasured[locations])
        if not self.now.scale.by_ratio:  # a station that seems to change has mostly met a season
            drift = self.fitted.uncertainty.level_variance(self.days[days], locations)
            shares = shares * drift / (drift + self.mismatch[days])
        return np.asarray(shares, np.float32)

    def variances(self, days: slice) -> Floats:
        """Return the (days, n) variances of the levels."""
        known = (x.uncertainty.level_variance(self.days[days]) for x in (self.fitted, self.now))
        shares, change = self.shares(days, ...), self.now.scale.root(self.changes.level)
        return np.asarray(np.minimum(*known) + 2 * shares * (1 - shares) * change**2)
