"""Forward selection: one sensor at a time, wherever it removes the most squared error."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from vipfast.selection.placement import Budget, Placement, place_in_order
from vipfast.selection.rules import Rules
from vipfast.statistics.cells import groups
from vipfast.statistics.regression import LaggedRegression
from vipfast.statistics.shortlist import Shortlist

_CACHED_ELEMENTS = 1 << 18
_LEVEL_SHIFT = 0.12  # the deviation of the network's level that sensors are chosen to tell
_FEW_SENSORS = 8  # more tell the level by their mean, and are better chosen without it
_LEAST_VARIANCE = 1e-6


@dataclass(frozen=True)
class Greedy:
    """Chooses from `pool`, after the `kept` sensors.

    A survey may hold no holiday. A few picks may then all be places that stray, of which none can
    tell when one comes. With `tell_level`, so few are picked again with that in mind.
    """

    regression: LaggedRegression
    shortlist: Shortlist
    pool: Tensor
    kept: Tensor
    rules: Rules | None
    tell_level: bool

    def choose(self, budget: Budget) -> tuple[Tensor, Tensor]:
        """The picks in their order, and the error that each other place would still remove."""
        placement = Placement(self.rules, self.pool.numpy(), budget) if self.rules else None
        picks, gain = self._pick(self.kept, budget, placement)
        if placement and not placement.is_complete():  # a dead end
            order = best_first(picks, gain)[: len(self.pool)].numpy()
            placed = place_in_order(placement.rules, order, self.kept.numpy(), budget)
            return self._pick(torch.from_numpy(placed), replace(budget, amount=-1), None)
        if self.tell_level and len(picks) <= _FEW_SENSORS:
            shifted = replace(self, shortlist=self._with_level_shifts(), tell_level=False)
            return shifted.choose(budget)
        return picks, gain

    def _with_level_shifts(self) -> Shortlist:
        """The covariances, had the whole network's level also varied."""
        response = _LEVEL_SHIFT * self.regression.level / self.regression.error_unit
        sources = self.shortlist.sources
        own, theirs = response[:, None], response[sources]
        gram = self.shortlist.gram.baddbmm(theirs[:, :, None], theirs[:, None, :])
        return Shortlist(sources, self.shortlist.cross + own * theirs, gram)

    def _pick(
        self, first: Tensor, budget: Budget, placement: Placement | None
    ) -> tuple[Tensor, Tensor]:
        """`first`, and then by gain for cost while a place is affordable."""
        errors = _RemainingErrors(self.shortlist, self.regression.error_unit, self.pool)
        left, costs = budget.amount, torch.from_numpy(budget.costs)
        picks: list[int] = []
        while True:
            if len(picks) < len(first):
                pick = int(first[len(picks)])
            else:
                barred = costs > left + 1e-9
                if placement:
                    barred |= torch.from_numpy(~placement.allows(np.s_[:]))
                worth = (errors.gain / costs.clamp(min=1e-30)).masked_fill_(barred, -np.inf)
                pick = int(worth.argmax())
                if worth[pick] == -np.inf:
                    return torch.tensor(picks, dtype=torch.int64), errors.gain
            picks.append(pick)
            left -= float(costs[pick])
            errors.add_sensor(pick)
            if placement:
                placement.add(pick)


class _RemainingErrors:
    """The covariances that the sensors so far leave unexplained, and each place's `gain`."""

    def __init__(self, shortlist: Shortlist, error_unit: Tensor, pool: Tensor) -> None:
        self.sources, self.error_unit = shortlist.sources, error_unit
        self.cross, self.gram = shortlist.cross.clone(), shortlist.gram.clone()
        n = len(self.sources)
        self.listings = groups(self.sources.flatten(), n)  # where each place is a candidate
        self.gain = torch.full((n,), -np.inf, dtype=torch.float64).index_fill_(0, pool, 0)
        self._count_gains(torch.arange(n), 1)

    def add_sensor(self, place: int) -> None:
        """One step of a Cholesky factorisation, for each location that lists the place."""
        listed = self.sources.shape[1]
        locations, ranks = self.listings[place] // listed, self.listings[place] % listed
        self._count_gains(locations, -1)
        pivot = self.gram[locations, ranks, ranks].clamp(min=_LEAST_VARIANCE).sqrt()[:, None]
        column = self.gram[locations, ranks] / pivot
        explained = self.cross[locations, ranks][:, None] / pivot
        at_once = max(_CACHED_ELEMENTS // listed**2, 1)
        for some, part in zip(locations.split(at_once), column.split(at_once), strict=True):
            self.gram.index_add_(0, some, part[:, :, None] * part[:, None, :], alpha=-1)
        self.cross[locations] -= explained * column
        self._count_gains(locations, 1)
        self.gain[place] = -np.inf

    def _count_gains(self, locations: Tensor, sign: int) -> None:
        variance = self.gram.diagonal(dim1=1, dim2=2)[locations].clamp(min=_LEAST_VARIANCE)
        covariance = self.error_unit[locations, None] * self.cross[locations]
        gains = covariance.double().square() / variance
        self.gain.index_add_(0, self.sources[locations].flatten(), gains.flatten(), alpha=sign)


def best_first(picks: Tensor, gain: Tensor) -> Tensor:
    """Every place: the picks, the rest of the pool by what each would add, and then the others."""
    rest = gain.argsort(descending=True, stable=True)
    return torch.cat([picks, rest[~torch.isin(rest, picks)]])
