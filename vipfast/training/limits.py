"""The largest settings that a fit takes. This needs no PyTorch, so a refusal comes at once."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from vipfast.errors import VipfastError

# Each is at least four times the larger preset's.
_MOST = {
    **dict.fromkeys(("value_width", "location_width", "time_width", "weekday_width"), 512),
    **dict.fromkeys(("value_hidden", "head_width", "bridge_rank", "profile_rank"), 1024),
    **dict.fromkeys(("temporal_layers", "spatial_layers"), 32),
    **{"heads": 64, "token_steps": 1024, "feed_forward": 4096, "neighbours": 256},
    **{"batch_size": 1 << 16, "replay_size": 1 << 20},
    **dict.fromkeys(("penalised_sensors", "penalised_columns"), 1 << 21),
    **dict.fromkeys(("pretrain_epochs", "round_epochs", "final_epochs", "round_growth"), 10_000),
}


def check_limits(settings: Mapping[str, Any]) -> None:
    for key, value in settings.items():
        with suppress(ValueError):  # `resolve_settings` names what is no number
            if key in _MOST and float(str(value)) > _MOST[key]:
                raise VipfastError(f"the setting {key} can be at most {_MOST[key]:,}, not {value}")
