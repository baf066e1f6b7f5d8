"""Which places each location is likely to move with, without comparing all pairs.

This is an inverted file, as in nearest-neighbour search. Places that move together, or exactly
against each other, form a cell, and a location is compared only with the places of the cells whose
centres suit it best. The cost grows with n^1.5.
"""

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

_CELLS_PER_ROOT = 3  # times the square root of the number of places
_ROUNDS = 4
_ROWS_AT_ONCE = 2048


def likely_pairs(ahead: Tensor, places: Tensor, probes: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Rows of `ahead`, and the rows of `places` in one cell. Each row meets `probes` cells."""
    cells, centres = _cells(places)
    probes = min(probes, len(cells))
    parts = ahead.split(_ROWS_AT_ONCE)
    probed = torch.cat([(part @ centres.T).abs().topk(probes).indices for part in parts])
    for cell, visits in zip(cells, groups(probed.flatten(), len(cells)), strict=True):
        if len(visits):
            yield from ((rows, cell) for rows in (visits // probes).split(_ROWS_AT_ONCE))


def _cells(places: Tensor) -> tuple[list[Tensor], Tensor]:
    """k-means by the absolute cosine, from evenly spaced places. No cell is empty or very large."""
    size = math.ceil(len(places) ** 0.5 / _CELLS_PER_ROOT)
    centres = F.normalize(places[::size])
    for _ in range(_ROUNDS):
        parts = places.split(_ROWS_AT_ONCE)
        nearest = torch.cat([(part @ centres.T).abs().argmax(1) for part in parts])
        found = [
            (cell, (places[cell] @ centre).sign() @ places[cell])
            for centre, members in zip(centres, groups(nearest, len(centres)), strict=True)
            if len(members)
            for cell in members.tensor_split(math.ceil(len(members) / (2 * size)))
        ]
        centres = F.normalize(torch.stack([total for _, total in found]))
    return [cell for cell, _ in found], centres


def groups(labels: Tensor, count: int) -> list[Tensor]:
    """For each label, where it occurs."""
    return list(labels.argsort(stable=True).split(labels.bincount(minlength=count).tolist()))
