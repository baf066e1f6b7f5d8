"""A ranking of sensors by how badly each one's place is forecast while it is hidden.

It stands in for |b̂| in Eq. 7, and is not in the paper. There b̂ scales only the graph term of the
bridge, so the loss hardly moves it, and its order is mostly that of its start.
"""

import torch
from torch import Tensor

from vipfast.training.ranks import Ranks

_KEPT_SHARE = 0.995  # of the sums at each batch, since what a sensor adds changes as others go


class HiddenErrors:
    """A running mean for each location.

    Attributes:
        sums: (2, n), of the errors in the windows that hid its sensor, and of those windows.
    """

    def __init__(self, locations: int, ranks: Ranks) -> None:
        self.ranks = ranks
        self.sums = torch.zeros(2, locations, device=ranks.device)

    def add(self, sensors: Tensor, errors: Tensor, hidden: Tensor) -> None:
        """`errors` is (batch, horizon, m) at the `sensors`, signed, and NaN without a label.
        `hidden` is (batch, m).

        The mean over the horizon comes first, so that noise, which no sensor would foresee, mostly
        cancels. A window without labels counts as no error: a sensor there would be as silent.
        """
        lasting = errors.nanmean(1).nan_to_num().abs()
        parts = torch.stack([lasting * hidden, hidden, lasting, torch.ones_like(lasting)])
        while_hidden, times_hidden, overall, windows = self.ranks.total(parts.sum(1))
        # As multiples of the batch's usual error. That falls in training, and a masked sensor's
        # mean, which stands still, would otherwise soon look the largest.
        usual = (overall.sum() / windows.sum()).clamp(min=torch.finfo(lasting.dtype).tiny)
        latest = torch.stack([while_hidden / usual, times_hidden])
        self.sums[:, sensors] = _KEPT_SHARE * self.sums[:, sensors] + latest

    def importance(self) -> Tensor:
        """(n,). A sensor that has not been hidden yet comes first, so that it gets its turn."""
        errors, windows = self.sums
        return torch.where(windows > 0, errors / windows, torch.finfo(errors.dtype).max)
