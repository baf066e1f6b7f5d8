"""The two presets, and the settings that override them."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from difflib import get_close_matches
from typing import Any

from vipfast.errors import VipfastError
from vipfast.model.architecture import PAPER, Architecture


@dataclass(frozen=True)
class Settings(Architecture):
    """The network and its schedule. The defaults are the `compact` preset."""

    ranked_start: bool = True  # b_hat starts from a greedy ranking, not from the graph's row sums
    refresh_profile: bool = True  # after training, refit the profile with the validation rows

    pretrain_epochs: float = 0.0
    round_epochs: float = 0.03
    final_epochs: float = 16.0
    most_steps: int = 1500  # in a phase, past which epochs are shortened; 0 is no limit
    batch_size: int = 32
    batch_locations: int = 8192  # the most windows times locations in a batch; 0 is no limit
    learning_rate: float = 3e-3
    mask_learning_rate: float = 1e-3
    weight_decay: float = 0.05
    hide_rate: float = 0.04  # the share of sensors blanked in each training window

    sensor_rate: float = 0.1  # r_b
    column_rate: float = 0.05  # r_p
    replay_size: int = 192  # |R|, in windows
    replay_alpha: float = 0.6
    replay_order: str = "prioritised"
    replay_weight: float = 1.0  # gamma_1
    penalty: str = "l1"
    sensor_penalty: float = 1.0  # gamma_2
    column_penalty: float = 1.0  # gamma_3
    penalised_sensors: int = 2  # |r_1|
    penalised_columns: int = 1  # |r_2|


PRESETS = {
    "compact": Settings(),
    "paper": Settings(
        **asdict(PAPER),
        ranked_start=False,
        refresh_profile=False,
        pretrain_epochs=20.0,
        round_epochs=1.0,
        final_epochs=20.0,
        most_steps=0,
        batch_size=64,
        batch_locations=0,
        hide_rate=0.0,
        learning_rate=1e-3,
        weight_decay=0.0015,
        replay_size=288 * 7,
    ),
}

_POSITIVE = {
    *("value_width", "location_width", "time_width", "weekday_width", "heads", "feed_forward"),
    *("bridge_rank", "head_width", "profile_rank", "batch_size", "learning_rate", "sensor_rate"),
}
_CHOICES = {
    "replay_order": ("prioritised", "random", "inverse"),
    "penalty": ("l1", "l2", "elastic"),
}
_BELOW_ONE = {"dropout", "hide_rate", "sensor_rate", "column_rate"}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def resolve_settings(preset: str, overrides: Mapping[str, Any]) -> Settings:
    if preset not in PRESETS:
        raise VipfastError(f"unknown preset {preset!r}; choose {' or '.join(PRESETS)}")
    defaults = asdict(PRESETS[preset])
    for key in overrides:
        if key not in defaults:
            close = get_close_matches(key, defaults, n=3) or [f.name for f in fields(Settings)]
            raise VipfastError(f"unknown setting {key!r}; did you mean {', '.join(close)}?")
    typed = {key: _typed(key, value, type(defaults[key])) for key, value in overrides.items()}
    settings = replace(PRESETS[preset], **typed)
    if settings.width % settings.heads:
        raise VipfastError(
            f"the four embedding widths add up to {settings.width}, which {settings.heads} heads "
            "do not divide"
        )
    return settings if settings.extrapolation else replace(settings, neighbours=0)


def _typed(key: str, value: Any, kind: type) -> Any:
    if kind is str:
        if value not in _CHOICES[key]:
            raise VipfastError(
                f"the setting {key} must be {' or '.join(_CHOICES[key])}, not {value!r}"
            )
        return value
    try:
        typed = _TRUTH[str(value).lower()] if kind is bool else kind(str(value))
    except (KeyError, ValueError):
        wanted = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
        raise VipfastError(f"the setting {key} must be {wanted}, not {value!r}") from None
    if not math.isfinite(typed) or typed < 0 or (typed == 0 and key in _POSITIVE):
        least = "above 0" if key in _POSITIVE else "0 or more"
        raise VipfastError(f"the setting {key} must be {least}, not {value}")
    if key in _BELOW_ONE and typed >= 1:
        raise VipfastError(f"the setting {key} must be below 1, not {value}")
    return typed
