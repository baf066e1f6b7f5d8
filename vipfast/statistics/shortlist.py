"""Finding the few places that tell most about each location, a block of locations at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from vipfast.statistics.cells import likely_pairs

_BLOCK_ELEMENTS = 1 << 23
_CACHED_ELEMENTS = 1 << 20  # for work that only copies and reads its block once
_GRAM_ELEMENTS = 1 << 24  # shared by all locations' candidate-by-candidate matrices
_FEWEST_CANDIDATES = 40
_MOST_PAIRS = 1 << 30  # of a location and a place, past which only the likely ones are compared
_RIDGE = 0.05
_LEAST_SHARE = 0.01


@dataclass(frozen=True)
class Shortlist:
    """Each location's candidates, most telling first."""

    sources: Tensor  # (n, k)
    cross: Tensor  # (n, k) their covariance with the location's future
    gram: Tensor  # (n, k, k) their ridged covariance with each other

    def among(self, places: Tensor, count: int) -> "Shortlist":
        """The first `count` that are in `places`. If too few are, the rest get no weight."""
        n, live = len(self.sources), torch.isin(self.sources, places)
        order = live.byte().argsort(dim=1, descending=True, stable=True)[:, :count]
        live = live.gather(1, order)
        gram = self.gram[torch.arange(n)[:, None, None], order[:, :, None], order[:, None, :]]
        gram = torch.where(live[:, :, None] & live[:, None, :], gram, torch.eye(order.shape[1]))
        return Shortlist(self.sources.gather(1, order), self.cross.gather(1, order) * live, gram)

    def coefficients(self) -> Tensor:
        return torch.linalg.solve(self.gram, self.cross)


class ShortRows(NamedTuple):
    """The locations that were counted for a short while, and the rows that each of them has."""

    locations: Tensor  # (s,)
    present: Tensor  # (s, rows)


class Search:
    """A shortlist in the making.

    `recent` and `ahead` are (n, rows), scaled so that a dot product is a covariance. With a number
    of `locations`, `ahead` has as many rows, and `recent` those of the places alone.
    """

    def __init__(
        self,
        recent: Tensor,
        among: Tensor,
        count: int | None = None,
        short: ShortRows | None = None,
        locations: int | None = None,
    ) -> None:
        n, self.short = locations or len(recent), short
        count = min(len(among), count or max(_FEWEST_CANDIDATES, int((_GRAM_ELEMENTS / n) ** 0.5)))
        self.among, self.count, self.exhaustive = among, count, n * len(among) <= _MOST_PAIRS
        everywhere = torch.equal(among, torch.arange(len(recent)))  # which needs no copy
        self.places = recent if everywhere else recent[among]
        self.strength = (self.places.square().sum(1) + _RIDGE).rsqrt()
        self.ranks, self.cross = torch.zeros(n, count, dtype=torch.int64), torch.zeros(n, count)

    def blocks(self) -> Iterator[slice]:
        return _blocks(len(self.ranks), _BLOCK_ELEMENTS // len(self.among))

    def take_best(self, block: slice, covariance: Tensor) -> None:
        """`covariance` is (the block's locations, places)."""
        self.ranks[block] = (covariance.abs() * self.strength).topk(self.count).indices
        self.cross[block] = covariance.gather(1, self.ranks[block])

    def run(self, ahead: Tensor) -> Shortlist:
        self.rank(ahead)
        return self.shortlist()

    def rank(self, ahead: Tensor) -> Tensor:
        """(n, count) positions in `among`."""
        if self.exhaustive:
            for block in self.blocks():
                self.take_best(block, ahead[block] @ self.places.T)
        else:
            self._take_best_of_the_likely(ahead)
        return self.ranks

    def _take_best_of_the_likely(self, ahead: Tensor) -> None:
        scores = torch.full_like(self.cross, -1)
        # Every cell holds a place, so as many cells as candidates fill a list.
        probes = max(self.count, _FEWEST_CANDIDATES)
        for rows, cell in likely_pairs(ahead, self.places * self.strength[:, None], probes):
            covariance = ahead.index_select(0, rows) @ self.places[cell].T
            both = torch.cat([scores[rows], covariance.abs() * self.strength[cell]], 1)
            scores[rows], best = both.topk(self.count)
            for kept, new in ((self.ranks, cell.expand(len(rows), -1)), (self.cross, covariance)):
                kept[rows] = torch.cat([kept[rows], new], 1).gather(1, best)

    def shortlist(self) -> Shortlist:
        gram = self._gram()
        if self.short:
            self._keep_to_own_rows(gram, self.short)
        gram.add_(_RIDGE * torch.eye(self.count))
        return Shortlist(self.among[self.ranks], self.cross, gram)

    def _keep_to_own_rows(self, gram: Tensor, short: ShortRows) -> None:
        """A short count is regressed on the rows that it has. Its covariances are left smaller by
        the root of its share of the rows, so the ridge weighs more where there is less to go by."""
        places, (locations, present) = self.places, short
        weights = present.float().mean(1).clamp(min=_LEAST_SHARE).rsqrt()
        self.cross[locations] *= weights[:, None]
        for block in _blocks(len(locations), _CACHED_ELEMENTS // (self.count * places.shape[1])):
            picked = places[self.ranks[locations[block]]] * present[block, None]
            gram[locations[block]] = picked @ picked.mT * weights[block, None, None]

    def _gram(self) -> Tensor:
        places, ranks = self.places, self.ranks
        if len(places) <= 2 * self.count:  # so few that all pairs are cheaper
            return (places @ places.T)[ranks[:, :, None], ranks[:, None, :]]
        gram = torch.empty(*ranks.shape, self.count)
        for block in _blocks(len(ranks), _CACHED_ELEMENTS // (self.count * places.shape[1])):
            picked = places.index_select(0, ranks[block].flatten()).unflatten(0, (-1, self.count))
            gram[block] = picked @ picked.mT
        return gram


def _blocks(locations: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, start + size) for start in range(0, locations, size))
