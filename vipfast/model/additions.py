"""Two paths beside the bridge that the paper does not have."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

# Where the held reading's share starts at the first step, and what is left of it after each.
_HOLD_START = 0.7
_NETWORK_DROPOUT = 0.3  # the share of training windows that go without the network term


class NetworkTerm(nn.Module):
    """What all sensors say together, such as a holiday, reaches each location by a gain of its own.

        term[j] = (1 + gain[j]) * mean over the sensors i of b̂[i] * S[i]

    With more sensors than a location has `links`, their mean is a fingerprint of the survey's day,
    which the network would learn by heart. So training then leaves the term out of some windows.

    Shapes:
        summary: (batch, m, width)
        result: (batch, n, width)
    """

    def __init__(self, locations: int, links: int, dropout: bool) -> None:
        super().__init__()
        self.links, self.dropout = links, dropout
        self.gain = nn.Parameter(torch.zeros(locations, 1))

    def factors(self, b_hat: Tensor, sensors: Tensor) -> tuple[Tensor, Tensor]:
        """The (n, 1) gains, and the (m, 1) weights of the mean."""
        return 1 + self.gain, b_hat[sensors, None] / len(sensors)

    def forward(self, summary: Tensor, b_hat: Tensor, sensors: Tensor) -> Tensor:
        gain, weights = self.factors(b_hat, sensors)
        mean = weights.T @ summary
        if self.training and self.dropout and len(sensors) > self.links:
            mean = mean * F.dropout(torch.ones_like(mean[:, :, :1]), _NETWORK_DROPOUT)
        return gain * mean


class OwnPath(nn.Module):
    """A sensed location reads its own sensor in three more ways. Its head gets a second summary,
    and after the head:

        forecast += hold_share * (last reading - forecast), if the last step has a reading
        forecast += scale * (residuals W_skip)

    The hold takes the head's noise out of the first steps, where repeating a reading is hard to
    beat. The skip carries a departure from the profile further ahead.

    Shapes:
        forecast and the result: (batch, horizon, m)
        residuals: (batch, history, m)
        held, present: (batch, 1, m), the last reading and whether there is one
        scale: (m,)
    """

    def __init__(self, features: int, width: int, history: int, horizon: int) -> None:
        super().__init__()
        self.summary = nn.Linear(features, width, bias=False)
        self.skip_weight = nn.Parameter(torch.zeros(history, horizon))
        self.hold_share = nn.Parameter(_HOLD_START ** torch.arange(1.0, horizon + 1))

    def forward(
        self, forecast: Tensor, residuals: Tensor, held: Tensor, present: Tensor, scale: Tensor
    ) -> Tensor:
        forecast = forecast + self.hold_share[:, None] * present * (held - forecast)
        return forecast + scale * (self.skip_weight.T @ residuals)
