"""A linear view of who informs whom: it ranks sensors and picks each location's links.

Everything here works on blocks of locations, so no array grows with n * n or m * n.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from vipfast.training.survey import Survey

_CLIP = 3.0  # residual deviations; the loss is absolute error, so outliers must not lead
_RECENT_STEPS = 3
_MOST_ROWS = 4096
_BLOCK_ELEMENTS = 1 << 24
_GRAM_ELEMENTS = 1 << 25  # shared by all locations' candidate-by-candidate matrices
_FEWEST_CANDIDATES = 32
_RIDGE = 0.05


class LinearProbe:
    """Pairs each place's recent residual with each location's residual half a horizon later."""

    def __init__(self, survey: Survey) -> None:
        ends = torch.from_numpy(survey.train_windows)
        ends = ends[:: -(-len(ends) // _MOST_ROWS)]
        steps = min(_RECENT_STEPS, survey.history)

        def at(rows: Tensor) -> Tensor:
            return survey.train_residual[rows].clamp_(-_CLIP, _CLIP)

        recent = at(ends)
        for lag in range(1, steps):
            recent += at(ends - lag)
        # Both are (n, rows), scaled so that a dot product is a covariance.
        self.recent = recent.div_(steps * len(ends) ** 0.5).T.contiguous()
        self.ahead = at(ends + (survey.horizon + 1) // 2).div_(len(ends) ** 0.5).T.contiguous()
        self.error_unit = torch.from_numpy(survey.residual_scale)
        self.locations = survey.locations

    def _blocks(self, elements_each: int) -> Iterator[slice]:
        size = max(1, _BLOCK_ELEMENTS // elements_each)
        return (slice(start, start + size) for start in range(0, self.locations, size))

    def best_sources(self, among: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Each location's `count` most telling places of `among`, and their covariance with it."""
        sources = self.recent[among]
        strength = (sources.square().sum(1) + _RIDGE).rsqrt()
        chosen, covariances = [], []
        for block in self._blocks(len(among)):
            covariance = self.ahead[block] @ sources.T
            top = (covariance.abs() * strength).topk(min(count, len(among))).indices
            chosen.append(among[top])
            covariances.append(covariance.gather(1, top))
        return torch.cat(chosen), torch.cat(covariances)

    def gram(self, sources: Tensor) -> Tensor:
        """(n, count, count) ridged covariances among each location's sources."""
        count = sources.shape[1]
        gram = torch.empty(self.locations, count, count)
        for block in self._blocks(count * self.recent.shape[1]):
            picked = self.recent[sources[block]]
            gram[block] = picked @ picked.mT
        return gram.add_(_RIDGE * torch.eye(count))

    def greedy_order(self, count: int, eligible: Tensor) -> Tensor:
        """Every place, best first: `count` by forward selection, the rest by what they would add.

        Each location regresses on the picks among its own candidates. A pick's gain is the fall
        in the locations' residual deviations, in original units.
        """
        n = self.locations
        candidates = max(_FEWEST_CANDIDATES, int((_GRAM_ELEMENTS / n) ** 0.5))
        sources, cross = self.best_sources(eligible.nonzero()[:, 0], candidates)
        gram = self.gram(sources)
        variance = self.ahead.square().sum(1)

        def gains(rows: Tensor) -> Tensor:
            explained = cross[rows].square() / gram.diagonal(dim1=1, dim2=2)[rows].clamp(min=1e-6)
            before = variance[rows, None].clamp(min=0)
            fall = before.sqrt() - (before - explained).clamp(min=0).sqrt()
            return (self.error_unit[rows, None] * fall).double().flatten()

        total = torch.zeros(n, dtype=torch.float64)
        total.index_add_(0, sources.flatten(), gains(torch.arange(n)))
        total[~eligible] = -1
        picks = []
        for _ in range(count):
            picks.append(pick := int(total.argmax()))
            rows, place = (sources == pick).nonzero().T
            total.index_add_(0, sources[rows].flatten(), gains(rows), alpha=-1)
            pivot = gram[rows, place, place].sqrt()[:, None]
            column, step = gram[rows, place] / pivot, cross[rows, place][:, None] / pivot
            gram[rows] -= column[:, :, None] * column[:, None, :]
            cross[rows] -= step * column
            variance[rows] -= step[:, 0].square()
            total.index_add_(0, sources[rows].flatten(), gains(rows))
            total[pick] = -np.inf
        rest = total.argsort(descending=True, stable=True)[: n - count]
        return torch.cat([torch.tensor(picks), rest])
