"""The statistical model's forecast: the sensors' departures go on, and the locations follow."""

from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vipfast.baked.scale import Scale
from vipfast.statistics.model_fit import ModelFitter
from vipfast.statistics.network_model import Responses, season_share
from vipfast.statistics.pulse import SIGNED_DOUBT, consensus
from vipfast.statistics.windows import spread_out

_SHORT_MEANS = (1, 2, 4)  # steps; longer ones triple up to the whole history
_DOUBT = 0.05  # the weight of "no departure", against 1 for ordinary readings
_PRIOR_DAYS = 30 / 24
# A survey shows weather, which passes, and no season, which stays. This is the variance of the
# levels that service is taken to add.
_UNSEEN_LEVELS = 0.05
_MOST_READINGS, _MOST_WINDOWS, _FEWEST_WINDOWS = 1 << 19, 3000, 128


class LinearForecast:
    """Each step ahead is a regression on the means of the last 1, 2, 4 and more steps: one for the
    network, and one that all sensors share for what they have beyond it. Both are shrunk toward
    "the whole window's mean goes on"."""

    def __init__(self, fitter: ModelFitter, responses: Responses) -> None:
        survey, panel = fitter.survey, fitter.panel
        self.history, self.usual_departure = survey.history, panel.usual_departure
        self.by_ratio, self.network_error = panel.scale.by_ratio, fitter.network_error
        spans = [*_SHORT_MEANS, *(_SHORT_MEANS[-1] * 3**k for k in range(1, 7))]
        self.spans = [*(span for span in spans if span < self.history), self.history]
        arrays = {"floor": fitter.scale.floor, "trust": panel.trust, "sensors": fitter.sensors}
        arrays |= vars(responses)
        self.tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        self.tensors["sensors"] = self.tensors["sensors"].long()
        self._fit(fitter)

    def to(self, device: torch.device) -> "LinearForecast":
        self.tensors = {name: tensor.to(device) for name, tensor in self.tensors.items()}
        return self

    def part(self, places: Tensor, sensors: Tensor) -> "LinearForecast":
        """Of some places, among which the sensors stand at these positions."""
        part = copy(self)
        rows = {
            name: self.tensors[name][places] for name in ("floor", "follows", "links", "weights")
        }
        part.tensors = self.tensors | rows | {"sensors": sensors}
        return part

    def __call__(self, values: Tensor, usual: Tensor) -> Tensor:
        """(batch, horizon, n), from the sensors' (batch, history, m) readings and the
        (batch, history + horizon, n) profile."""
        t, sensors = self.tensors, self.tensors["sensors"]
        own, network = self._recent(*self._weighed(values, usual[:, : self.history, sensors]))
        at_sensors, own = (own @ t["sensor_ahead"]).mT, (own @ t["own_ahead"]).mT
        level = network[..., -1:]
        alike = level * season_share(level, self.by_ratio, self.network_error)
        network = ((network - alike) @ t["network_ahead"]).mT
        slow = network.mean(1, keepdim=True).expand_as(network)
        linked = torch.nn.functional.embedding_bag(
            t["links"],
            own.flatten(0, 1).T.contiguous(),
            mode="sum",
            per_sample_weights=t["weights"],
        )
        departures = torch.cat([network - slow, slow], -1) @ t["follows"].T
        departures += linked.T.unflatten(0, own.shape[:2])
        departures[:, :, sensors] = network + at_sensors
        forecast: Tensor = Scale(self.by_ratio, t["floor"]).reading(
            departures + alike, usual[:, self.history :]
        )
        return forecast

    def _weighed(self, values: Tensor, usual: Tensor) -> tuple[Tensor, Tensor]:
        scale = Scale(self.by_ratio, self.tensors["floor"][self.tensors["sensors"]])
        return scale.departure(values, usual).nan_to_num(), values.isfinite() * scale.weight(usual)

    def _network(self, departures: Tensor, weights: Tensor, doubt: float) -> Tensor:
        known = departures.masked_fill(weights == 0, torch.nan)
        # PyTorch's median of an even count is the lower of two.
        lower, upper = known.nanmedian(-1, True).values, -(-known).nanmedian(-1, True).values
        median, trusted = ((lower + upper) / 2).nan_to_num(), weights * self.tensors["trust"]
        network: Tensor = consensus(departures, trusted, median, self.usual_departure, doubt)
        return network

    def _recent(self, departures: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, m, spans) for the sensors, and (batch, 1, spans) for the network."""

        def means(x: Tensor) -> Tensor:
            return torch.stack([x[:, -span:].mean(1) for span in self.spans], 1)

        support = means(weights)
        levels = means(departures * weights) / (support + 1e-6)
        network = self._network(levels, support, _DOUBT if self.by_ratio else SIGNED_DOUBT)
        return ((levels - network) * support / (support + _DOUBT)).mT, network.mT

    def _fit(self, fitter: ModelFitter) -> None:
        survey, m = fitter.survey, len(fitter.sensors)
        most = min(max(_MOST_READINGS // m, _FEWEST_WINDOWS), _MOST_WINDOWS)
        rows = survey.rows_of(spread_out(survey.train_windows, survey.seconds, most))
        usual = survey.usual(np.s_[: survey.train_end], fitter.sensors)
        pair = self._weighed(*map(torch.from_numpy, (fitter.sensor_readings, usual)))
        own, network = self._recent(*(x[rows[:, : self.history]] for x in pair))
        departures, weights = pair
        later = self._network(departures, weights, 1e-6)
        weights, ahead = weights * self.tensors["trust"], rows[:, self.history :]
        prior = _PRIOR_DAYS / (survey.train_end * survey.step_seconds / 86_400)
        beyond = own, (departures - later)[ahead], weights[ahead], prior / m**0.5
        self.tensors |= {
            # A sensor's own new level will last, but is no news of the locations linked to it.
            "sensor_ahead": _ridge(*beyond, _UNSEEN_LEVELS),
            "own_ahead": _ridge(*beyond, 0),
            "network_ahead": _ridge(
                network, later[ahead], weights.sum(1, True)[ahead], prior, _UNSEEN_LEVELS
            ),
        }


def _ridge(means: Tensor, later: Tensor, weights: Tensor, prior: float, levels: float) -> Tensor:
    """(spans, horizon), from (windows, series, spans) and two (windows, horizon, series)."""
    means, identity = means.flatten(0, 1).double(), torch.eye(means.shape[-1], dtype=torch.float64)
    columns: list[Any] = []
    for target, weight in zip(later.unbind(1), weights.unbind(1), strict=True):
        weighted = means.T * weight.flatten()
        gram = weighted @ means
        gram += (prior * gram.diagonal().mean() + 1e-9) * identity + levels * weight.sum()
        rest = weighted @ (target.flatten() - means[:, -1])
        columns.append(identity[-1] + torch.linalg.solve(gram, rest))
    return torch.stack(columns, 1).float()
