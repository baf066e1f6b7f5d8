"""The limits by which every backend's input stage drops a faulty reading.

`Reference.with_failed` has the rule. The array `sensor_limits` has a row for each sensor: the lowest and
the highest that it can read, a code that may lie between them, and the evidence that it takes to
call the sensor dead, or stuck.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from vipfast.baked.model import BakedModel

# csrc/input_stage.h has the same five.
FLAT_ROWS = 6  # the latest rows, in which a dead or stuck sensor has one value
EVIDENCE_ROWS = 12  # the latest rows, over which that value is held against the profile
STUCK_READINGS = (
    9  # of those; sound readings repeat a value other than 0 more often than they are 0
)
MOST_WITNESSES = 64  # sensors that are asked whether the whole network is closed
ALIVE_VOTES, CLOSED_VOTES = (
    3,
    2,
)  # against the 1 of a sensor at 0; and the lead that a closure needs

_LARGEST = float(np.finfo(np.float32).max)
NO_LIMITS = (-_LARGEST, *[_LARGEST] * 4)
_REACH = 9.0  # widths of the survey's range: a count may be ten times the highest that was seen
_OVERFLOWS = np.array([9999, 32767, 65535, 99999, 999999, _LARGEST])
_LEAST_REACH = 2.0  # the same, where such a code lies nearer
_HIGHEST_NEGATIVE_CODES = np.array([-99, -999, -9999, -_LARGEST])
_DEAD, _DEAD_IF_NEVER_ZERO, _STUCK = 12.0, 3.0, 6.0  # usual errors, in all
_OFTEN_FLAT = 0.01  # a share of the survey's windows, at which `_STUCK` doubles


def witness_stride(sensors: int) -> int:
    return -(-sensors // MOST_WITNESSES)


def sensor_limits(model: "BakedModel", sees_profile: bool = False) -> NDArray[np.float32]:
    """Return the (m, 5) limits that suit what the model recorded of its survey.

    Unless the model is seasonal, a backend cannot see the profile, nor so tell a quiet night.
    """
    survey, config = model.training.survey, model.config
    seen = [survey.least, survey.most, survey.flat] if survey else [[None]] * 3
    least, most, flat = np.array(seen, float)  # None becomes NaN
    if np.isnan(least).all():
        return np.tile(np.array(NO_LIMITS, np.float32), (config.sensors, 1))
    # A sensor that hardly varied, such as a quiet counter, may still read what others do.
    typical = min(np.nanmedian(most - least), model.deviation) or model.deviation
    width = np.maximum(most - least, typical)
    above = _OVERFLOWS[np.searchsorted(_OVERFLOWS[:-1], most + _LEAST_REACH * width)]
    below = _HIGHEST_NEGATIVE_CODES[
        np.searchsorted(-_HIGHEST_NEGATIVE_CODES[:-1], _LEAST_REACH * width - least)
    ]
    lowest = np.fmax(least - _REACH * width, below + 0.5)
    highest = np.fmin(most + _REACH * width, above - 0.5)
    # A floor that was only inferred from a summer's temperatures says nothing of a frost.
    may_freeze = np.nanmin(least) > typical / 10 and np.nansum(least % 1 + most % 1) > 0
    if model.training.bounds_given or not may_freeze:
        slack = 1e-6 * np.abs(model.bounds)  # for a bound that float32 cannot hold
        lowest = np.maximum(lowest, model.bounds[0] - slack[0])
        highest = np.minimum(highest, model.bounds[1] + slack[1])
    code = np.full(len(least), -1 if model.bounds[0] >= 0 else _LARGEST)
    errors = width / 8  # all that is known of an ONNX file
    if model.has_weights:
        errors = np.minimum(model.arrays["scale"], model.arrays["profile_spread"])
        errors = errors[model.arrays["sensors"]]
    if_ever_zero = _DEAD if config.seasonal or sees_profile else np.inf
    dead = errors * np.where(least > 0, _DEAD_IF_NEVER_ZERO, if_ever_zero)
    stuck = errors * _STUCK * (1 + (flat / _OFTEN_FLAT) ** 2)
    limits = np.nan_to_num(np.stack([lowest, highest, code, dead, stuck], 1), nan=_LARGEST)
    return limits.clip(-_LARGEST, _LARGEST).astype(np.float32)
