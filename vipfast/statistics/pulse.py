"""What the sensors say together over a record: how the network moved, and each one beside it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vipfast.baked.calendar import DAY
from vipfast.baked.model import Floats
from vipfast.baked.scale import Scale

# Deviations of the Gaussians that smooth a record, in steps.
QUICK_SPANS = (3.0, 0.5)
_SEASON = 7 * DAY
_DOUBT = 0.02  # the weight of "nothing has changed", against 1 for an ordinary row
SIGNED_DOUBT = 2e-4  # of a season in signed readings, where 2% can be more than the usual error
_DISSENT = 1.5  # usual departures, at which a sensor that differs from the median counts half
_LONGEST_GAUSSIAN = 4


class Pulse(NamedTuple):
    network: Floats  # (rows, 2): its quick departure, and its slow one
    own: Floats  # (rows, m): each sensor's departure beyond the network's
    evidence: Floats  # (rows,): 1 where sensors were read, and 0 far from any reading


@dataclass(frozen=True)
class Panel:
    """The m sensors, as witnesses of the whole network."""

    scale: Scale
    trust: Floats  # (m,) larger for one that keeps to its profile; an ordinary row adds up to 1
    bias: Floats  # (m,) the mean change, as a profile is nearer a median than a mean
    usual_departure: float
    slow_steps: float  # the span that parts the network's slow movement from its quick one

    def pulse(self, readings: Floats, usual: Floats, step_seconds: int) -> Pulse:
        """Both are (rows, m). Each span adds what the longer ones left, so a sensor's gap is
        bridged by where it stood before and after."""
        usual = self.scale.moved(usual, self.bias)
        weights = ~np.isnan(readings) * self.scale.weight(usual)
        weighted = np.nan_to_num(self.scale.change(readings, usual)) * weights
        season = max(_SEASON / step_seconds, 2 * self.slow_steps)
        network, own = np.zeros((len(usual), 1), np.float32), np.zeros_like(weights)
        networks: list[Floats] = []
        owns = [own]
        for span in (season, self.slow_steps, *QUICK_SPANS):
            support = smoothed(weights, span).clip(min=0)
            news = self.scale.root(smoothed(weighted, span) / (support + 1e-6)) - network - own
            trusted = support * self.trust
            doubt = SIGNED_DOUBT if span == season and not self.scale.by_ratio else _DOUBT
            common = consensus(news, trusted, median_of(news, support), self.usual_departure, doubt)
            network, own = network + common, own + (news - common) * support / (support + _DOUBT)
            networks, owns = [*networks, network], [owns[-1], own]
        slow, total = networks[1], trusted.sum(1)
        both = np.hstack([(networks[2] + networks[3]) / 2 - slow, slow])
        return Pulse(both, (owns[0] + owns[1]) / 2, total / (total + _DOUBT))


def consensus(departures: Any, weights: Any, median: Any, usual: float, doubt: float) -> Any:
    """From (..., m) arrays or tensors to (..., 1): a mean that one faulty sensor does not drag,
    and that falls to 0 with the weights. Of two sensors, neither can be outvoted."""
    total = weights.sum(-1)[..., None]
    if departures.shape[-1] > 2:
        weights = weights / (1 + ((departures - median) / (_DISSENT * usual)) ** 2)
    mean = (departures * weights).sum(-1) / (weights.sum(-1) + 1e-12)
    return mean[..., None] * total / (total + doubt)


def median_of(values: Floats, support: Floats) -> Floats:
    """(rows, 1), of the entries that have support. It is 0 in a row with none."""
    known = support > _DOUBT / 10
    ordered, count = np.sort(np.where(known, values, np.inf), axis=1), known.sum(1, keepdims=True)
    low, high = (np.take_along_axis(ordered, k // 2, 1) for k in ((count - 1).clip(min=0), count))
    return np.where(count > 0, (low + high) / 2, 0)


def smoothed(values: Floats, span: float) -> Floats:
    """Along the rows, with zeros beyond them. Three running means stand in for a long Gaussian,
    at a cost that does not grow with it."""
    from scipy.ndimage import gaussian_filter1d, uniform_filter1d  # a server has no SciPy

    if span <= _LONGEST_GAUSSIAN:
        return gaussian_filter1d(values, span, axis=0, mode="constant")
    for _ in range(3):
        values = uniform_filter1d(values, 2 * round(span) + 1, axis=0, mode="constant")
    return values
