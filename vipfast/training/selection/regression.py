"""A linear view of who informs whom: it ranks sensors and picks each location's links.

Each location looks at a short list of candidates. So nothing here grows with n * n or m * n, once n
is past a few hundred.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from vipfast.training.selection.cells import groups
from vipfast.training.selection.placement import Budget, Placement, place_in_order
from vipfast.training.selection.rules import Rules
from vipfast.training.selection.shortlist import Search, Shortlist, ShortRows
from vipfast.training.training_set import TrainingSet

_CLIP = 10.0  # residual deviations: enough for a real incident, and not for a wild reading
_RECENT_STEPS = 3
_MOST_ROWS = 4096
_CACHED_ELEMENTS = 1 << 18
_LEVEL_SHIFT = 0.12  # the deviation of the network's level that sensors are chosen to tell
_FEW_SENSORS = 8  # more tell the level by their mean, and are better chosen without it


class LaggedRegression:
    """Pairs each place's recent residual with each location's residual half a horizon later.

    For location j and its candidate places S, over the sampled windows:

        ahead[j] ≈ w · recent[S],  with  w = (cov(recent[S]) + ridge I)⁻¹ cov(recent[S], ahead[j])

    A residual is a reading less its profile, over the location's scale. This is not in the paper.
    """

    def __init__(self, training_set: TrainingSet, windows: NDArray[np.int64]) -> None:
        ends = torch.from_numpy(windows)
        ends = ends[:: -(-len(ends) // _MOST_ROWS)]
        steps = min(_RECENT_STEPS, training_set.history)

        def at(rows: Tensor) -> Tensor:
            return training_set.residual[rows].clamp_(-_CLIP, _CLIP)

        recent = at(ends)
        for lag in range(1, steps):
            recent += at(ends - lag)
        # Both are (n, rows), scaled so that a dot product is a covariance.
        self.recent = recent.div_(steps * len(ends) ** 0.5).T.contiguous()
        self.target_rows = ends + (training_set.horizon + 1) // 2
        self.ahead = at(self.target_rows).div_(len(ends) ** 0.5).T.contiguous()
        short = torch.from_numpy(np.flatnonzero(training_set.short))
        self.short = ShortRows(short, training_set.present(self.target_rows, short).T)
        self.error_unit = torch.from_numpy(training_set.residual_scale)
        self.locations = training_set.locations
        level = torch.from_numpy(training_set.profile.level) - training_set.origin
        self.shift_response = _LEVEL_SHIFT * level / self.error_unit

    def shortlist(self, among: Tensor, count: int | None = None) -> Shortlist:
        """Each location's `count` most telling places of `among`; by default, as many as fit."""
        return Search(self.recent, among, count, self.short).run(self.ahead)

    def _with_level_shifts(self, shortlist: Shortlist) -> Shortlist:
        """The covariances, had the whole network's level also varied."""
        own, theirs = self.shift_response[:, None], self.shift_response[shortlist.sources]
        gram = shortlist.gram.baddbmm(theirs[:, :, None], theirs[:, None, :])
        return Shortlist(shortlist.sources, shortlist.cross + own * theirs, gram)

    def explained(self, shortlist: Shortlist) -> float:
        """The squared error that regressing on a shortlist removes, in original units."""
        return float((shortlist.coefficients() * shortlist.cross).sum(1) @ self.error_unit.square())

    def greedy(
        self,
        shortlist: Shortlist,
        pool: Tensor,
        first: Tensor,
        budget: Budget,
        tell_level: bool = False,
        rules: Rules | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Forward selection: `first`, then whichever place of `pool` removes the most squared error
        for its cost, while one is affordable. Returns the picks, and what the others would add.

        A survey may hold no holiday. A few picks may then all be places that stray, of which none
        can tell when one comes. With `tell_level`, so few are picked again with that in mind.
        """
        placement = Placement(rules, pool.numpy(), budget) if rules else None
        picks, gain = self._select(shortlist, pool, first, budget, placement)
        if rules and placement and not placement.is_complete():
            order = best_first(picks, gain)[: len(pool)].numpy()
            picks = torch.from_numpy(place_in_order(rules, order, first.numpy(), budget))
            return self._select(shortlist, pool, picks, replace(budget, amount=-1), None)
        if tell_level and len(picks) <= _FEW_SENSORS:
            return self.greedy(
                self._with_level_shifts(shortlist), pool, first, budget, False, rules
            )
        return picks, gain

    def _select(
        self,
        shortlist: Shortlist,
        pool: Tensor,
        first: Tensor,
        budget: Budget,
        placement: Placement | None,
    ) -> tuple[Tensor, Tensor]:
        left, costs = budget.amount, torch.from_numpy(budget.costs)
        n, sources = self.locations, shortlist.sources
        cross, gram = shortlist.cross.clone(), shortlist.gram.clone()
        gain = torch.full((n,), -np.inf, dtype=torch.float64).index_fill_(0, pool, 0)
        listings = groups(sources.flatten(), n)

        def add_gains(rows: Tensor, sign: int) -> None:
            variance = gram.diagonal(dim1=1, dim2=2)[rows].clamp(min=1e-6)
            gains = (self.error_unit[rows, None] * cross[rows]).double().square() / variance
            gain.index_add_(0, sources[rows].flatten(), gains.flatten(), alpha=sign)

        add_gains(torch.arange(n), 1)
        picks: list[int] = []
        at_once = max(_CACHED_ELEMENTS // sources.shape[1] ** 2, 1)
        while True:
            if len(picks) < len(first):
                pick = int(first[len(picks)])
            else:
                worth = (gain / costs.clamp(min=1e-30)).masked_fill_(costs > left + 1e-9, -np.inf)
                if placement:
                    worth.masked_fill_(torch.from_numpy(~placement.allows(np.s_[:])), -np.inf)
                if worth[pick := int(worth.argmax())] == -np.inf:
                    return torch.tensor(picks, dtype=torch.int64), gain
            picks.append(pick)
            left -= float(costs[pick])
            if placement:
                placement.add(pick)
            rows, place = listings[pick] // sources.shape[1], listings[pick] % sources.shape[1]
            add_gains(rows, -1)
            pivot = gram[rows, place, place].clamp(min=1e-6).sqrt()[:, None]
            column, step = gram[rows, place] / pivot, cross[rows, place][:, None] / pivot
            for some, part in zip(rows.split(at_once), column.split(at_once), strict=True):
                gram.index_add_(0, some, part[:, :, None] * part[:, None, :], alpha=-1)
            cross[rows] -= step * column
            add_gains(rows, 1)
            gain[pick] = -np.inf


def best_first(picks: Tensor, gain: Tensor) -> Tensor:
    """Every place: the picks, the rest of the pool by what each would add, and then the others."""
    rest = gain.argsort(descending=True, stable=True)
    return torch.cat([picks, rest[~torch.isin(rest, picks)]])


def nested_shortlists(
    shorter: LaggedRegression, longer: LaggedRegression, among: Tensor
) -> tuple[Shortlist, Shortlist]:
    """Both regressions' shortlists. The covariance of all pairs is nearly all the work, and is a
    sum over rows, so it is taken only once for the rows that both start with."""
    shared = len(shorter.target_rows)
    first, second = (Search(each.recent, among, short=each.short) for each in (shorter, longer))
    if not (first.exhaustive and torch.equal(longer.target_rows[:shared], shorter.target_rows)):
        return first.run(shorter.ahead), second.run(longer.ahead)
    share = shared / len(longer.target_rows)
    for block in first.blocks():
        covariance = shorter.ahead[block] @ first.places.T
        first.take_best(block, covariance)
        covariance.addmm_(longer.ahead[block, shared:], second.places[:, shared:].T, beta=share)
        second.take_best(block, covariance)
    return first.shortlist(), second.shortlist()
