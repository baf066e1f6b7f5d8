"""A linear view of who informs whom: it ranks sensors and picks each location's links.

Each location looks at a short list of candidates. So nothing here grows with n * n or m * n, once n
is past a few hundred.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from vipfast.statistics.shortlist import Search, Shortlist, ShortRows
from vipfast.statistics.survey import Survey

_CLIP = 10.0  # residual deviations: enough for a real incident, and not for a wild reading
_RECENT_STEPS = 3
MOST_WINDOWS = 4096


class LaggedRegression:
    """Pairs each place's recent residual with each location's residual half a horizon later.

    For location j and its candidate places S, over the sampled windows:

        ahead[j] ≈ w · recent[S],  with  w = (cov(recent[S]) + ridge I)⁻¹ cov(recent[S], ahead[j])

    A residual is a reading less its profile, over the location's scale. This is not in the paper.
    """

    def __init__(self, survey: Survey, windows: NDArray[np.int64]) -> None:
        # A checkpoint's weights belong to the links that this sample gives, so it must not change.
        ends = torch.from_numpy(windows)[:: math.ceil(len(windows) / MOST_WINDOWS)]
        steps = min(_RECENT_STEPS, survey.history)

        def at(rows: Tensor) -> Tensor:
            return torch.from_numpy(survey.residual)[rows].clamp_(-_CLIP, _CLIP)

        recent = at(ends)
        for lag in range(1, steps):
            recent += at(ends - lag)
        # Both are (n, rows), scaled so that a dot product is a covariance.
        self.recent = recent.div_(steps * len(ends) ** 0.5).T.contiguous()
        self.target_rows = ends + (survey.horizon + 1) // 2
        self.ahead = at(self.target_rows).div_(len(ends) ** 0.5).T.contiguous()
        short = torch.from_numpy(np.flatnonzero(survey.short))
        counts = torch.from_numpy(survey.readings)[self.target_rows[:, None], short]
        self.short = ShortRows(short, ~counts.isnan().T)
        self.error_unit = torch.from_numpy(survey.residual_scale)
        self.level = torch.from_numpy(survey.profile.level - survey.origin)

    def shortlist(self, among: Tensor, count: int | None = None) -> Shortlist:
        """Each location's `count` most telling places of `among`; by default, as many as fit."""
        return Search(self.recent, among, count, self.short).run(self.ahead)

    def explained(self, shortlist: Shortlist) -> float:
        """The squared error that regressing on a shortlist removes, in original units."""
        return float((shortlist.coefficients() * shortlist.cross).sum(1) @ self.error_unit.square())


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
