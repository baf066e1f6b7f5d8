"""The sensors that a fit starts from, by each method."""

from functools import cached_property, partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from vipfast.data.graph import plane_positions
from vipfast.data.readings import Readings
from vipfast.errors import some, warn
from vipfast.health.survey import unwell
from vipfast.selection.genetic import Indices, evolve
from vipfast.selection.greedy import Greedy, best_first
from vipfast.selection.grid import one_per_cell
from vipfast.selection.judge import Judge, cells_per_verdict
from vipfast.selection.placement import Budget, obeys, place_in_order
from vipfast.selection.request import Request
from vipfast.selection.rules import Rules
from vipfast.selection.swaps import improved_by_swaps
from vipfast.statistics.regression import LaggedRegression, nested_shortlists
from vipfast.statistics.shortlist import Shortlist
from vipfast.statistics.survey import Survey

_LEAST_COVERAGE, _BARRED = 0.5, -1
_UNWELL, _LAST = 0.25, -0.5  # times a location's coverage, and in place of a sum's
_GENETIC_LINKS = 8  # as many as the default bridge gives a location
# Swaps get a fixed amount of work, of a few seconds. A large network, where they gain nothing, can
# afford too few.
_SWAP_CELLS, _FEWEST_TRIES = 1 << 29, 48


class Selector:
    """`pool` holds the locations that may get a sensor, and `kept` those that must."""

    def __init__(
        self,
        data: Readings,
        survey: Survey,
        request: Request,
        shifts: bool = False,
        rules: Rules | None = None,
    ) -> None:
        self.rules, self.budget = rules, Budget.of_sensors(request.sensors, len(data.ids))
        self.shifts = shifts  # whether the model will be taught to follow the network's level
        self.data, self.survey, self.request = data, survey, request
        self.kept = torch.tensor(request.keep, dtype=torch.int64)
        coverage = survey.coverage.copy()
        if sparse := [data.ids[i] for i in request.keep if coverage[i] < _LEAST_COVERAGE]:
            warn(f"keeping {some(sparse)} as asked, though most of their readings are missing")
        coverage[unwell(survey.faults, survey.readings.shape)] *= _UNWELL
        coverage[data._sums] = _LAST
        coverage[list(request.keep)] = np.inf
        coverage[list(request.exclude)] = _BARRED
        if rules:
            coverage[~rules.eligible] = _BARRED
        self.fullest_first = np.argsort(-coverage, kind="stable")[: (coverage > _BARRED).sum()]
        if rules:
            rules.check(self.kept.numpy(), self.fullest_first)
        # A place that is mostly empty, unwell or a sum is taken only to fill the budget.
        count = max(int((coverage >= _LEAST_COVERAGE).sum()), request.sensors)
        self.pool = torch.from_numpy(np.sort(self.fullest_first[:count]))

    def make_room(self, budget: Budget) -> None:
        """Widens the pool to hold a placement within the rules. Raises if there is none."""
        if self.rules:
            placed = place_in_order(self.rules, self.fullest_first, self.kept.numpy(), budget)
            self.pool = torch.from_numpy(np.union1d(self.pool.numpy(), placed))

    @cached_property
    def regression(self) -> LaggedRegression:
        """On training rows alone: links and their weights must leave validation rows unseen."""
        return LaggedRegression(self.survey, self.survey.train_windows)

    @cached_property
    def shortlist(self) -> Shortlist:
        return self.regression.shortlist(self.pool)

    def ranking_regression(self) -> LaggedRegression:
        """Validation rows count too. No profile was fitted to them, so they show what drifts."""
        windows = np.append(self.survey.train_windows, self.survey.validation_windows)
        return LaggedRegression(self.survey, windows)

    def greedy(self) -> Greedy:
        """Prepare forward selection. It is not kept, as it takes gigabytes on a large network."""
        ranking = self.ranking_regression()
        # Training will want its own shortlist next, and the two share most of their work.
        self.shortlist, candidates = nested_shortlists(self.regression, ranking, self.pool)
        return Greedy(ranking, candidates, self.pool, self.kept, self.rules, self.shifts)

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.survey, self.pool.numpy())

    def best_within(self, greedy: Greedy, budget: Budget) -> tuple[Tensor, Tensor]:
        """Return the sensors that forward selection and swaps choose, and every place in order of
        merit, with those first."""
        picks, gain = greedy.choose(budget)
        order = best_first(picks, gain)
        tries = _SWAP_CELLS // cells_per_verdict(self.survey, len(picks))
        if tries < _FEWEST_TRIES or not len(self.kept) < len(picks) < len(self.pool):
            return picks, order
        pool = order[: len(self.pool)].numpy()
        # By turns, a place that would tell most and one that is busiest, and so drifts most.
        busiest = pool[np.argsort(-self.survey.profile.level[pool], kind="stable")]
        prospects = pd.unique(np.stack([pool, busiest], 1).ravel())
        is_allowed = partial(obeys, self.rules, budget)
        swapped = improved_by_swaps(
            self.judge, picks.numpy(), len(self.kept), prospects, is_allowed, tries
        )
        picks = torch.from_numpy(swapped)
        return picks, torch.cat([picks, order[~torch.isin(order, picks)]])

    @cached_property
    def greedy_order(self) -> Tensor:
        return self.best_within(self.greedy(), self.budget)[1]

    def within_rules(self, order: Indices) -> Indices:
        """The kept sensors, and the rest of the budget from as early in `order` as may be."""
        assert self.rules
        order = np.append(self.kept.numpy(), order[~np.isin(order, self.kept.numpy())])
        return place_in_order(self.rules, order, self.kept.numpy(), self.budget)

    def pinned(self, survivors: Tensor, b_hat: Tensor) -> Tensor:
        """What a pruning round must leave. Under rules that is a whole placement, the best that
        the survivors allow, so that there is always one for the last round to end on."""
        if not self.rules:
            return self.kept.to(survivors.device)
        order = survivors[b_hat.detach()[survivors].abs().argsort(descending=True, stable=True)]
        return torch.from_numpy(self.within_rules(order.cpu().numpy())).to(survivors.device)

    def starting_sensors(self, seed: int, candidates: int | None = None) -> Tensor:
        """For VIP, what it then prunes: the greedy ranking's first `candidates`, or the whole pool.
        For any other method, the final choice."""
        if self.request.method == "vip" and len(self.kept) < self.request.sensors:
            if candidates is None:
                return self.pool
            return self.greedy_order[: min(candidates, len(self.pool))].sort().values
        free = np.setdiff1d(self.pool.numpy(), self.kept.numpy())
        count = self.request.sensors - len(self.kept)
        chosen = self._choose(free, count, np.random.default_rng(seed)) if count else free[:0]
        if self.rules and count:  # the method's choice, with stand-ins for what breaks a rule
            others = np.setdiff1d(free, chosen)
            order = np.append(chosen, self._by_preference(others, np.random.default_rng(seed)))
            chosen = self.within_rules(order)[len(self.kept) :]
        return torch.cat([self.kept, torch.tensor(chosen)]).sort().values

    def method_that_chooses(self, starting: int, ranked: bool) -> str:
        """VIP chooses only if it starts from more sensors than it keeps."""
        request = self.request
        if len(self.kept) == request.sensors:
            return "given"
        nothing_to_prune = request.method == "vip" and starting == request.sensors
        return "greedy" if ranked and nothing_to_prune else request.method

    def _choose(self, free: Indices, count: int, rng: np.random.Generator) -> Indices:
        method, graph = self.request.method, self.data.graph
        if method == "greedy":
            return self.greedy_order[len(self.kept) : self.request.sensors].numpy()
        if method == "random":
            return rng.choice(free, count, replace=False)
        if method == "genetic":
            return evolve(free, count, self._explained_by, rng)
        ranked = self._by_preference(free, rng)
        if method != "grid":
            return ranked[:count]
        positions = plane_positions(self.data.coords, graph)
        assert positions is not None
        return ranked[one_per_cell(positions[ranked], count)]

    def _by_preference(self, places: Indices, rng: np.random.Generator) -> Indices:
        method, graph = self.request.method, self.data.graph
        if method == "random":
            return rng.permutation(places)
        degree = np.zeros(self.survey.locations) if graph is None else np.diff(graph.indptr)
        score = self.survey.profile.level if method == "max-value" else degree
        return places[np.argsort(-score[places], kind="stable")]

    def _explained_by(self, chosen: Indices) -> float:
        sensors = torch.cat([self.kept, torch.tensor(chosen)])
        return self.regression.explained(self.shortlist.among(sensors, _GENETIC_LINKS))
