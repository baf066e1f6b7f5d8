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
    unused: list[str] = []
    if version == 1:
        unused += _ARRAYS_SINCE_2
    if not config.value_hidden:
        unused += _INPUT_MLP_ARRAYS
    shapes = config.shapes()
    zeros = {name: np.zeros(shapes[name], np.float32) for name in unused}
    return arrays | zeros | _padded_interval_response(arrays, version)


def _padded_interval_response(arrays: Arrays, version: int) -> Arrays:
    """A sign that a file lacks gets no response, so format 1 keeps its fixed widths."""
    if "interval_quantiles" not in arrays:
        return {}
    response = np.zeros(0, np.float32) if version == 1 else arrays["interval_response"]
    if len(response) not in _EARLIER_SIGNS:
        return {}
    return {"interval_response": np.pad(response, (0, INTERVAL_SIGNS - len(response)))}
