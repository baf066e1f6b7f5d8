"""VIP's training loop: optional pretraining, pruning rounds, a final fit, and the refit."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from vipfast.baked.calendar import slots_per_day
from vipfast.errors import VipfastError
from vipfast.model.bridge import Links
from vipfast.model.network import Masks, Network
from vipfast.training.links import final_links, round_links
from vipfast.training.ranks import Ranks
from vipfast.training.schedule import Stage, batch_size, best_epoch, plan_stages, refit_stages
from vipfast.training.selection.selector import Selector
from vipfast.training.settings import Settings
from vipfast.training.training_set import TrainingSet
from vipfast.training.vip.objective import Objective
from vipfast.training.vip.pruning import Round
from vipfast.training.vip.replay import ReplayBuffer

Weights = dict[str, Tensor]
# Windows times locations to validate on. An error that is only reported may be rough, and there
# is one for every round. One that picks the best epoch must tell close epochs apart.
_REPORTED_VALIDATION, _COMPARED_VALIDATION = 1 << 14, 1 << 18
_FEWEST_VALIDATION_WINDOWS = 2  # so that a very large network is not judged at one time of day
_SHIFTED_STRIDE = 3  # every third window is validated at another level as well
# The loss is in percent of the data's deviation, so this is a norm of 0.5 on a standardised loss.
# It keeps a batch with an incident from undoing many steps.
_GRADIENT_LIMIT = 50.0
# Where a ranked b̂ starts, from the best place to the worst. b̂ scales a sensor's links, so the
# chosen start near 1. The gap between the two is what training must overcome to overrule the
# ranking, and the others stay well above 0 so that they still get a gradient.
_CHOSEN_START, _OTHERS_START = (1.2, 1.0), (0.7, 0.4)
_CANDIDATES_START = (1.1, 0.9)  # among a few candidates, the ranking only breaks ties
_SEED_LIMIT = 1 << 62  # leaves room to add a rank within PyTorch's 64-bit seed


def _seed(seed: int, device: torch.device) -> None:
    """`torch.manual_seed` would also reseed GPUs that this fit does not use or restore."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.default_generators[device.index].manual_seed(seed)


@dataclass(frozen=True)
class Trained:
    """A network, with all that it was trained against."""

    network: Network
    masks: Masks
    links: Links
    training_set: TrainingSet


class Trainer:
    """Runs a fit's stages. A pruning stage is the paper's Algorithm 1 for one k.

    Each step takes Θ, b̂ and p̂ down the gradient of `Objective`, with AdamW.

    Final training sees the training rows, and the validation rows choose its best epoch. The refit
    then repeats it for that long on both, against a profile of both. So weights only ever run with
    the profile that they were trained on.
    """

    def __init__(self, selector: Selector, settings: Settings, seed: int, ranks: Ranks) -> None:
        self.selector, self.settings, self.seed, self.ranks = selector, settings, seed, ranks
        self.training_set = training_set = selector.training_set
        _seed(seed, ranks.device)
        sizes = training_set.history, training_set.horizon, slots_per_day(training_set.step_seconds)
        self.network = Network(settings, training_set.scaling(), *sizes).to(ranks.device)
        self.objective = Objective(self.network, training_set, settings, ranks)
        importance = [self.network.b_hat, self.network.p_hat]
        weights = [p for name, p in self.network.named_parameters() if not name.endswith("_hat")]
        self.optimiser = torch.optim.AdamW(weights, weight_decay=settings.weight_decay, fused=True)
        self.optimiser.add_param_group({"params": importance, "weight_decay": 0.0})

        n, windows = training_set.locations, len(training_set.train_windows)
        self.batch = max(batch_size(n, windows, settings), ranks.count)
        sensors = ranks.agree(selector.starting_sensors(seed, self._candidates()))
        self.masks = Masks(sensors, torch.arange(settings.width, device=ranks.device))
        self.stages = plan_stages(
            n, len(sensors), selector.request.sensors, windows / self.batch, settings
        )
        self.refits = settings.refresh_profile
        self.log: list[dict[str, Any]] = []  # one entry per finished stage
        # "best" of the phase by validation, "average" of its steps, and "start" of final training.
        self.kept: dict[str, Weights] = {"best": {}, "average": {}, "start": {}}

    def _candidates(self) -> int | None:
        if not (self.settings.ranked_start and self.settings.candidates):
            return None
        return math.ceil(self.settings.candidates * self.selector.request.sensors)

    def start_importance(self) -> None:
        """b̂ starts from a greedy ranking, or as in the paper: b̂[i] is the sum of row i of Â."""
        n, m = self.training_set.locations, self.selector.request.sensors
        count = len(self.masks.sensors)
        if not self.settings.ranked_start:
            b_hat = torch.from_numpy(self.training_set.adjacency.sum(axis=1))
        elif count == m:
            b_hat = torch.ones(n)
        else:
            rungs = [torch.linspace(*_CHOSEN_START, m), torch.linspace(*_OTHERS_START, n - m)]
            if self.settings.candidates:
                rungs = [torch.linspace(*_CANDIDATES_START, count), torch.zeros(n - count)]
            b_hat = torch.cat(rungs)[self.selector.greedy_order.argsort()]
        self.network.b_hat.data.copy_(b_hat)

    @cached_property
    def final_links(self) -> Links:
        """The sparse bridge's are found among the sensors, so ask for them after pruning."""
        return final_links(self.training_set, self.masks.sensors, self.settings, self.ranks)

    @cached_property
    def _refitted(self) -> Trained:
        whole = self.training_set.with_validation_rows()
        links = final_links(whole, self.masks.sensors, self.settings, self.ranks)
        return Trained(self.network, self.masks, links, whole)

    def validated(self) -> Trained:
        """After `run`: the best network that has not seen the validation rows."""
        network = self.network
        if self.refits:
            network = deepcopy(network)
            network.load_state_dict(self.kept["best"])
            network.rescale(self.training_set.scaling())
        return Trained(network, self.masks, self.final_links, self.training_set)

    def result(self) -> Trained:
        """After `run`: the network to bake."""
        return self._refitted if self.refits else self.validated()

    def best_epoch(self, phase: str = "final") -> int:
        """From 1, among those of the phase so far. 0 if there is none."""
        count = sum(stage.phase == phase for stage in self.stages)
        # The shifts count, or an epoch could win that suits a few days and does not follow a level.
        scores = [
            entry.get("shifted_mae", entry["validation_mae"])
            for entry in self.log
            if entry["phase"] == phase
        ]
        return best_epoch(scores, count, self.settings.weight_averaging)

    def refit_stages(self) -> list[Stage]:
        """Until final training ends, the most that there can be."""
        final = [stage for stage in self.stages if stage.phase == "final"]
        if not (self.refits and final):
            return []
        return refit_stages(
            final[self.best_epoch() - 1 if len(self.log) >= len(self.stages) else -1]
        )

    def run(self, on_step: Callable[[Stage], None]) -> Iterator[Stage]:
        """Run the stages that are not in the log yet, yielding after each."""
        if not self.log:
            self.start_importance()
        objective = self.ranks.synchronised(self.objective)
        linked = None  # the sensors that `links` were found for
        for stage in self.stages[len(self.log) :]:
            if (stage.phase, stage.number) == ("final", 1) and self.refits:
                self.kept["start"] = self._weights()
            if stage.phase == "final":
                links = self.final_links
            elif linked is None or not torch.equal(linked, self.masks.sensors):
                linked = self.masks.sensors
                links = round_links(self.selector, linked, self.settings, self.ranks)
            self._run_stage(stage, objective, links, on_step)
            yield stage
        if not self.refits:
            return
        self.kept["best"] = self.kept["best"] or self._weights()  # as without final training
        self.objective.training_set = self._refitted.training_set
        self.network.rescale(self._refitted.training_set.scaling())
        for stage in self.refit_stages()[len(self.log) - len(self.stages) :]:
            if stage.number == 1:
                self._start_again()
            self._run_stage(stage, objective, self._refitted.links, on_step)
            yield stage

    def _start_again(self) -> None:
        """A checkpoint of format 1 may hold no start. Then the refit goes on from the best, but for
        the corrections, which belong to the links of the training rows."""
        weights = self.kept["start"] or {
            name: x * (name != "bridge.correction") for name, x in self._weights().items()
        }
        self.network.load_state_dict(weights)
        self.optimiser.state.clear()
        self.kept["start"] = {}

    def _run_stage(
        self, stage: Stage, objective: nn.Module, links: Links, on_step: Callable[[Stage], None]
    ) -> None:
        # Seeding each stage afresh makes a resumed run equal an unbroken one. Every rank draws
        # the same batches and replays, and its own dropout and shifts.
        rng = np.random.default_rng([self.seed, len(self.log)])
        _seed(int(rng.integers(_SEED_LIMIT)) + self.ranks.rank, self.ranks.device)
        pruning = self._round(stage, rng) if stage.phase == "prune" else None
        averaging = self.settings.weight_averaging and not pruning
        if averaging and stage.number == 1:
            self.kept["average"] = self._weights()
        live = self.network.state_dict()
        for step, windows in enumerate(self._batches(stage, rng)):
            self._descend(objective(windows, self.masks, links, pruning), stage, step)
            for name, average in self.kept["average"].items():
                average.lerp_(live[name], stage.share_of_average(step))
            on_step(stage)
        self._finish(stage, links, pruning)

    def _weights(self) -> Weights:
        return {name: x.clone() for name, x in self.network.state_dict().items()}

    def _round(self, stage: Stage, rng: np.random.Generator) -> Round:
        settings = self.settings
        batches = (
            math.ceil(settings.replay_size / settings.batch_size) if settings.replay_weight else 0
        )
        replay = ReplayBuffer(batches, settings.replay_alpha, settings.replay_order)
        return Round(self.masks, stage.quota, self._pinned(), replay, rng)

    def _pinned(self) -> Tensor:
        return self.selector.pinned(self.masks.sensors, self.network.b_hat)

    def _batches(self, stage: Stage, rng: np.random.Generator) -> NDArray[np.int64]:
        windows, needed = self.objective.training_set.train_windows, stage.steps * self.batch
        passes = [rng.permutation(windows) for _ in range(needed // len(windows) + 1)]
        return np.concatenate(passes)[:needed].reshape(stage.steps, self.batch)

    def _descend(self, loss: Tensor, stage: Stage, step: int) -> None:
        weights, importance = self.optimiser.param_groups
        shares = stage.learning_rate_shares(step, self.settings)
        weights["lr"] = self.settings.learning_rate * shares[0]
        importance["lr"] = self.settings.mask_learning_rate * shares[1]
        self.optimiser.zero_grad()
        torch.autograd.backward(loss)
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), _GRADIENT_LIMIT)
        self.optimiser.step()

    def _finish(self, stage: Stage, links: Links, pruning: Round | None) -> None:
        entry: dict[str, Any] = {"phase": stage.phase, **vars(stage.quota)}
        if pruning:
            pruning = replace(pruning, pinned=self._pinned())
            self.masks = pruning.masks(self.network.b_hat, self.network.p_hat)
            entry["jaccard_distance"] = pruning.diversity()
        latest = self._weights()
        if self.kept["average"]:
            self.network.load_state_dict(self.kept["average"])
        if stage.phase != "refit":
            # A last round's error is the model's own, if no final training follows.
            closely = stage == self.stages[-1] if pruning else stage.count > 1
            entry |= self._validate(links, closely)
        finite = all(x.isfinite().all() for x in latest.values())
        if not (finite and math.isfinite(entry.get("validation_mae", 0))):
            raise VipfastError("training diverged; lower it with --set learning_rate=...")
        self.log.append(entry)
        if pruning:
            return
        if stage.phase != "refit" and self.best_epoch(stage.phase) == stage.number:
            self.kept["best"] = self._weights()
        if stage.number < stage.count:
            self.network.load_state_dict(latest)
            return
        self.kept["average"] = {}
        if stage.phase != "refit":
            self.network.load_state_dict(self.kept["best"])
        if stage.phase == "pretrain":
            self.kept["best"] = {}

    def _validate(self, links: Links, closely: bool) -> dict[str, float]:
        windows = self.training_set.validation_windows
        budget = _COMPARED_VALIDATION if closely else _REPORTED_VALIDATION
        most = max(budget // self.training_set.locations, _FEWEST_VALIDATION_WINDOWS)
        windows = windows[:: math.ceil(len(windows) / most)]
        against = self.batch, self.masks, links
        errors = {"validation_mae": self.objective.validation_mae(windows, *against)}
        if closely and (rate := self.objective.shift_rates[0]):
            shifted = self.objective.validation_mae(windows[::_SHIFTED_STRIDE], *against, True)
            errors["shifted_mae"] = (1 - rate) * errors["validation_mae"] + rate * shifted
        return errors
