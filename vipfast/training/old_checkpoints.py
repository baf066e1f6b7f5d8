"""The only place that knows older checkpoints."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vipfast.baked.schema import Arrays
from vipfast.model.architecture import PLAIN_NETWORK, WIDE_COMPACT
from vipfast.statistics.profile import ProfileFitter
from vipfast.statistics.regression import LaggedRegression
from vipfast.statistics.weekly import Smoothing
from vipfast.training.guide import Guide
from vipfast.training.settings import PLAIN_TRAINING, PRESETS

# Where each preset's defaults differed from the next format's.
_FORMAT_2_DEFAULTS: dict[str, dict[str, Any]] = {
    "compact": WIDE_COMPACT | {"learning_rate": 3e-3, "statistical_share": 0.0},
    "paper": {},
}
_FORMAT_1_DEFAULTS: dict[str, dict[str, Any]] = {
    "compact": PLAIN_NETWORK | PLAIN_TRAINING | {"final_epochs": 16.0},
    "paper": {"value_hidden": 0, "round_schedule": "half", "final_epochs": 20.0},
}
_CORRECTION = "bridge.correction"


class FormerProfiles(ProfileFitter):
    """The profile that an older checkpoint's weights were trained against."""

    season = 0.0

    def first_smoothing(self) -> Smoothing:
        return Smoothing(outlier=0.7, half_life=(self.train_end - 1) * self.step / 2)

    def judge(self) -> Callable[[Smoothing], float]:
        sample, cut = self.sample(128), self.train_end
        days, later = self.days(sample, cut), self.standard(sample)[cut:]
        slots, spread = self.calendar.slots(self.seconds[cut:]), self.spread[sample]
        return lambda smoothing: float(np.nansum(abs(later - days.week(smoothing)[slots]) * spread))

    def choose_half_life(self) -> None:
        """It was always half of the rows."""

    def with_all_rows(self) -> ProfileFitter:
        whole = super().with_all_rows()
        whole.smoothing = replace(self.smoothing, half_life=whole.first_smoothing().half_life)
        return whole


class FormerGuide(Guide):
    """And the links that they belong to."""

    def links(self, count: int) -> tuple[Tensor, Tensor]:
        regression = LaggedRegression(self.survey, self.survey.train_windows)
        shortlist = regression.shortlist(torch.from_numpy(self.sensors), count)
        return shortlist.sources, shortlist.coefficients()


def upgrade_checkpoint(header: dict[str, Any], arrays: Arrays, version: int, preset: str) -> None:
    """In place. Formats 1 and 2 do not name their preset, so it is taken to be `preset`."""
    header.setdefault("former_survey", version < 4)
    if version >= 3:
        return
    added: dict[str, Any] = {"rules": None, "value_hidden": 0, "holidays": [], "bounds": None}
    added["sensor_ranking"] = "magnitude"
    recipe = header["recipe"] = added | header["recipe"]
    began_in_format_1 = recipe.pop("format_1_defaults", version == 1)
    older = _FORMAT_1_DEFAULTS[preset] if began_in_format_1 else {}
    header["defaults"] = asdict(PRESETS[preset]) | _FORMAT_2_DEFAULTS[preset] | older
    header["former_statistics"] = True
    header["rescore"] = True  # its epochs were scored on other validation windows
    if not recipe["neighbours"]:  # such a bridge has no correction, and once stored an empty one
        for group in ("network", "best"):
            arrays.pop(f"{group}/{_CORRECTION}", None)
    if began_in_format_1 and not any(name.startswith("start/") for name in arrays):
        _start_the_refit_from_the_latest(arrays)


def _start_the_refit_from_the_latest(arrays: Arrays) -> None:
    """Format 1 had no refit, and kept no start for it. The corrections start from 0, since they
    belong to the links of the training rows."""
    for name, array in list(arrays.items()):
        group, _, weight = name.partition("/")
        if group == "network":
            arrays[f"start/{weight}"] = 0 * array if weight == _CORRECTION else array
