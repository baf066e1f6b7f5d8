"""What a model's sensors can plausibly read, going by the survey."""

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import BakedModel, Floats

_FAR = 3.0  # widths of the survey's range
_USUAL_ERRORS = 3.0  # about how far a survey's readings go beyond their profile
_SENSORS_AT_ONCE = 1024


class PlausibleRange:
    """A reading is implausible if it lies far outside the range of its sensor's readings in the
    survey, or is negative where the survey never was."""

    def __init__(self, model: BakedModel) -> None:
        self.config = model.config
        least, most = _surveyed_range(model)
        widths = most - least
        # A sensor that hardly varied, such as a quiet counter, may still read what others do.
        reach = _FAR * np.maximum(widths, min(np.median(widths), model.deviation))
        self.lowest, self.highest = least - reach, most + reach
        if model.bounds[0] >= 0:
            self.lowest = self.lowest.clip(min=0)

    def sort_out(self, values: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which readings are missing, and which implausible."""
        missing = self.config.missing(values)
        return missing, self.outside(values) & ~missing

    def outside(self, values: Floats) -> NDArray[np.bool_]:
        return np.asarray((values < self.lowest) | (values > self.highest))


def _surveyed_range(model: BakedModel) -> Floats:
    """(2, m). A model that does not record it has it estimated, unless it lacks a profile too."""
    bounds = np.repeat(np.array([[-np.inf], [np.inf]], np.float32), model.config.sensors, axis=1)
    if record := model.training.survey:
        known = np.array([record.least, record.most], np.float32)  # None becomes NaN
        return np.where(np.isnan(known), bounds, known)
    week = np.arange(7 * model.config.slots_per_day)
    for start in range(0, model.config.sensors if model.has_weights else 0, _SENSORS_AT_ONCE):
        part = slice(start, start + _SENSORS_AT_ONCE)
        sensors = model.arrays["sensors"][part]
        usual, reach = model.profile(week, sensors), _USUAL_ERRORS * model.arrays["scale"][sensors]
        bounds[:, part] = usual.min(0) - reach, usual.max(0) + reach
    return bounds
