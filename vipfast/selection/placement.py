"""Choosing sensors within the `Rules`: one at a time, or all at once where that is a dead end."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial import KDTree

from vipfast.errors import VipfastError, some
from vipfast.selection.rules import Indices, Rules

_SLACK = 1e-9
# The search stops by its work and not by the time, so that a seed gives the same sensors anywhere.
_SEARCH = {"node_limit": 2000, "mip_rel_gap": 0.05}
_MOST_CLASHES = 200_000  # pairs of places that are too near, past which there is no search
_INFEASIBLE = 2


@dataclass(frozen=True)
class Budget:
    """An `exact` one is a number of sensors that must all be placed."""

    amount: float
    costs: NDArray[np.float64]
    exact: bool

    @staticmethod
    def of_sensors(count: float, locations: int) -> "Budget":
        return Budget(count, np.ones(locations), math.isfinite(count))

    def __str__(self) -> str:
        if self.exact:
            return f"{self.amount:g} sensor{'s' * (self.amount != 1)}"
        return f"a budget of {self.amount:g}" if math.isfinite(self.amount) else "sensors"


class Placement:
    """Sensors picked so far from `pool`. It holds back what the regions' leasts will still cost."""

    def __init__(self, rules: Rules, pool: Indices, budget: Budget) -> None:
        self.rules, self.budget, self.left = rules, budget, budget.amount
        self.picks: list[int] = []
        self.counts = np.zeros_like(rules.regions.least)
        self.open = np.isin(np.arange(len(rules.ids)), pool)
        self.cheapest = np.full(len(self.counts), budget.costs.max())
        np.minimum.at(self.cheapest, rules.regions.of[pool], budget.costs[pool])

    def allows(self, places: int | slice) -> NDArray[np.bool_]:
        """What is refused once stays so."""
        regions = self.rules.regions
        lacking = np.maximum(regions.least - self.counts, 0)
        spendable = self.left - lacking @ self.cheapest + (lacking > 0) * self.cheapest
        spendable[self.counts >= regions.most] = -1
        affordable = self.budget.costs[places] <= spendable[regions.of[places]] + _SLACK
        return np.asarray(self.open[places] & affordable)

    def add(self, place: int) -> None:
        self.picks.append(place)
        self.left -= self.budget.costs[place]
        self.counts[self.rules.regions.of[place]] += 1
        self.open[self.rules.spacing.too_near(place) if self.rules.spacing else place] = False

    def is_complete(self) -> bool:
        spent = not self.budget.exact or self.left < 0.5
        return spent and bool((self.counts >= self.rules.regions.least).all())


def obeys(rules: Rules | None, budget: Budget, sensors: Indices) -> bool:
    """Return whether these sensors are within the budget and the rules."""
    if budget.costs[sensors].sum() > budget.amount + _SLACK:
        return False
    if rules is None:
        return True
    counts, regions, spacing = rules.by_region(sensors), rules.regions, rules.spacing
    if ((counts < regions.least) | (counts > regions.most)).any():
        return False
    return not (spacing and KDTree(spacing.points[sensors]).query_pairs(spacing.chord))


def place_in_order(rules: Rules, order: Indices, kept: Indices, budget: Budget) -> Indices:
    """`kept`, and then places as early in `order` as the rules allow. Raises if there are none."""
    placement = Placement(rules, order, budget)
    for place in kept.tolist():
        placement.add(place)
    for place in order.tolist():
        if placement.allows(place):
            placement.add(place)
    if placement.is_complete():
        return np.array(placement.picks, np.int64)
    _check_counts(rules, order, kept, budget)
    found = _search(rules, order, kept, budget, np.arange(len(rules.regions.least)))
    if isinstance(found, np.ndarray):
        return np.append(kept, found[~np.isin(found, kept)])
    raise VipfastError(_clash(rules, order, kept, budget, proven=found))


def _check_counts(rules: Rules, pool: Indices, kept: Indices, budget: Budget) -> None:
    regions = rules.regions
    needed = np.maximum(regions.least, rules.by_region(kept)).sum()
    if budget.exact and needed > budget.amount:
        asking = some([regions.names[region] for region in np.flatnonzero(regions.least)])
        raise VipfastError(
            f"the leasts of the regions {asking}{' and the sensors to keep' * bool(len(kept))} "
            f"take {needed} sensors, and the budget is {budget}"
        )
    room = np.minimum(regions.most, rules.by_region(pool)).sum()
    if budget.exact and room < budget.amount:
        capped = [regions.names[r] for r in np.flatnonzero(regions.most < rules.by_region(pool))]
        cause = f"the mosts of the regions {some(capped)}" if capped else "the eligible locations"
        raise VipfastError(f"{cause} leave room for {room} sensors, and the budget is {budget}")


def _search(
    rules: Rules, order: Indices, kept: Indices, budget: Budget, limited: Indices
) -> Indices | bool:
    """An integer program, with the limits of the `limited` regions. It gives places, or else
    whether it has proved that there are none."""
    regions, count = rules.regions, len(order)
    memberships = regions.of[order], np.arange(count)
    members = sparse.csr_array((np.ones(count), memberships), (len(regions.least), count))
    spent = budget.amount if budget.exact else 0
    constraints = [
        LinearConstraint(budget.costs[order][None], spent, budget.amount),
        LinearConstraint(members[limited], regions.least[limited], regions.most[limited]),
    ]
    if spacing := rules.spacing:
        tree = KDTree(spacing.points[order])
        if tree.count_neighbors(tree, spacing.chord) - count > 2 * _MOST_CLASHES:
            return False
        pairs = tree.query_pairs(spacing.chord, output_type="ndarray")
        ends = np.arange(len(pairs)).repeat(2), pairs.ravel()
        both = sparse.csr_array((np.ones(pairs.size), ends), (len(pairs), count))
        constraints.append(LinearConstraint(both, 0, 1))
    result = milp(
        np.linspace(-2, -1, count),  # the earlier, the better
        constraints=[constraint for constraint in constraints if constraint.A.shape[0]],
        integrality=np.ones(count),
        bounds=Bounds(np.isin(order, kept), 1),
        options=dict(_SEARCH),
    )
    return bool(result.status == _INFEASIBLE) if result.x is None else order[result.x > 0.5]


def _clash(rules: Rules, pool: Indices, kept: Indices, budget: Budget, proven: bool) -> str:
    """Names the fewest rules that cannot hold together."""
    regions, spacing = rules.regions, rules.spacing
    apart = f" at least {spacing.kilometres:g} km apart (--min-distance)" if spacing else ""
    beside = ", with the sensors to keep" * bool(len(kept))
    verdict = "there is no way" if proven else "found no way"
    if spacing and _search(rules, pool, kept, budget, pool[:0]) is True:
        return f"{verdict} to place {budget}{apart}{beside}; lower the distance or the budget"
    limited = np.flatnonzero((regions.least > 0) | (regions.most < rules.by_region(pool)))
    for region in limited if proven else []:
        if _search(rules, pool, kept, budget, limited[limited != region]) is True:
            limited = limited[limited != region]
    limits = []
    for r in limited[:5]:
        most = f", at most {regions.most[r]}" if regions.most[r] < len(rules.ids) else ""
        limits.append(f"{regions.names[r]!r} (at least {regions.least[r]}{most})")
    within = f" within the limits of the regions {', '.join(limits)}" * bool(limits)
    advice = "loosen a rule, or change the budget"
    return f"{verdict} to place {budget}{apart}{within}{beside}; {advice}"
