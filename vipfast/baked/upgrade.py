"""Bringing a stored model of an earlier format up to today's, so that backends know only one."""

from typing import Any

import numpy as np

from vipfast.baked.config import Config
from vipfast.baked.tensorfile import Arrays

# With these, format 2's network is format 1's. Its forecasts were not clipped at 0, and stay so.
_CONFIG_SINCE_2 = {
    "token_steps": 1,
    **dict.fromkeys(("own_path", "network_term", "level_gain", "never_negative"), False),
}
_ARRAYS_SINCE_2 = ("network_weights", "network_gain", "gain_origin", "skip_weight", "hold_share")


def upgraded_config(entries: dict[str, Any], version: int) -> dict[str, Any]:
    return entries | _CONFIG_SINCE_2 if version == 1 else entries


def upgraded_arrays(arrays: Arrays, config: Config, version: int) -> Arrays:
    if version != 1:
        return arrays
    shapes = config.shapes()
    added = {name: shapes[name] for name in _ARRAYS_SINCE_2}  # all of them empty
    if "interval_quantiles" in arrays:  # no response keeps their fixed widths
        added["interval_response"] = config.interval_shapes()["interval_response"]
    return arrays | {name: np.zeros(shape, np.float32) for name, shape in added.items()}
