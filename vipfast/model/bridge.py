"""Dynamic extrapolation: from the chosen sensors to every location."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn


@dataclass(frozen=True)
class Links:
    """Links from locations to the places they may draw on, sorted by location, best first."""

    locations: Tensor
    sources: Tensor
    adjacency: Tensor  # the normalised adjacency's entry for each link
    prior: Tensor  # a starting weight learned from the data; zero for the dense bridge


class Bridge(nn.Module):
    """The paper's A' = b_hat * A + GELU(U U^T), whole or kept to `neighbours` links a location."""

    def __init__(self, locations: int, embedding: int, rank: int, neighbours: int) -> None:
        super().__init__()
        self.neighbours = neighbours
        self.project = nn.Linear(embedding, rank)
        # Each link's own correction. It trains once the sensors, and so the links, are final.
        self.correction = nn.Parameter(torch.zeros(locations * neighbours))

    def forward(
        self, summary: Tensor, embedding: Tensor, b_hat: Tensor, sensors: Tensor, links: Links
    ) -> Tensor:
        """(batch, m, width) to (batch, n, width)."""
        batch, m, width = summary.shape
        table = summary.transpose(0, 1).reshape(m, batch * width)
        factors = self.factors(embedding)
        offsets, ranks, weights = self.live_links(factors, b_hat, sensors, links)
        spread = F.embedding_bag(ranks, table, offsets[:-1], mode="sum", per_sample_weights=weights)
        if not self.neighbours:
            spread = spread + F.gelu(factors @ factors[sensors].T) @ table
        return spread.view(-1, batch, width).transpose(0, 1)

    def factors(self, embedding: Tensor) -> Tensor:
        """The paper's U = FC(E)."""
        factors: Tensor = self.project(embedding.flatten(1))
        return factors

    def live_links(
        self, factors: Tensor, b_hat: Tensor, sensors: Tensor, links: Links
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The sparse part of A' by location: row offsets, positions in `sensors`, and weights."""
        n = len(b_hat)
        rank = torch.full((n,), -1, device=sensors.device)
        rank[sensors] = torch.arange(len(sensors), device=sensors.device)
        live = rank[links.sources] >= 0
        if self.neighbours:
            live &= (live.view(n, -1).cumsum(1) <= self.neighbours).flatten()
        locations, sources = links.locations[live], links.sources[live]
        weights = links.adjacency[live]
        if self.neighbours:
            similarity = (
                factors.index_select(0, locations) * factors.index_select(0, sources)
            ).sum(1)
            weights = weights + F.gelu(similarity) + links.prior[live]
            if len(live) <= len(self.correction) and bool(live.all()):
                weights = weights + self.correction[: len(live)]
        offsets = F.pad(torch.bincount(locations, minlength=n).cumsum(0), (1, 0))
        return offsets, rank[sources], b_hat.index_select(0, sources) * weights


class PlainMap(Bridge):
    """The paper's variant without extrapolation: one free weight for each sensor and location."""

    def __init__(self, locations: int, embedding: int, rank: int, neighbours: int) -> None:
        super().__init__(locations, embedding, rank, neighbours)
        self.weight = nn.Parameter(torch.randn(locations, locations) / locations)

    def forward(
        self, summary: Tensor, embedding: Tensor, b_hat: Tensor, sensors: Tensor, links: Links
    ) -> Tensor:
        return (self.weight[:, sensors] * b_hat[sensors]) @ summary

    def live_links(
        self, factors: Tensor, b_hat: Tensor, sensors: Tensor, links: Links
    ) -> tuple[Tensor, Tensor, Tensor]:
        n, m = len(b_hat), len(sensors)
        steps = torch.arange(n + 1, device=sensors.device)
        return m * steps, steps[:m].repeat(n), (self.weight[:, sensors] * b_hat[sensors]).flatten()
