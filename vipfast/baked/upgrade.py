"""Bringing a stored model of an earlier format up to today's, so that backends know only one."""

from typing import Any

import numpy as np

from vipfast.baked.config import INTERVAL_SIGNS, Config
from vipfast.baked.tensorfile import Arrays

# With these, format 2's network is format 1's. Its forecasts were not clipped at 0, and stay so.
_CONFIG_SINCE_2 = {
    "token_steps": 1,
    **dict.fromkeys(("own_path", "network_term", "level_gain", "never_negative"), False),
}
_ARRAYS_SINCE_2 = ("network_weights", "network_gain", "gain_origin", "skip_weight", "hold_share")
# A file of either format that does not name the input MLP has none.
_LINEAR_INPUT = {"value_hidden": 0}
_INPUT_MLP_ARRAYS = ("value_hidden_weight", "value_hidden_bias")
_EARLIER_SIGNS = (0, 7)


def upgraded_config(entries: dict[str, Any], version: int) -> dict[str, Any]:
    entries = _LINEAR_INPUT | entries
    return entries | _CONFIG_SINCE_2 if version == 1 else entries


def upgraded_arrays(arrays: Arrays, config: Config, version: int) -> Arrays:
    shapes = config.shapes()
    empty = (_ARRAYS_SINCE_2 if version == 1 else ()) + (
        () if config.value_hidden else _INPUT_MLP_ARRAYS
    )
    added = {name: np.zeros(shapes[name], np.float32) for name in empty}
    if "interval_quantiles" in arrays:
        # A sign that a file lacks gets no response, so format 1 keeps its fixed widths.
        response = np.zeros(0, np.float32) if version == 1 else arrays["interval_response"]
        if len(response) in _EARLIER_SIGNS:
            added["interval_response"] = np.pad(response, (0, INTERVAL_SIGNS - len(response)))
    return arrays | added
