"""How the masks b and p tighten round by round."""

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from vipfast.model.network import Masks
from vipfast.training.vip.replay import ReplayBuffer

_MOST_COMPARED = 256  # selections in a round's Jaccard distance


@dataclass(frozen=True)
class Quota:
    """How many sensors and attention columns a round keeps."""

    sensors: int
    columns: int


def round_quotas(n: int, m: int, q: int, sensor_rate: float, column_rate: float) -> list[Quota]:
    """floor(n (1 - r_b)^k) sensors and floor(q (1 - r_p)^k) columns, until m sensors are left."""
    quotas: list[Quota] = []
    # Fractions, because floating point puts 1000 * 0.7**3 just below 343.
    sensors, columns = Fraction(n), Fraction(q)
    while int(sensors) > m:
        sensors *= 1 - Fraction(str(sensor_rate))
        columns *= 1 - Fraction(str(column_rate))
        quotas.append(Quota(max(int(sensors), m), max(int(columns), 1)))
    return quotas


def strongest(importance: Tensor, survivors: Tensor, count: int) -> Tensor:
    """The `count` survivors of largest magnitude, in rising order. The lower index wins a tie."""
    order = importance.detach()[survivors].abs().argsort(descending=True, stable=True)
    return survivors[order[:count]].sort().values


@dataclass(frozen=True)
class Round:
    """The state of one pruning round: the paper's k-th iteration."""

    previous: Masks
    quota: Quota
    pinned: Tensor  # sensors that must stay
    replay: ReplayBuffer
    rng: np.random.Generator
    visited: list[Tensor] = field(default_factory=list)  # each step's sensors

    def masks(self, b_hat: Tensor, p_hat: Tensor) -> Masks:
        """Eq. 7 and 8: b and p keep the quota's largest |b̂| and |p̂|.

        b̂ is (n,) and p̂ is (q,). Only the previous round's survivors compete, so nothing that was
        pruned returns.
        """
        b_hat = b_hat.detach().index_fill(0, self.pinned, np.inf)
        return Masks(
            strongest(b_hat, self.previous.sensors, self.quota.sensors),
            strongest(p_hat, self.previous.columns, self.quota.columns),
        )

    def diversity(self) -> float:
        return jaccard_distance(self.visited[:: len(self.visited) // _MOST_COMPARED + 1])


def jaccard_distance(selections: list[Tensor]) -> float:
    """The mean over all pairs of selections."""
    if len(selections) < 2:
        return 0.0
    chosen = torch.stack(selections).cpu()
    bits = torch.zeros(len(chosen), int(chosen.max()) + 1).scatter_(1, chosen, 1)
    first, second = torch.triu_indices(len(chosen), len(chosen), 1)
    shared = (bits @ bits.T)[first, second]
    return float(1 - (shared / (2 * chosen.shape[1] - shared)).mean())
