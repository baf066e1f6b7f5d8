"""The paper's genetic baseline: a search over sets of sensors."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
_POPULATION, _GENERATIONS, _MUTATION = 24, 30, 0.1


def evolve(
    free: Indices, count: int, fitness: Callable[[Indices], float], rng: np.random.Generator
) -> Indices:
    """`count` of the `free` places. Keeps the fitter half, and refills with their children."""

    def scored(genes: Indices) -> tuple[float, Indices]:
        return fitness(genes), genes

    def child(parents: list[tuple[float, Indices]]) -> Indices:
        first, second = rng.choice(len(parents), 2, replace=False)
        genes = rng.choice(np.union1d(parents[first][1], parents[second][1]), count, replace=False)
        genes = genes[rng.random(count) >= _MUTATION]
        mutations = rng.choice(np.setdiff1d(free, genes), count - len(genes), replace=False)
        return np.append(genes, mutations)

    population = [scored(rng.choice(free, count, replace=False)) for _ in range(_POPULATION)]
    for _ in range(_GENERATIONS):
        parents = sorted(population, key=lambda entry: -entry[0])[: _POPULATION // 2]
        population = parents + [scored(child(parents)) for _ in parents]
    return max(population, key=lambda entry: entry[0])[1]
