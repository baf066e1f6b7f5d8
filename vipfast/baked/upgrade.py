"""The only place that knows older model files and exports. Each step goes up one format."""

from dataclasses import replace
from typing import Any

import numpy as np

from vipfast.baked.config import Config
from vipfast.baked.model import BakedModel
from vipfast.baked.records import SurveyRecord
from vipfast.baked.schema import INTERVAL_SIGNS, Arrays, empty_arrays
from vipfast.baked.sensor_limits import no_limits, sensor_limits

Header = dict[str, Any]
_USUAL_ERRORS = 3.0  # about how far a survey's readings go beyond their profile
_UNKNOWN_FLAT_SHARE = 0.02
_SENSORS_AT_ONCE = 1024


def upgraded_header(header: Header, version: int) -> Header:
    if version < 2:
        # Its forecasts were not clipped at 0, and stay so.
        added = ("own_path", "network_term", "level_gain", "never_negative")
        config = header["config"] | dict.fromkeys(added, False) | {"token_steps": 1}
        training = header["training"] | {"best_epoch": _lowest_epoch(header["training"])}
        header = header | {"config": config, "training": training}
    if version < 3:
        # The input MLP and an export's checksums came during format 2.
        config = {"value_hidden": 0} | header["config"]
        header = {"data_files": None} | header | {"config": config}
    if version < 4:
        header = header | {"sensor_limits": None, "checks_health": True}  # an export's
        header = header | {"reading": {"repeats": "mean"} | header["reading"]}  # the default then
    if header["config"].get("never_negative"):  # the only bound that there was
        header = header | {"config": header["config"] | {"lowest": 0.0}}
    return header


def upgraded_arrays(arrays: Arrays, config: Config, version: int) -> Arrays:
    if version < 4:  # until `add_sensor_limits` has checked arrays to work from
        arrays = arrays | {"sensor_limits": no_limits(len(arrays["sensors"]))}
    if version < 3:  # what a format lacked is turned off in its config
        arrays = empty_arrays(config) | arrays
    if version < 3 and "interval_quantiles" in arrays:
        # Format 1 had no signs, and the last came during format 2. Those absent get no response.
        known = arrays["interval_response"] if version == 2 else np.zeros(0, np.float32)
        arrays = arrays | {"interval_response": np.pad(known, (0, INTERVAL_SIGNS - len(known)))}
    return arrays


def add_sensor_limits(model: BakedModel) -> None:
    """Give a model from before format 4 the limits that a fit would."""
    if model.stored_format < 4:
        training = replace(model.training, survey=model.training.survey or _guessed_survey(model))
        model.arrays["sensor_limits"] = sensor_limits(replace(model, training=training))


def _guessed_survey(model: BakedModel) -> SurveyRecord:
    """Estimate each sensor's range from its profile. An ONNX file has none to show."""
    m, week = model.config.sensors, np.arange(7 * model.config.slots_per_day)
    ranges = np.full((2, m), np.nan)
    for start in range(0, m if model.has_weights else 0, _SENSORS_AT_ONCE):
        part = slice(start, start + _SENSORS_AT_ONCE)
        sensors = model.arrays["sensors"][part]
        usual, reach = model.profile(week, sensors), _USUAL_ERRORS * model.arrays["scale"][sensors]
        ranges[:, part] = usual.min(0) - reach, usual.max(0) + reach
    if (2 * ranges[0] < ranges[1]).any():  # they can halve, and so are taken for counts
        ranges = ranges.round()
    return SurveyRecord([], [], ranges[0].tolist(), ranges[1].tolist(), [_UNKNOWN_FLAT_SHARE] * m)


def _lowest_epoch(training: Header) -> int:
    stages = training.get("stages", [])
    errors = [stage["validation_mae"] for stage in stages if stage["phase"] == "final"]
    return errors.index(min(errors)) + 1 if errors else 0
