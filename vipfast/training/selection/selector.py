"""The sensors that a fit starts from, by each method."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from vipfast.data.graph.layout import plane_positions
from vipfast.data.readings import Readings
from vipfast.errors import some, warn
from vipfast.training.selection.genetic import Indices, evolve
from vipfast.training.selection.grid import one_per_cell
from vipfast.training.selection.regression import LaggedRegression, nested_shortlists
from vipfast.training.selection.request import Request
from vipfast.training.selection.shortlist import Shortlist
from vipfast.training.training_set import TrainingSet

_LEAST_COVERAGE = 0.5
_GENETIC_LINKS = 8  # as many as the default bridge gives a location


class Selector:
    """`pool` holds the locations that may get a sensor, and `kept` those that must."""

    def __init__(
        self, data: Readings, training_set: TrainingSet, request: Request, shifts: bool = False
    ) -> None:
        self.shifts = shifts  # whether the model will be taught to follow the network's level
        self.data, self.training_set, self.request = data, training_set, request
        self.kept = torch.tensor(request.keep, dtype=torch.int64)
        coverage = training_set.coverage.copy()
        if sparse := [data.ids[i] for i in request.keep if coverage[i] < _LEAST_COVERAGE]:
            warn(f"keeping {some(sparse)} as asked, though most of their readings are missing")
        coverage[list(request.keep)], coverage[list(request.exclude)] = 2, -1
        # A place that is mostly empty is a last resort, taken only to fill the budget.
        count = max(int((coverage >= _LEAST_COVERAGE).sum()), request.sensors)
        self.pool = torch.from_numpy(np.sort(np.argsort(-coverage, kind="stable")[:count]))

    @cached_property
    def regression(self) -> LaggedRegression:
        """On training rows alone: links and their weights must leave validation rows unseen."""
        return LaggedRegression(self.training_set, self.training_set.train_windows)

    @cached_property
    def shortlist(self) -> Shortlist:
        return self.regression.shortlist(self.pool)

    def ranking_regression(self) -> LaggedRegression:
        """Validation rows count too. No profile was fitted to them, so they show what drifts."""
        windows = np.append(self.training_set.train_windows, self.training_set.validation_windows)
        return LaggedRegression(self.training_set, windows)

    @cached_property
    def greedy_order(self) -> Tensor:
        """Every place, best first: the budget's worth by forward selection, then the rest."""
        ranking = self.ranking_regression()
        # Training will want its own shortlist next, and the two share most of their work.
        self.shortlist, candidates = nested_shortlists(self.regression, ranking, self.pool)
        costs = torch.ones(self.training_set.locations, dtype=torch.float64)
        picks, gain = ranking.greedy(
            candidates, self.pool, self.kept, self.request.sensors, costs, self.shifts
        )
        rest = gain.argsort(descending=True, stable=True)
        return torch.cat([picks, rest[~torch.isin(rest, picks)]])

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
        return torch.cat([self.kept, torch.tensor(chosen)]).sort().values

    def _choose(self, free: Indices, count: int, rng: np.random.Generator) -> Indices:
        method, graph = self.request.method, self.data.graph
        if method == "greedy":
            return self.greedy_order[len(self.kept) : self.request.sensors].numpy()
        if method == "random":
            return rng.choice(free, count, replace=False)
        if method == "genetic":
            return evolve(free, count, self._explained_by, rng)
        degree = np.zeros(self.training_set.locations) if graph is None else np.diff(graph.indptr)
        score = self.training_set.profile.level if method == "max-value" else degree
        ranked = free[np.argsort(-score[free], kind="stable")]
        if method != "grid":
            return ranked[:count]
        positions = plane_positions(self.data.coords, graph)
        assert positions is not None
        return ranked[one_per_cell(positions[ranked], count)]

    def _explained_by(self, chosen: Indices) -> float:
        sensors = torch.cat([self.kept, torch.tensor(chosen)])
        return self.regression.explained(self.shortlist.among(sensors, _GENETIC_LINKS))
