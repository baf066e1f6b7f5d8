"""VIP's training loop: optional pretraining, pruning rounds, and a final fit on the survivors."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from vipfast.data.calendar import slots_per_day
from vipfast.errors import VipfastError
from vipfast.model.bridge import Links
from vipfast.model.network import Masks, Network
from vipfast.training.linear_probe import LinearProbe
from vipfast.training.links import graph_links, informative_links
from vipfast.training.loss import absolute_error, co_optimised_loss, masked_mae
from vipfast.training.pruning import tighten
from vipfast.training.replay import ReplayBuffer, Sample
from vipfast.training.schedule import Stage, plan_stages
from vipfast.training.settings import Settings
from vipfast.training.survey import Survey

_LEAST_COVERAGE = 0.5  # a place with fewer training readings is chosen only as a last resort
_SPARE_LINKS = 4  # stand in for links whose sensors a round masks
_ROUND_VALIDATION_WINDOWS = 128
_GRADIENT_LIMIT = 50.0


def _seed(seed: int, device: torch.device) -> None:
    """`torch.manual_seed` would also reseed GPUs that this fit does not use or restore."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.default_generators[device.index].manual_seed(seed)


class Trainer:
    def __init__(self, survey: Survey, sensors: int, settings: Settings, seed: int) -> None:
        self.survey, self.sensors, self.settings, self.seed = survey, sensors, settings, seed
        n, device = survey.locations, survey.device
        _seed(seed, device)
        self.network = Network(
            settings,
            survey.scaling(),
            survey.history,
            survey.horizon,
            slots_per_day(survey.step_seconds),
        ).to(device)
        importance = [self.network.b_hat, self.network.p_hat]
        weights = [p for name, p in self.network.named_parameters() if not name.endswith("_hat")]
        self.optimiser = torch.optim.AdamW(weights, weight_decay=settings.weight_decay, fused=True)
        self.optimiser.add_param_group({"params": importance, "weight_decay": 0.0})
        self.stages = plan_stages(n, sensors, len(survey.train_windows), settings)
        self.masks = Masks(
            torch.arange(n, device=device), torch.arange(settings.width, device=device)
        )
        self.log: list[dict[str, Any]] = []  # one entry per finished stage
        self.best: dict[str, Tensor] = {}  # the phase's best weights by validation error

    @cached_property
    def probe(self) -> LinearProbe:
        return LinearProbe(self.survey)

    @cached_property
    def eligible(self) -> Tensor:
        """The places that report often enough to be worth a sensor."""
        coverage = torch.from_numpy(self.survey.coverage)
        return coverage >= min(_LEAST_COVERAGE, float(coverage.topk(self.sensors).values[-1]))

    def start_importance(self) -> None:
        n, m = self.survey.locations, self.sensors
        if self.settings.ranked_start:
            # The gap after the m-th place is what training must overcome to overrule the ranking.
            ladder = torch.cat([torch.linspace(1.2, 1.0, m), torch.linspace(0.7, 0.4, n - m)])
            b_hat = ladder[self.probe.greedy_order(m, self.eligible).argsort()]
        else:
            b_hat = torch.from_numpy(self.survey.adjacency.sum(axis=1))
        self.network.b_hat.data.copy_(b_hat)

    def links(self, spare: int = 0) -> Links:
        if not self.settings.neighbours:
            return graph_links(self.survey)
        count = self.settings.neighbours + spare
        return informative_links(self.survey, self.probe, self.masks.sensors, count)

    def run(self, on_step: Callable[[Stage], None]) -> Iterator[Stage]:
        """Run the stages that are not in the log yet, yielding after each."""
        if not self.log:
            self.start_importance()
        links = None
        for index in range(len(self.log), len(self.stages)):
            stage = self.stages[index]
            # Seeding each stage afresh makes a resumed run equal an unbroken one.
            rng = np.random.default_rng([self.seed, index])
            _seed(int(rng.integers(1 << 62)), self.survey.device)
            if links is None or stage.number == 1 or stage.phase == "prune":
                links = self.links(0 if stage.phase == "final" else _SPARE_LINKS)
            self.network.train()
            self.network.bridge.correction.requires_grad_(stage.phase == "final")
            replay = self._replay_buffer()
            for step, windows in enumerate(self._batches(stage, rng)):
                if stage.phase == "prune":
                    loss = self._pruning_loss(stage, windows, links, replay, rng)
                else:
                    loss = self._loss(windows, self.masks, links)
                self._descend(loss, stage, step)
                on_step(stage)
            self._finish(stage, links)
            yield stage

    def _replay_buffer(self) -> ReplayBuffer:
        batches = math.ceil(self.settings.replay_size / self.settings.batch_size)
        return ReplayBuffer(
            batches if self.settings.replay_weight else 0, self.settings.replay_alpha
        )

    def _batches(self, stage: Stage, rng: np.random.Generator) -> NDArray[np.int64]:
        windows = self.survey.train_windows
        size = min(self.settings.batch_size, len(windows))
        passes = [rng.permutation(windows) for _ in range(stage.steps * size // len(windows) + 1)]
        return np.concatenate(passes)[: stage.steps * size].reshape(stage.steps, size)

    def _loss(self, ends: NDArray[np.int64], masks: Masks, links: Links) -> Tensor:
        windows, labels = self.survey.batch(ends)
        # In percent of the data's deviation, so that the L1 terms weigh the same in any unit.
        return masked_mae(self.network(windows, masks, links), labels) * (
            100 / self.survey.deviation
        )

    def _tightened(self, stage: Stage, b_hat: Tensor, p_hat: Tensor) -> Masks:
        return tighten(self.masks, stage.quota, b_hat * self.eligible.to(b_hat.device), p_hat)

    def _pruning_loss(
        self,
        stage: Stage,
        windows: NDArray[np.int64],
        links: Links,
        replay: ReplayBuffer,
        rng: np.random.Generator,
    ) -> Tensor:
        """One pass of the loop in the paper's Algorithm 1."""
        b_hat, p_hat = self.network.b_hat, self.network.p_hat
        main = self._loss(windows, self._tightened(stage, b_hat, p_hat), links)
        replayed = None
        if old := replay.make_room(rng):
            replayed = self._loss(old.windows, self._tightened(stage, old.b_hat, old.p_hat), links)
        replay.add(Sample(windows, b_hat.detach().clone(), p_hat.detach().clone(), main.item()))
        return co_optimised_loss(main, replayed, b_hat, p_hat, self.settings, rng)

    def _descend(self, loss: Tensor, stage: Stage, step: int) -> None:
        weights, importance = self.optimiser.param_groups
        share = stage.learning_rate_share(step)
        weights["lr"] = self.settings.learning_rate * share
        importance["lr"] = self.settings.mask_learning_rate * (
            1 if stage.phase == "prune" else share
        )
        self.optimiser.zero_grad()
        torch.autograd.backward(loss)
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), _GRADIENT_LIMIT)
        self.optimiser.step()

    def _finish(self, stage: Stage, links: Links) -> None:
        windows = self.survey.validation_windows
        if stage.phase == "prune":
            self.masks = self._tightened(stage, self.network.b_hat, self.network.p_hat)
            windows = windows[:: math.ceil(len(windows) / _ROUND_VALIDATION_WINDOWS)]
        error = self.validation_mae(windows, links)
        if not math.isfinite(error):
            raise VipfastError("training diverged; lower it with --set learning_rate=...")
        earlier = [entry["validation_mae"] for entry in self.log if entry["phase"] == stage.phase]
        self.log.append({"phase": stage.phase, **vars(stage.quota), "validation_mae": error})
        if stage.phase == "prune":
            return
        if error < min(earlier, default=math.inf):
            self.best = {name: x.clone() for name, x in self.network.state_dict().items()}
        if stage.number == stage.count:
            self.network.load_state_dict(self.best)
            self.best = {}

    @torch.no_grad()
    def validation_mae(self, windows: NDArray[np.int64], links: Links) -> float:
        self.network.eval()
        total, count = 0.0, 0
        for start in range(0, len(windows), self.settings.batch_size):
            inputs, labels = self.survey.batch(windows[start : start + self.settings.batch_size])
            error, present = absolute_error(self.network(inputs, self.masks, links), labels)
            total, count = total + error.item(), count + int(present)
        return total / count
