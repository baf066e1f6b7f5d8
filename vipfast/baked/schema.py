"""The one table of a baked model's arrays.

Checks, upgrades, random models, subsets and the C++ loader all read it. A new array needs
a line here, its value from `bake`, and its use in the reference and the kernels. Weights are
(inputs, outputs), and a part that the config turns off has empty arrays.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.config import FEATURES, Config

Arrays = dict[str, NDArray[Any]]
INTERVAL_LEVELS = (50, 68, 80, 90, 95, 98, 99)  # percent; others are interpolated
STATISTICAL_LINKS = 8  # sensors that a location follows in the statistical model
GROWTH_RANK, INTERVAL_SIGNS = 2, 8  # of the symmetric intervals that formats 1 and 2 had
HOURS_BY_KIND = 48  # those of a working day, and those of a day off
# The arrays that an update changes. It keeps each as it was fitted, under "fitted.NAME".
UPDATED = (
    *("offset", "scale", "gain_origin"),
    *("profile_level", "profile_spread", "profile_basis", "profile_weights"),
    *("statistics_level_error", "statistics_counted_until"),
)
TYPICAL_LEVEL, TYPICAL_DEVIATION = 200.0, 50.0  # of the readings that suit a random model
_RANDOM_LIMITS = np.array([[-90, 3000, -1, 600, 300, 260], [9, 300, 0, 60, 30, 0]], np.float32)


class Array(NamedTuple):
    shape: tuple[int, ...]
    mean: Any = 0.0  # of a random model's entries, or one for each column
    deviation: Any = 1.0  # the same
    row_per: Literal["location", "place", "sensor"] | None = None
    dtype: Any = np.float32
    below: int | None = None  # the limit of an array of indices
    has_gaps: bool = False  # NaN may stand for what is not known


def forecast_arrays(config: Config) -> dict[str, Array]:
    """Every array that a forecast reads."""
    n, m, q, head_width = config.locations, config.sensors, config.width, config.head_width
    places, rank, token_features = config.places, config.profile_rank, config.token_steps * FEATURES
    level = Array((places,), TYPICAL_LEVEL, 0.2 * TYPICAL_DEVIATION, "place")
    spread = Array((places,), TYPICAL_DEVIATION, 0.1 * TYPICAL_DEVIATION, "place")
    summary_size = 2 / m if config.dense_rank else 1  # the dense bridge adds up every sensor
    gain_size = TYPICAL_DEVIATION / TYPICAL_LEVEL
    output_sizes = np.repeat([1, gain_size], [config.horizon, config.level_gain])
    return {
        "sensors": _indices((m,), below=places),
        "sensor_limits": Array((m, 6), _RANDOM_LIMITS[0], _RANDOM_LIMITS[1], "sensor"),
        "offset": level,
        "scale": spread,
        "profile_level": level,
        "profile_spread": spread,
        "profile_basis": Array((7 * config.slots_per_day, rank)),
        "profile_weights": Array((places, rank), 0, 0.5 * rank**-0.5, "place"),
        **_linear("value_hidden", token_features, config.value_hidden),
        "value_weight": _weight(config.value_hidden or token_features, config.value_width),
        "sensor_embedding": Array(
            (m, config.embedding_steps, config.location_width), row_per="sensor"
        ),
        "time_of_day": Array((config.slots_per_day, config.time_width)),
        "weekday": Array((7, config.weekday_width)),
        "position": Array((config.tokens, q), 0, 0.1),
        **{
            f"layers.{index}.{name}": array
            for index in range(config.layers)
            for name, array in layer_arrays(config).items()
        },
        "summary_weight": _weight(config.tokens * q, config.summary_width, summary_size),
        "network_weights": Array((m, int(config.network_term)), 1 / m, 0.1 / m, "sensor"),
        "network_gain": Array((n, int(config.network_term)), 1, 0.1, "location"),
        "link_offsets": _indices((n + 1,), below=config.links + 1),
        "link_sensors": _indices((config.links,), below=m),
        "link_weights": Array((config.links,), 0, 0.35),
        "bridge_factors": Array(
            (places, config.dense_rank), 0, max(config.dense_rank, 1) ** -0.25, "place"
        ),
        "location_embedding": Array((n, config.location_width * config.seasonal), 0, 1, "location"),
        **_linear("context", config.context_width, head_width),
        **_linear("hidden", head_width, head_width),
        **_linear("output", head_width, config.outputs, output_sizes),
        "gain_origin": Array((n, int(config.level_gain)), row_per="location"),
        "skip_weight": _weight(config.history * config.own_path, config.horizon),
        "hold_share": Array((config.horizon * config.own_path,), 0.5, 0.2),
    }


def layer_arrays(config: Config) -> dict[str, Array]:
    q, keys = config.width, config.key_width
    softmax_scale = (q / config.heads) ** -0.5  # which bake folds into the queries
    gain, bias = Array((q,), 1, 0.1), Array((q,), 0, 0.1)
    return {
        **_linear("qkv", q, 2 * keys + q, np.repeat([softmax_scale, 1], [keys, keys + q])),
        **_linear("out", q, q),
        **_linear("expand", q, config.feed_forward),
        **_linear("contract", config.feed_forward, q),
        "attention_norm_gain": gain,
        "attention_norm_bias": bias,
        "feed_forward_norm_gain": gain,
        "feed_forward_norm_bias": bias,
    }


def optional_arrays(config: Config, edges: int) -> list[dict[str, Array]]:
    """Groups that a model has whole or not at all: its statistical model, either kind of
    intervals, what updates add, its graph and its coordinates."""
    n, m, places, levels = config.locations, config.sensors, config.places, len(INTERVAL_LEVELS)
    links, by_location = (n, min(STATISTICAL_LINKS, m)), Array((n,), row_per="location")
    statistics = {
        "floor": Array((places,), row_per="place"),
        **dict.fromkeys(("trust", "sensor_bias"), Array((m,), row_per="sensor")),
        "follows": Array((n, 2), row_per="location"),
        "links": _indices(links, below=m)._replace(row_per="location"),
        "weights": Array(links, row_per="location"),
        **dict.fromkeys(("bias", "step_error", "day_error", "level_error"), by_location),
        "counted_until": by_location,
        "tails": Array((2, levels)),
    }
    statistics = {f"statistics_{name}": array for name, array in statistics.items()}
    # The first axis of the last two is for locations without a sensor, and with one.
    errors = {
        "error_size": by_location,
        "error_power": Array((1,)),
        "error_growth": Array((2, config.horizon)),
        "error_tails": Array((2, 2, levels)),
    }
    symmetric = {
        "interval_quantiles": Array((n, levels), row_per="location"),
        "interval_growth": Array((n, GROWTH_RANK), row_per="location"),
        "interval_steps": Array((GROWTH_RANK, config.horizon)),
        "interval_response": Array((INTERVAL_SIGNS,)),
    }
    as_fitted = forecast_arrays(config) | statistics
    updates = {f"fitted.{name}": as_fitted[name] for name in UPDATED}
    updates |= {"recounted_level": by_location, "recounted_checksum": by_location}
    updates["recounted_season"] = Array((1,))
    updates["recounted_shape"] = Array((n, HOURS_BY_KIND), row_per="location")
    graph = {"graph_edges": _indices((edges, 2), below=places), "graph_weights": Array((edges,))}
    coords = Array((places, 2), row_per="place", dtype=np.float64, has_gaps=True)
    return [statistics, errors, symmetric, updates, graph, {"coords": coords}]


def array_table(config: Config) -> dict[str, Array]:
    """Return every array that a model may hold."""
    table = forecast_arrays(config)
    for group in optional_arrays(config, edges=0):
        table |= group
    return table


def empty_arrays(config: Config) -> Arrays:
    """Those of the parts that the config turns off."""
    table = forecast_arrays(config).items()
    return {name: np.zeros(array.shape, array.dtype) for name, array in table if 0 in array.shape}


def _indices(shape: tuple[int, ...], below: int) -> Array:
    return Array(shape, dtype=np.int32, below=below)


def _weight(inputs: int, outputs: int, size: Any = 1) -> Array:
    """A random one gives outputs of that `size` from inputs of size 1."""
    return Array((inputs, outputs), 0, size * max(inputs, 1) ** -0.5)


def _linear(name: str, inputs: int, outputs: int, size: Any = 1) -> dict[str, Array]:
    bias = Array((outputs,), 0, 0.1)
    return {f"{name}_weight": _weight(inputs, outputs, size), f"{name}_bias": bias}
