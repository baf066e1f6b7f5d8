"""The input stage in ONNX: the calendar, a reading's features, and Eq. 1 and 2."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from onnx import TensorProto

from vipfast.baked import sensor_limits as rule
from vipfast.baked.calendar import DAY, EPOCH_WEEKDAY
from vipfast.baked.config import FEATURES, Config
from vipfast.baked.model import BakedModel
from vipfast.export.builder import Builder

_WEEK = 7 * DAY


class Features(NamedTuple):
    """Each is (batch, history, m). `present` is the opposite of `Reference.features`' flag."""

    residual: str
    present: str
    seasonal: str | None
    usual: str  # the profile, or only the (m,) offsets if not seasonal


def week_slots(g: Builder, config: Config) -> str:
    """Return the (batch, history + horizon) slots of the week, in integers throughout."""
    # Some runtimes divide integers in float32. A rough quotient still removes whole weeks, and
    # what is left is small enough to be exact.
    last = g.Unsqueeze("last", [1])
    weeks = g.Div(last, _WEEK)
    steps = np.arange(1 - config.history, config.horizon + 1, dtype=np.int64)
    weeks_on, offsets = np.divmod(steps * config.step_seconds + EPOCH_WEEKDAY * DAY, _WEEK)
    since_a_monday = g.Add(g.Sub(last, g.Mul(weeks, _WEEK)), offsets + 2 * _WEEK)
    if not config.calendar.has_shifts and DAY % config.step_seconds == 0:  # four nodes fewer
        return g.Div(g.Mod(since_a_monday, _WEEK), config.step_seconds)
    days = g.Div(since_a_monday, DAY)
    weekday = g.Mod(days, 7)
    if config.calendar.has_shifts:
        table = config.calendar.day_shifts.astype(np.int64)
        mondays = 7 * (weeks_on - 2) - EPOCH_WEEKDAY - config.calendar.first_day
        place = g.Add(g.Add(g.Mul(weeks, 7), mondays), days)
        weekday = g.Add(weekday, g.Gather(table, g.Clip(place, 0, len(table) - 1)))
    of_day = g.Div(g.Mod(since_a_monday, DAY), config.step_seconds)
    return g.Add(g.Mul(weekday, config.slots_per_day), of_day)


def read_features(g: Builder, model: BakedModel, basis: str | None) -> Features:
    config, arrays = model.config, model.arrays
    sensors, limit = arrays["sensors"], np.float32(config.input_limit)
    lowest, highest, own_code = arrays["sensor_limits"].T[:3]
    present = g.And(g.GreaterOrEqual("values", lowest), g.LessOrEqual("values", highest))
    for code in (own_code, *map(np.float32, config.missing_codes)):
        if ((lowest <= code) & (code <= highest)).any():
            present = g.And(present, g.Not(g.Equal("values", code)))
    usual, seasonal = g.constant(arrays["offset"][sensors]), None
    if basis:
        past = g.Slice(basis, [0], [config.history], [1])
        seasonal = g.MatMul(past, arrays["profile_weights"][sensors].T)
        usual = g.Add(usual, g.Mul(seasonal, arrays["profile_spread"][sensors]))
    departure = g.Sub("values", usual)
    if config.history >= rule.FLAT_ROWS and model.checks_health:
        present = g.Xor(present, _failed(g, model, present, departure))
    residual = g.Div(g.Where(present, departure, np.float32(0)), arrays["scale"][sensors])
    return Features(g.Clip(residual, -limit, limit), present, seasonal, usual)


def _failed(g: Builder, model: BakedModel, present: str, departure: str) -> str:
    """Return which of the `present` readings are dead or stuck, as in `Reference.with_failed`."""
    config, number = model.config, np.float32
    dead, stuck, full = model.arrays["sensor_limits"].T[3:]

    def last(x: str, rows: int) -> str:
        return g.Slice(x, [-rows], [config.history], [1]) if rows < config.history else x

    latest = last(present, rule.FLAT_ROWS), last("values", rule.FLAT_ROWS)
    value = g.ReduceMax(g.Where(*latest, -number(np.inf)), [1])
    least = g.ReduceMin(g.Where(*latest, number(np.inf)), [1])
    same, is_zero = g.Equal("values", value), g.Equal(value, number(0))
    count = g.ReduceSum(last(g.Cast(same, to=TensorProto.FLOAT), rule.EVIDENCE_ROWS), [1])
    evidence = g.ReduceL1(last(g.Where(same, departure, number(0)), rule.EVIDENCE_ROWS), [1])

    witnesses = np.zeros((config.sensors, 1), np.float32)
    witnesses[:: rule.witness_stride(config.sensors)] = 1
    alive = g.Where(g.LessOrEqual(least, value), -number(rule.ALIVE_VOTES), number(0))
    lead = g.MatMul(g.Where(is_zero, number(1), alive), witnesses)
    fewest_dead = g.Where(
        g.Less(lead, number(rule.CLOSED_VOTES)), number(rule.FLAT_ROWS), number(np.inf)
    )
    fewest = g.Where(is_zero, fewest_dead, number(min(rule.STUCK_READINGS, config.history)))

    is_far = g.Greater(evidence, g.Where(is_zero, dead, stuck))
    failed = g.And(g.And(g.Equal(least, value), g.GreaterOrEqual(count, fewest)), is_far)
    if (full < np.finfo(number).max).any():
        failed = g.And(failed, g.Not(g.Equal(value, full)))
    return g.And(same, failed)


def embed(g: Builder, model: BakedModel, features: Features, slots: str) -> str:
    """Eq. 1 and 2: (batch, m, tokens, q) tokens."""
    config, arrays = model.config, model.arrays
    missing = g.Where(features.present, np.float32(0), np.float32(1))
    used = [feature for feature in (features.residual, missing, features.seasonal) if feature]
    stacked = g.Concat(*used, axis=2)
    if config.padding:
        stacked = g.Pad(stacked, [0, config.padding, 0, 0, 0, 0])
    depth = config.token_steps * len(used)
    by_token = g.Reshape(stacked, [-1, config.tokens, depth, config.sensors])
    by_token = g.Transpose(by_token, perm=[0, 3, 1, 2])

    # Each part is padded to the full width, so that adding them stands in for concatenating.
    widths = (config.value_width, config.location_width, config.time_width, config.weekday_width)

    def widened(name: str, part: int) -> NDArray[np.float32]:
        sides = sum(widths[:part]), sum(widths[part + 1 :])
        return np.pad(arrays[name], [(0, 0)] * (arrays[name].ndim - 1) + [sides])

    def on_used_features(weight: NDArray[np.float32]) -> str:
        by_step = weight.reshape(config.token_steps, FEATURES, -1)
        return g.MatMul(by_token, by_step[:, : len(used)].reshape(depth, -1))

    if config.value_hidden:
        hidden = g.Add(on_used_features(arrays["value_hidden_weight"]), arrays["value_hidden_bias"])
        tokens = g.MatMul(g.Relu(hidden), widened("value_weight", 0))
    else:
        tokens = on_used_features(widened("value_weight", 0))
    by_slot = widened("weekday", 3)[:, None] + widened("time_of_day", 2)
    first = config.token_steps - 1 - config.padding
    last_steps = np.arange(first, config.history, config.token_steps)
    by_time = g.Gather(by_slot.reshape(-1, config.width), g.Gather(slots, last_steps[None], axis=1))
    return g.Add(g.Add(tokens, widened("sensor_embedding", 1) + arrays["position"]), by_time)
