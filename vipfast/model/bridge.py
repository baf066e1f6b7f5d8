"""Dynamic extrapolation, Eq. 13 to 15: from the m sensors to all n locations."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn


@dataclass(frozen=True)
class Links:
    """Links from locations to the places they may draw on, sorted by location, best first.

    Each tensor has one entry for each link.
    """

    locations: Tensor
    sources: Tensor
    adjacency: Tensor  # the entry of Â, the normalised adjacency
    prior: Tensor  # a starting weight learned from the data; zero for the dense bridge
    final: bool = field(default=False, kw_only=True)  # pruning is over: every source is a sensor

    def where(self, kept: Tensor) -> "Links":
        """By one search of `kept`, since the host waits for a GPU at each."""
        places = kept.nonzero().flatten()
        parts = self.locations, self.sources, self.adjacency, self.prior
        return Links(*(part.index_select(0, places) for part in parts))


class SparseRows(NamedTuple):
    """An (n, m) matrix in compressed rows: the sparse part of A', transposed."""

    offsets: Tensor  # (n + 1,) where each location's entries start
    sensors: Tensor  # (entries,) positions among the m sensors
    weights: Tensor  # (entries,)

    def times(self, table: Tensor) -> Tensor:
        """(m, columns) to (n, columns)."""
        return F.embedding_bag(
            self.sensors, table, self.offsets[:-1], mode="sum", per_sample_weights=self.weights
        )


class Bridge(nn.Module, ABC):
    """Eq. 15, H_N = A'ᵀ H_N[b]. Each subclass has its own (m, n) matrix A'.

    Shapes:
        summary: (batch, m, width), the sensors' features H_N[b]
        embedding: (n, steps, location width), the node embedding E
        b_hat: (n,)
        sensors: (m,), the set bits of b
        result: (batch, n, width)
    """

    def __init__(self, embedding: int, rank: int) -> None:
        super().__init__()
        self.project = nn.Linear(embedding, rank)

    def factors(self, embedding: Tensor) -> Tensor:
        """(n, rank): U = FC(E), so that Eq. 13 reads B̂ = GELU(U[b] Uᵀ)."""
        factors: Tensor = self.project(embedding.flatten(1))
        return factors

    @abstractmethod
    def sparse_part(
        self, factors: Tensor, b_hat: Tensor, sensors: Tensor, links: Links
    ) -> SparseRows:
        """The entries of A' that a baked model stores one by one."""


class DenseBridge(Bridge):
    """The paper's bridge. Eq. 14: A' = b̂[b] ⊙ Â[b] + GELU(U[b] Uᵀ)."""

    def forward(
        self, summary: Tensor, embedding: Tensor, b_hat: Tensor, sensors: Tensor, links: Links
    ) -> Tensor:
        """Eq. 13 to 15, with the whole of B̂ built."""
        table, factors = _by_sensor(summary), self.factors(embedding)
        along_the_graph = self.sparse_part(factors, b_hat, sensors, links).times(table)
        by_similarity = F.gelu(factors @ factors[sensors].T) @ table
        return _by_window(along_the_graph + by_similarity, len(summary))

    def sparse_part(
        self, factors: Tensor, b_hat: Tensor, sensors: Tensor, links: Links
    ) -> SparseRows:
        position = _position_among(sensors, len(b_hat))
        links = links.where(position[links.sources] >= 0)
        return _gated_rows(links, links.adjacency, b_hat, position)


class SparseBridge(Bridge):
    """Eq. 14 on each location's first `neighbours` links to a sensor, and 0 elsewhere:

        A'[i, j] = b̂[i] (Â[i, j] + GELU(U[i] · U[j]) + prior[i, j] + correction[i, j])

    for sensor i and location j. The cost is linear in n, and b̂ gates a sensor's whole row. Every
    location must have as many `links` as the others.
    """

    def __init__(self, embedding: int, rank: int, locations: int, neighbours: int) -> None:
        super().__init__(embedding, rank)
        self.neighbours = neighbours
        # It belongs to a link's place in the list, so it counts only once the links are final.
        self.correction = nn.Parameter(torch.zeros(locations * neighbours))

    def forward(
        self, summary: Tensor, embedding: Tensor, b_hat: Tensor, sensors: Tensor, links: Links
    ) -> Tensor:
        """Eq. 15 along the links."""
        table, factors = _by_sensor(summary), self.factors(embedding)
        rows = self.sparse_part(factors, b_hat, sensors, links)
        return _by_window(rows.times(table), len(summary))

    def sparse_part(
        self, factors: Tensor, b_hat: Tensor, sensors: Tensor, links: Links
    ) -> SparseRows:
        n = len(b_hat)
        position = _position_among(sensors, n)
        if not links.final:
            live = position[links.sources] >= 0
            links = links.where(live & (live.view(n, -1).cumsum(1) <= self.neighbours).flatten())
        own, theirs = (factors.index_select(0, end) for end in (links.locations, links.sources))
        weights = links.adjacency + F.gelu((own * theirs).sum(1)) + links.prior
        if links.final:
            weights = weights + self.correction[: len(weights)]  # m may be below `neighbours`
        return _gated_rows(links, weights, b_hat, position)


class PlainMap(Bridge):
    """The paper's ablation without extrapolation: A' = b̂[b] ⊙ W[b], for a free (n, n) W.

    U goes unused.
    """

    def __init__(self, embedding: int, rank: int, locations: int) -> None:
        super().__init__(embedding, rank)
        self.weight = nn.Parameter(torch.randn(locations, locations) / locations)

    def forward(
        self, summary: Tensor, embedding: Tensor, b_hat: Tensor, sensors: Tensor, links: Links
    ) -> Tensor:
        return (self.weight[:, sensors] * b_hat[sensors]) @ summary

    def sparse_part(
        self, factors: Tensor, b_hat: Tensor, sensors: Tensor, links: Links
    ) -> SparseRows:
        n, m = len(b_hat), len(sensors)
        steps = torch.arange(n + 1, device=sensors.device)
        weights = self.weight[:, sensors] * b_hat[sensors]
        return SparseRows(m * steps, steps[:m].repeat(n), weights.flatten())


def _position_among(sensors: Tensor, locations: int) -> Tensor:
    """(n,): each location's place in `sensors`, or -1."""
    position = torch.full((locations,), -1, device=sensors.device)
    position[sensors] = torch.arange(len(sensors), device=sensors.device)
    return position


def _gated_rows(links: Links, weights: Tensor, b_hat: Tensor, position: Tensor) -> SparseRows:
    """Links from sensors, each with its weight times its sensor's b̂."""
    offsets = torch.searchsorted(links.locations, torch.arange(len(b_hat) + 1, device=b_hat.device))
    gates = b_hat.index_select(0, links.sources)
    return SparseRows(offsets, position[links.sources], gates * weights)


def _by_sensor(summary: Tensor) -> Tensor:
    """(batch, m, width) to (m, batch * width), so that one product serves every window."""
    return summary.transpose(0, 1).flatten(1)


def _by_window(table: Tensor, batch: int) -> Tensor:
    """(n, batch * width) to (batch, n, width)."""
    return table.unflatten(1, (batch, -1)).transpose(0, 1)
