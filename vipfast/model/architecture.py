"""The sizes and choices that tell one preset's network from another's."""

from dataclasses import dataclass, fields
from typing import Any

from vipfast.baked.config import Config

# Scaled readings are clipped here, so that one wild reading cannot overflow any backend.
INPUT_LIMIT = 32.0


@dataclass(frozen=True)
class Architecture:
    """The defaults are the `compact` preset."""

    value_hidden: int = 0  # the hidden width of Eq. 1's MLP; 0 makes it one linear layer
    value_width: int = 6  # d
    location_width: int = 8  # d_v
    time_width: int = 1  # d_tod
    weekday_width: int = 1  # d_dow
    calendar_embedding: bool = False  # else only a model that is not seasonal learns E_tod, E_dow
    token_steps: int = 6  # input steps in each token
    embedding_per_step: bool = False  # else one per location, and a shared position embedding
    heads: int = 2
    feed_forward: int = 32
    temporal_layers: int = 1
    spatial_layers: int = 0
    gated_queries: bool = True  # p̂ starts at 1 and scales the columns that p cuts, and not V
    bridge_rank: int = 16  # the columns of FC in Eq. 13
    neighbours: int = 8  # sensors that each location draws on; 0 is the dense bridge
    extrapolation: bool = True  # else a plain learned matrix maps the sensors to the locations
    head_width: int = 16
    own_path: bool = True  # a sensed location also reads its own sensor, past the bridge
    network_term: bool = True  # every location also reads the mean of all sensors
    level_gain: bool = True  # the head can also multiply the usual reading
    seasonal: bool = True  # predict the departure from a profile, not from the global mean
    profile_rank: int = 32
    dropout: float = 0.1

    @property
    def width(self) -> int:
        """The paper's q."""
        return self.value_width + self.location_width + self.time_width + self.weekday_width

    def tokens(self, history: int) -> int:
        return -(-history // self.token_steps)

    def baked_sizes(self, history: int) -> dict[str, Any]:
        """The fields of a baked model's config that training does not change."""
        sizes = {f.name: getattr(self, f.name) for f in fields(Config) if hasattr(self, f.name)}
        return sizes | {
            "history": history,
            "token_steps": min(self.token_steps, history),
            "embedding_steps": self.tokens(history) if self.embedding_per_step else 1,
            "dense_rank": self.bridge_rank if self.extrapolation and not self.neighbours else 0,
        }


# `compact` at about twice the widths, as formats 1 and 2 had it.
WIDE_COMPACT: dict[str, Any] = {
    **{"value_width": 8, "location_width": 16, "time_width": 4, "weekday_width": 4},
    **{"token_steps": 4, "feed_forward": 64, "head_width": 32, "profile_rank": 64},
}
# Every addition to the paper's network, turned off.
PLAIN_NETWORK: dict[str, Any] = {
    **{"token_steps": 1, "head_width": 64, "calendar_embedding": True, "gated_queries": False},
    **{"own_path": False, "network_term": False, "level_gain": False},
}
PAPER = Architecture(
    **PLAIN_NETWORK,
    value_hidden=24,
    value_width=24,
    location_width=80,
    time_width=24,
    weekday_width=24,
    embedding_per_step=True,
    heads=4,
    feed_forward=256,
    temporal_layers=3,
    spatial_layers=3,
    bridge_rank=32,
    neighbours=0,
    seasonal=False,
    profile_rank=64,
)
