"""The two presets, and the settings that override them."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from difflib import get_close_matches
from typing import Any, get_type_hints

from vipfast.errors import VipfastError
from vipfast.health.impossible import WILD_GAP
from vipfast.model.architecture import PAPER, WIDE_COMPACT, Architecture
from vipfast.statistics.disturbance import ShiftRates
from vipfast.statistics.survey import Survey


@dataclass(frozen=True)
class Settings(Architecture):
    """The network and its schedule. The defaults are the `compact` preset."""

    ranked_start: bool = True  # b_hat starts from a greedy ranking, not from the graph's row sums
    candidates: float = 1.0  # times m: how many of that ranking pruning starts from; 0 is all
    refresh_profile: bool = True  # last, refit the weights and profile with the validation rows
    location_scaling: bool = False  # if not seasonal, standardise each location by itself
    wild_gap: float = WILD_GAP  # how far beyond all others a reading is wild; 0 keeps every one
    check_health: bool = True  # leave out faulty readings, and pass over their sites

    pretrain_epochs: float = 0.0
    round_epochs: float = 0.03  # in a round, on average
    round_growth: float = 1.0  # the last round is this many times as long as the first
    round_schedule: str = "half"  # of the learning rate: half of it, "steady", or "decaying"
    final_epochs: float = 32.0
    most_steps: int = 1500  # in a phase, past which epochs are shortened; 0 is no limit
    batch_size: int = 32
    batch_locations: int = 8192  # the most windows times locations in a batch; 0 is no limit
    step_locations: int = 12_000  # the most without a sensor that one step scores; 0 is all
    learning_rate: float = 5e-3
    mask_learning_rate: float = 1e-2
    weight_decay: float = 0.05
    weight_averaging: bool = True  # a steady rate and a running average, not a decaying rate
    statistical_share: float = 0.5  # of each training label, taken from the statistical forecast
    hide_rate: float = 0.04  # the share of sensors blanked in each training window
    shift_rate: float = 0.25  # the most of the training windows whose network changes level
    sensor_shift_rate: float = 0.07  # the most of the sensors that change level alone in each

    sensor_ranking: str = "magnitude"  # of b_hat, or a location's "hidden_error"
    sensor_rate: float = 0.1  # r_b
    column_rate: float = 0.05  # r_p
    replay_size: int = 192  # |R|, in windows
    replay_alpha: float = 0.6
    replay_order: str = "prioritised"
    replay_weight: float = 1.0  # gamma_1
    penalty: str = "l1"
    sensor_penalty: float = 1.0  # gamma_2
    column_penalty: float = 0.001  # gamma_3
    penalised_sensors: int = 2  # |r_1|
    penalised_columns: int = 32  # |r_2|

    def shift_rates(self, survey: Survey) -> ShiftRates:
        return ShiftRates(self.shift_rate, self.sensor_shift_rate).suited_to(survey)


# Additions to the paper's Algorithm 1, turned off.
PLAIN_TRAINING: dict[str, Any] = {
    **{"candidates": 0.0, "weight_averaging": False, "shift_rate": 0.0, "sensor_shift_rate": 0.0},
    **{"mask_learning_rate": 1e-3, "column_penalty": 1.0, "penalised_columns": 1},
    **{"step_locations": 0, "statistical_share": 0.0},
}
PRESETS = {
    "compact": Settings(),
    "paper": Settings(
        **asdict(PAPER),
        **PLAIN_TRAINING,
        ranked_start=False,
        refresh_profile=False,
        pretrain_epochs=20.0,
        round_epochs=1.0,
        round_schedule="decaying",
        final_epochs=0.0,
        most_steps=0,
        batch_size=64,
        batch_locations=0,
        hide_rate=0.0,
        learning_rate=1e-3,
        weight_decay=0.0015,
        replay_size=288 * 7,
    ),
}
_EPOCHS_WITHOUT_ROUNDS = 20.0  # of final training, in a preset that trains only as it prunes
_HIDE_RATE_TO_RANK = 0.1  # in a preset that hides no sensors

_WIDTHS = {"value_width", "location_width", "time_width", "weekday_width"}
_POSITIVE = _WIDTHS | {
    *("token_steps", "round_growth", "heads", "feed_forward"),
    *("bridge_rank", "head_width", "profile_rank", "batch_size", "learning_rate", "sensor_rate"),
}
_CHOICES = {
    "round_schedule": ("half", "steady", "decaying"),
    "sensor_ranking": ("magnitude", "hidden_error"),
    "replay_order": ("prioritised", "random", "inverse"),
    "penalty": ("l1", "l2", "elastic"),
}
_BELOW_ONE = {
    *("dropout", "hide_rate", "shift_rate", "sensor_shift_rate"),
    *("sensor_rate", "column_rate", "statistical_share"),
}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def preset_settings(preset: str, history: int = 12) -> Settings:
    """A short history gets shorter tokens, since attention needs two to have any work."""
    if preset not in PRESETS:
        raise VipfastError(f"unknown preset {preset!r}; choose {' or '.join(PRESETS)}")
    base = PRESETS[preset]
    return replace(base, token_steps=min(base.token_steps, math.ceil(history / 2)))


def resolve_settings(preset: str | Settings, overrides: Mapping[str, Any]) -> Settings:
    base = preset if isinstance(preset, Settings) else preset_settings(preset)
    kinds = get_type_hints(Settings)
    for key in overrides:
        if key not in kinds:
            close = get_close_matches(key, kinds, n=3) or kinds
            raise VipfastError(f"unknown setting {key!r}; did you mean {', '.join(close)}?")
    typed = {key: _typed(key, value, kinds[key]) for key, value in overrides.items()}
    if typed.get("round_epochs") == 0 and not base.final_epochs:
        typed.setdefault("final_epochs", _EPOCHS_WITHOUT_ROUNDS)
    if typed.get("sensor_ranking") == "hidden_error" and not base.hide_rate:
        typed.setdefault("hide_rate", _HIDE_RATE_TO_RANK)
    settings = replace(base, **typed)
    if settings.sensor_ranking == "hidden_error" and not settings.hide_rate:
        raise VipfastError("sensor_ranking=hidden_error needs a hide_rate above 0")
    if settings.width % settings.heads and base.width == Architecture().width:
        # Widths or heads that were chosen to suit the wide `compact` still get a network.
        wide = replace(settings, **{key: WIDE_COMPACT[key] for key in _WIDTHS - typed.keys()})
        settings = settings if wide.width % wide.heads else wide
    if settings.width % settings.heads:
        raise VipfastError(
            f"the four embedding widths add up to {settings.width}, which {settings.heads} heads "
            "do not divide"
        )
    for key in ("candidates", "wild_gap"):
        if 0 < getattr(settings, key) < 1:
            raise VipfastError(f"the setting {key} must be 0, or 1 or more, not {overrides[key]}")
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
