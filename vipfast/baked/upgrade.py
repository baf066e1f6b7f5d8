"""The only place that knows older model files and exports. Each step goes up one format."""

from typing import Any

import numpy as np

from vipfast.baked.config import FORMAT_VERSION, Config
from vipfast.baked.schema import INTERVAL_SIGNS, Arrays, empty_arrays

Header = dict[str, Any]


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
    if header["config"].get("never_negative"):  # the only bound that there was
        header = header | {"config": header["config"] | {"lowest": 0.0}}
    return header


def upgraded_arrays(arrays: Arrays, config: Config, version: int) -> Arrays:
    if version < FORMAT_VERSION:  # what a format lacked is turned off in its config
        arrays = empty_arrays(config) | arrays
    if version < 3 and "interval_quantiles" in arrays:
        # Format 1 had no signs, and the last came during format 2. Those absent get no response.
        known = arrays["interval_response"] if version == 2 else np.zeros(0, np.float32)
        arrays = arrays | {"interval_response": np.pad(known, (0, INTERVAL_SIGNS - len(known)))}
    return arrays


def _lowest_epoch(training: Header) -> int:
    stages = training.get("stages", [])
    errors = [stage["validation_mae"] for stage in stages if stage["phase"] == "final"]
    return errors.index(min(errors)) + 1 if errors else 0
