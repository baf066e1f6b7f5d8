"""One step's loss, as a single module, so that DistributedDataParallel sees all of it."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from vipfast.baked.config import as_bounds
from vipfast.model.bridge import Links, SparseBridge
from vipfast.model.network import Masks, Network
from vipfast.statistics.disturbance import Disturbance
from vipfast.statistics.linear_forecast import LinearForecast
from vipfast.training.ranks import Ranks
from vipfast.training.settings import Settings
from vipfast.training.subnetwork import Subnetwork
from vipfast.training.training_set import TrainingSet
from vipfast.training.vip.hidden_errors import HiddenErrors
from vipfast.training.vip.loss import absolute_error, co_optimised_loss
from vipfast.training.vip.pruning import Round
from vipfast.training.vip.replay import Sample


class Objective(nn.Module):
    """The loss of one step, as a scalar, from the (batch,) last input rows of its windows.

    While pruning it is Eq. 20. In pretraining and in final training it is Eq. 16 alone.
    """

    def __init__(
        self, network: Network, training_set: TrainingSet, settings: Settings, ranks: Ranks
    ) -> None:
        super().__init__()
        self.network, self.training_set = network, training_set
        self.settings, self.ranks = settings, ranks
        self.shift_rates = settings.shift_rates(training_set.survey)
        self.guide: LinearForecast | None = None
        self.hidden_errors: HiddenErrors | None = None
        if settings.sensor_ranking == "hidden_error":
            self.hidden_errors = HiddenErrors(training_set.survey.locations, ranks)
        self.judges_sensors = False  # whether this step counts toward `hidden_errors`

    def sensor_importance(self) -> Tensor:
        """(n,) whose magnitudes rank the sensors in Eq. 7: a copy of b̂, or what stands in."""
        if self.hidden_errors:
            return self.hidden_errors.importance()
        return self.network.b_hat.detach().clone()

    def forward(
        self, windows: NDArray[np.int64], masks: Masks, links: Links, pruning: Round | None
    ) -> Tensor:
        """With `pruning`, this is one pass of the loop in the paper's Algorithm 1."""
        if pruning is None:
            return self.forecast_loss(windows, masks, links)
        b_hat, p_hat = self.network.b_hat, self.network.p_hat
        importance = self.sensor_importance()
        masks = pruning.masks(importance, p_hat)
        pruning.visited.append(masks.sensors)
        main = self.forecast_loss(windows, masks, links)
        replayed = None
        if old := pruning.replay.make_room(pruning.rng):
            replayed = self.forecast_loss(old.windows, pruning.masks(old.b_hat, old.p_hat), links)
        # Every rank stores the whole batch and its whole loss, so that all draw the same replays.
        loss = self.ranks.total(main).item() / self.ranks.count
        pruning.replay.add(Sample(windows, importance, p_hat.detach().clone(), loss))
        return co_optimised_loss(main, replayed, b_hat, p_hat, self.settings, pruning.rng)

    def forecast_loss(self, ends: NDArray[np.int64], masks: Masks, links: Links) -> Tensor:
        """Eq. 16, the MAE of F(X[b], A[b], Θ[p]); on a replayed sample, Eq. 19.

        This is one rank's share of the batch. The mean over the ranks is the whole batch's.
        """
        windows, labels = self.training_set.batch(ends[self.ranks.rank :: self.ranks.count])
        settings, weights, origin = self.settings, labels.new_ones(()), self.network.origin
        guide, sensors = self.guide, masks.sensors
        places: Tensor | slice = slice(None)
        if part := self._subnetwork(masks):
            windows, labels = part.cut(windows, labels)
            masks, origin, places = part.masks, origin[part.places], part.places
            guide = guide and guide.part(places, masks.sensors)
        disturbance = Disturbance(self.shift_rates, origin)
        if self.shift_rates.network or self.shift_rates.sensor:
            factors = disturbance.factors(len(labels), masks.sensors)
            windows = replace(windows, values=disturbance.shift(windows.values, factors))
            labels, weights = disturbance.shift(labels, factors), disturbance.error_weights(factors)
        if settings.hide_rate:
            gaps = disturbance.gaps(windows.values, settings.hide_rate)
            windows = replace(windows, values=windows.values.masked_fill(gaps, math.nan))
        if guide:
            assert windows.seasonal_values is not None
            network = self.network
            usual = network.offset[places].addcmul(network.spread[places], windows.seasonal_values)
            guided = guide(windows.values[:, :, masks.sensors], usual)
            labels = labels.lerp(guided, settings.statistical_share)
        if part:
            forecast = part.forecast(self.network, windows, links)
        else:
            forecast = self.network(windows, masks, links)
        if self.hidden_errors and self.judges_sensors:
            errors, own = weights * (forecast.detach() - labels), masks.sensors
            self.hidden_errors.add(sensors, errors[:, :, own], gaps[:, :, own].all(1))
        total, count = absolute_error(forecast, labels, weights * part.weights if part else weights)
        # In percent of the data's deviation, so that the L1 terms weigh the same in any unit.
        unit = 100 / self.training_set.survey.deviation * self.ranks.count
        return total / self.ranks.total(count).clamp(min=1) * unit

    def _subnetwork(self, masks: Masks) -> Subnetwork | None:
        n, others = self.training_set.survey.locations, self.settings.step_locations
        if isinstance(self.network.bridge, SparseBridge) and 0 < others < n - len(masks.sensors):
            return Subnetwork.draw(n, masks, others)
        return None

    @torch.no_grad()
    def validation_mae(
        self, ends: NDArray[np.int64], batch: int, masks: Masks, links: Links
    ) -> float:
        self.eval()
        device = self.ranks.device
        totals = torch.zeros(2, dtype=torch.float64, device=device)
        for start in range(self.ranks.rank * batch, len(ends), self.ranks.count * batch):
            windows, labels = self.training_set.batch(ends[start : start + batch])
            forecast = self.network(windows, masks, links)
            # Not in training, where it would stop gradients.
            forecast = forecast.clamp(*as_bounds(*self.training_set.survey.bounds))
            error, count = absolute_error(forecast, labels, labels.new_ones(()))
            totals += torch.stack([error.double(), count.double()])
        self.train()
        total, present = self.ranks.total(totals).tolist()
        return total / present
