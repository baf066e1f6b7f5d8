"""A baked model's sizes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import WEEKEND, Calendar, slots_per_day

FORMAT_VERSION = 4  # of model files, exports and checkpoints
NORM_EPSILON = 1e-5
FEATURES = 3  # of a reading: its scaled residual, a missing flag, and its seasonal value


def as_bounds(lowest: float | None, highest: float | None) -> tuple[float, float]:
    return -math.inf if lowest is None else lowest, math.inf if highest is None else highest


@dataclass(frozen=True)
class Config:
    """The sizes of a baked model. In the paper's letters:

    n = locations    m = sensors    l = history    l' = horizon
    q = width = value_width + location_width + time_width + weekday_width
    q' = key_width = the sum of key_widths
    """

    locations: int
    sensors: int
    history: int
    horizon: int
    step_seconds: int
    value_hidden: int  # the hidden width of Eq. 1's MLP; 0 makes it one linear layer
    value_width: int
    location_width: int
    time_width: int
    weekday_width: int
    token_steps: int  # input steps in each token
    embedding_steps: int  # 1 or `tokens`
    key_widths: tuple[int, ...]  # the query and key columns that pruning left in each head
    feed_forward: int
    temporal_layers: int
    spatial_layers: int
    head_width: int
    dense_rank: int  # 0 without the dense bridge
    links: int
    profile_rank: int
    seasonal: bool
    own_path: bool
    network_term: bool
    level_gain: bool
    missing_codes: tuple[float, ...]
    input_limit: float
    outside_sensors: int = 0  # of a subset: those that stand at none of its locations
    lowest: float | None = None  # that a forecast can be
    highest: float | None = None
    # As in `Calendar`. None is its default, and leaves an older model's fingerprint as it was.
    holidays: tuple[int, ...] = ()
    weekend: tuple[int, ...] | None = None
    worked_days: tuple[int, ...] | None = None

    @cached_property
    def calendar(self) -> Calendar:
        days = self.holidays, self.weekend or WEEKEND, self.worked_days or ()
        return Calendar(self.step_seconds, *days)

    @property
    def day_shifts(self) -> list[int]:
        """The calendar's first day and then its table, for the C++ engine. Empty if all are 0."""
        calendar = self.calendar
        return [calendar.first_day, *calendar.day_shifts.tolist()] if calendar.has_shifts else []

    @property
    def bounds(self) -> tuple[float, float]:
        return as_bounds(self.lowest, self.highest)

    @property
    def places(self) -> int:
        """The locations, and after them the outside sensors."""
        return self.locations + self.outside_sensors

    @property
    def width(self) -> int:
        return self.value_width + self.location_width + self.time_width + self.weekday_width

    @property
    def tokens(self) -> int:
        """Of each sensor in a window."""
        return -(-self.history // self.token_steps)

    @property
    def padding(self) -> int:
        """Blank steps that fill up the first token."""
        return self.tokens * self.token_steps - self.history

    @property
    def summary_width(self) -> int:
        """What a sensor sends over the bridge, and then what it keeps for its own location."""
        return self.head_width * (1 + self.own_path)

    @property
    def outputs(self) -> int:
        """Of the head: a residual for each step, and then the gain."""
        return self.horizon + self.level_gain

    @property
    def heads(self) -> int:
        return len(self.key_widths)

    @property
    def key_width(self) -> int:
        return sum(self.key_widths)

    @property
    def layers(self) -> int:
        return self.temporal_layers + self.spatial_layers

    @property
    def slots_per_day(self) -> int:
        return slots_per_day(self.step_seconds)

    @property
    def context_width(self) -> int:
        return self.location_width + self.horizon + 1 if self.seasonal else 0

    def missing(self, values: NDArray[np.float32]) -> NDArray[np.bool_]:
        """Where a reading is NaN, infinite or one of the codes for "no reading"."""
        missing = ~np.isfinite(values)
        for code in self.missing_codes:
            missing |= values == np.float32(code)
        return missing

    def operations(self) -> int:
        """Multiplies and adds in one window's matrix products. Nothing else is counted."""
        n, m, tokens, q = self.locations, self.sensors, self.tokens, self.width
        keys, width = self.key_width, self.head_width
        per_token = self.layers * q * (2 * keys + 2 * q + 2 * self.feed_forward)
        per_token += (keys + q) * (self.temporal_layers * tokens + self.spatial_layers * m)
        features, hidden = self.token_steps * FEATURES, self.value_hidden
        per_token += features * hidden + (hidden or features) * self.value_width
        per_sensor = tokens * (per_token + q * self.summary_width)
        per_sensor += self.own_path * self.history * self.horizon + self.network_term * width
        per_location = width * (self.context_width + width + self.outputs)
        if self.seasonal:
            per_sensor += self.profile_rank * self.history
            per_location += self.profile_rank * (self.horizon + 1)
        if self.dense_rank:
            per_location += m * (self.dense_rank + width)
        return 2 * (m * per_sensor + n * per_location + self.links * width)
