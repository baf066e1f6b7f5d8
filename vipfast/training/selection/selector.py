"""Which places may get a sensor, and the ways of choosing among them other than VIP's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from vipfast.data.graph.layout import plane_positions
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError, some, warn
from vipfast.training.selection.methods import METHODS
from vipfast.training.selection.regression import LaggedRegression, Shortlist
from vipfast.training.training_set import TrainingSet

_LEAST_COVERAGE = 0.5
_POPULATION, _GENERATIONS, _MUTATION, _GENETIC_LINKS = 24, 30, 0.1, 8
Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Request:
    sensors: int
    method: str = "vip"
    keep: tuple[int, ...] = ()
    exclude: tuple[int, ...] = ()


def make_request(
    data: Readings, sensors: int, method: str, keep: Sequence[str], exclude: Sequence[str]
) -> Request:
    if method not in METHODS:
        raise VipfastError(f"unknown selection {method!r}; choose from {', '.join(METHODS)}")
    if method == "max-degree" and data.graph is None:
        raise VipfastError("max-degree needs a graph; give one with --graph")
    if method == "grid" and plane_positions(data.coords, data.graph) is None:
        raise VipfastError("grid needs to know where the locations are; give --coords or --graph")
    kept, excluded = _positions(data.ids, keep, "keep"), _positions(data.ids, exclude, "exclude")
    if both := [data.ids[index] for index in sorted(set(kept) & set(excluded))]:
        raise VipfastError(f"cannot both keep and exclude {some(both)}")
    if len(kept) > sensors:
        raise VipfastError(
            f"cannot keep {len(kept)} sensors with a budget of {sensors}; raise --sensors"
        )
    if len(data.ids) - len(excluded) < sensors:
        left = len(data.ids) - len(excluded)
        raise VipfastError(f"only {left} locations are not excluded, for {sensors} sensors")
    return Request(sensors, method, kept, excluded)


def _positions(ids: list[str], names: Sequence[str], option: str) -> tuple[int, ...]:
    wanted = [names] if isinstance(names, str) else list(map(str, names))
    place = {name: position for position, name in enumerate(ids)}
    if unknown := [name for name in wanted if name not in place]:
        raise VipfastError(f"{option} names {some(unknown)}, which match no column of the data")
    return tuple(sorted({place[name] for name in wanted}))


class Selector:
    def __init__(self, data: Readings, training_set: TrainingSet, request: Request) -> None:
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

    def greedy_order(self) -> Tensor:
        """Every place, best first: the budget's worth by forward selection, then the rest."""
        regression, costs = (
            self.ranking_regression(),
            torch.ones(self.training_set.locations, dtype=torch.float64),
        )
        picks, gain = regression.greedy(
            regression.shortlist(self.pool), self.pool, self.kept, self.request.sensors, costs
        )
        rest = gain.argsort(descending=True, stable=True)
        return torch.cat([picks, rest[~torch.isin(rest, picks)]])

    def starting_sensors(self, seed: int) -> Tensor:
        """The whole pool for VIP, which then prunes it; the final choice for any other method."""
        if self.request.method == "vip" and len(self.kept) < self.request.sensors:
            return self.pool
        free = np.setdiff1d(self.pool.numpy(), self.kept.numpy())
        count = self.request.sensors - len(self.kept)
        chosen = self._choose(free, count, np.random.default_rng(seed)) if count else free[:0]
        return torch.cat([self.kept, torch.tensor(chosen)]).sort().values

    def _choose(self, free: Indices, count: int, rng: np.random.Generator) -> Indices:
        method, graph = self.request.method, self.data.graph
        if method == "greedy":
            return self.greedy_order()[len(self.kept) : self.request.sensors].numpy()
        if method == "random":
            return rng.choice(free, count, replace=False)
        if method == "genetic":
            return self._evolve(free, count, rng)
        degree = np.zeros(self.training_set.locations) if graph is None else np.diff(graph.indptr)
        score = self.training_set.profile.level if method == "max-value" else degree
        ranked = free[np.argsort(-score[free], kind="stable")]
        if method != "grid":
            return ranked[:count]
        positions = plane_positions(self.data.coords, graph)
        assert positions is not None
        return ranked[one_per_cell(positions[ranked], count)]

    def _evolve(self, free: Indices, count: int, rng: np.random.Generator) -> Indices:
        """Keeps the fitter half, and refills with their children. Fitness is the regression's."""

        def scored(genes: Indices) -> tuple[float, Indices]:
            sensors = torch.cat([self.kept, torch.tensor(genes)])
            return self.regression.explained(self.shortlist.among(sensors, _GENETIC_LINKS)), genes

        def child(parents: list[tuple[float, Indices]]) -> Indices:
            first, second = rng.choice(len(parents), 2, replace=False)
            genes = rng.choice(
                np.union1d(parents[first][1], parents[second][1]), count, replace=False
            )
            genes = genes[rng.random(count) >= _MUTATION]
            return np.append(
                genes, rng.choice(np.setdiff1d(free, genes), count - len(genes), replace=False)
            )

        population = [scored(rng.choice(free, count, replace=False)) for _ in range(_POPULATION)]
        for _ in range(_GENERATIONS):
            parents = sorted(population, key=lambda entry: -entry[0])[: _POPULATION // 2]
            population = parents + [scored(child(parents)) for _ in parents]
        return max(population, key=lambda entry: entry[0])[1]


def one_per_cell(positions: NDArray[np.float64], count: int) -> Indices:
    """The first point in each of the `count` fullest cells of the coarsest grid that has as many.

    If no grid does, because points coincide or have no position, the earliest others fill up.
    """
    known = np.flatnonzero(np.isfinite(positions).all(axis=1))
    chosen = known[:0]
    if len(known):
        shifted = positions[known] - positions[known].min(0)
        unit = shifted / (shifted.max() * 1.000001 or 1)
        for side in np.unique(np.geomspace(1, 4096, 200).astype(int)):
            _, first, sizes = np.unique(
                (unit * side).astype(int) @ [side, 1], True, return_counts=True
            )
            chosen = known[first[np.argsort(-sizes, kind="stable")[:count]]]
            if len(chosen) == count:
                break
    return np.append(chosen, np.setdiff1d(np.arange(len(positions)), chosen)[: count - len(chosen)])
