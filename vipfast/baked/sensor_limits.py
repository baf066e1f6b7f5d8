"""The limits by which every backend's input stage drops a faulty reading.

The array `sensor_limits` has a row for each sensor: the lowest and the highest that it can read, a
code that may lie between them, the evidence that it takes to call the sensor dead or stuck, and the
value at which it is full. `Reference.with_failed` has the rule for the last three.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from vipfast.baked.model import BakedModel

# csrc/input_stage.h has the same five.
FLAT_ROWS = 6  # the latest rows, in which a dead or stuck sensor has one value
EVIDENCE_ROWS = 12  # the latest rows, over which that value is held against the profile
STUCK_READINGS = 9  # of those, for a value other than 0. A coarse gauge often repeats one 6 times
MOST_WITNESSES = 64  # sensors that are asked whether the whole network is closed
ALIVE_VOTES = 3  # of one that reads something, against the 1 of one at 0
CLOSED_VOTES = 2  # the lead that a closure needs, so that a lone sensor is taken for dead

_LARGEST = float(np.finfo(np.float32).max)
_REACH = 9.0  # widths of the survey's range: a count may be ten times the highest that was seen
_OVERFLOWS = np.array([999, 9999, 32767, 65535, 99999, 999999, _LARGEST, _LARGEST])
_CODE_REACH = 2.0  # the same, beyond which one of these is taken for a code
_NEGATIVE_CODES = np.array([-99, -999, -9999, -_LARGEST])
_DEAD, _DEAD_IF_NEVER_ZERO, _STUCK = 12.0, 3.0, 6.0  # usual errors, in all
_OFTEN_FLAT = 0.01  # a share of the survey's windows, at which `_STUCK` doubles


def no_limits(sensors: int) -> NDArray[np.float32]:
    return np.tile(np.array([-_LARGEST, *[_LARGEST] * 5], np.float32), (sensors, 1))


def witness_stride(sensors: int) -> int:
    return -(-sensors // MOST_WITNESSES)


def sensor_limits(model: "BakedModel", sees_profile: bool = False) -> NDArray[np.float32]:
    """Return the (m, 6) limits that suit what the model recorded of its survey.

    Unless the model is seasonal, a backend cannot see the profile, nor so tell a quiet night.
    """
    survey, config = model.training.survey, model.config
    seen = [survey.least, survey.most, survey.flat] if survey else [[None]] * 3
    least, most, flat = np.array(seen, float)  # None becomes NaN
    if np.isnan(least).all():
        return no_limits(config.sensors)
    # A sensor that hardly varied, such as a quiet counter, may still read what others do.
    typical = min(np.nanmedian(most - least), model.deviation) or model.deviation
    width = np.maximum(most - least, typical)
    first_above = np.searchsorted(_OVERFLOWS[:-2], most + _CODE_REACH * width)
    first_below = np.searchsorted(-_NEGATIVE_CODES[:-1], _CODE_REACH * width - least)
    lowest = np.fmax(least - _REACH * width, _NEGATIVE_CODES[first_below] + 0.5)
    highest = most + _REACH * width
    # A floor that was only inferred from a summer's temperatures says nothing of a frost.
    may_freeze = np.nanmin(least) > typical / 10 and np.nansum(least % 1 + most % 1) > 0
    if model.training.bounds_given or not may_freeze:
        slack = 1e-6 * np.abs(model.bounds)  # for a bound that float32 cannot hold
        lowest = np.maximum(lowest, model.bounds[0] - slack[0])
        if model.training.bounds_given:  # a ceiling that was only found may be raised
            highest = np.fmin(highest, model.bounds[1] + slack[1])
    # One code can be picked out of the range. The range must end before any other.
    needs_minus_1 = (lowest < -1) & (model.bounds[0] >= 0)
    code = np.where(needs_minus_1, -1, _OVERFLOWS[first_above])
    highest = np.fmin(highest, _OVERFLOWS[np.maximum(first_above + ~needs_minus_1, 1)] - 0.5)
    errors = width / 8  # all that is known of an ONNX file
    if model.has_weights:
        errors = np.minimum(model.arrays["scale"], model.arrays["profile_spread"])
        errors = errors[model.arrays["sensors"]]
    if_ever_zero = _DEAD if config.seasonal or sees_profile else np.inf
    dead = errors * np.where(least > 0, _DEAD_IF_NEVER_ZERO, if_ever_zero)
    stuck = errors * _STUCK * (1 + (flat / _OFTEN_FLAT) ** 2)
    is_full = np.isin(np.arange(len(most)), survey.full if survey else [])
    full = np.where(is_full, most, model.bounds[1])
    limits = np.nan_to_num(np.stack([lowest, highest, code, dead, stuck, full], 1), nan=_LARGEST)
    return limits.clip(-_LARGEST, _LARGEST).astype(np.float32)
