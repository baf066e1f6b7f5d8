"""The largest settings that a fit takes. This needs no PyTorch, so a refusal comes at once."""

from collections.abc import Mapping
from contextlib import suppress
from math import inf
from typing import Any

from vipfast.errors import VipfastError

_WIDTHS = ("value_width", "location_width", "time_width", "weekday_width")
_LAYERS = ("temporal_layers", "spatial_layers")
# Each is at least four times the larger preset's.
_MOST = {
    **dict.fromkeys(_WIDTHS, 512),
    **dict.fromkeys(("value_hidden", "head_width", "bridge_rank", "profile_rank"), 1024),
    **dict.fromkeys(_LAYERS, 32),
    **{"heads": 64, "token_steps": 1024, "feed_forward": 4096, "neighbours": 256},
    **{"batch_size": 1 << 16, "replay_size": 1 << 20},
    **dict.fromkeys(("penalised_sensors", "penalised_columns"), 1 << 21),
    **dict.fromkeys(("pretrain_epochs", "round_epochs", "final_epochs", "round_growth"), 10_000),
}
_LEAST_RATE = 0.001  # of sensors pruned in a round, which makes some thousand rounds
_MOST_WEIGHTS = 200_000_000  # in the attention layers; `paper` has a million


def check_limits(settings: Mapping[str, Any]) -> None:
    sizes: dict[str, float] = {}
    for key, value in settings.items():
        with suppress(ValueError):  # `resolve_settings` names what is no number
            sizes[key] = float(str(value))
        if sizes.get(key, 0) > _MOST.get(key, inf):
            raise VipfastError(f"the setting {key} can be at most {_MOST[key]:,}, not {value}")
    if 0 < sizes.get("sensor_rate", 0) < _LEAST_RATE:
        raise VipfastError(f"the setting sensor_rate must be at least {_LEAST_RATE}")
    width = sum(sizes.get(key, 0) for key in _WIDTHS)
    layers = sum(sizes.get(key, 0) for key in _LAYERS)
    if layers * width * (4 * width + 2 * sizes.get("feed_forward", 0)) > _MOST_WEIGHTS:
        raise VipfastError(
            f"these widths and layers make over {_MOST_WEIGHTS:,} weights, the limit"
        )
