"""VIP's training loop: optional pretraining, pruning rounds, and a final fit on the survivors."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from vipfast.baked.calendar import slots_per_day
from vipfast.errors import VipfastError
from vipfast.model.bridge import Links
from vipfast.model.network import Masks, Network
from vipfast.training.links import graph_links, informative_links
from vipfast.training.ranks import Ranks
from vipfast.training.schedule import Stage, batch_size, plan_stages
from vipfast.training.selection.regression import Shortlist
from vipfast.training.selection.selector import Selector
from vipfast.training.settings import Settings
from vipfast.training.vip.objective import Objective
from vipfast.training.vip.pruning import Round
from vipfast.training.vip.replay import ReplayBuffer

# Links beyond `neighbours` that a location lists while pruning, to stand in for any whose sensors
# a step masks. A round masks a tenth of the sensors by default, so about one link of 8.
_SPARE_LINKS = 4
# Windows times locations to validate on. An error that is only reported may be rough, and there
# is one for every round. One that picks the best epoch must tell close epochs apart.
_REPORTED_VALIDATION, _COMPARED_VALIDATION = 1 << 14, 1 << 18
_FEWEST_VALIDATION_WINDOWS = 2  # so that a very large network is not judged at one time of day
# The loss is in percent of the data's deviation, so this is a norm of 0.5 on a standardised loss.
# It keeps a batch with an incident from undoing many steps.
_GRADIENT_LIMIT = 50.0
# Where a ranked b̂ starts, from the best place to the worst. b̂ scales a sensor's links, so the
# chosen start near 1. The gap between the two is what training must overcome to overrule the
# ranking, and the others stay well above 0 so that they still get a gradient.
_CHOSEN_START, _OTHERS_START = (1.2, 1.0), (0.7, 0.4)
_SEED_LIMIT = 1 << 62  # leaves room to add a rank within PyTorch's 64-bit seed


def _seed(seed: int, device: torch.device) -> None:
    """`torch.manual_seed` would also reseed GPUs that this fit does not use or restore."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.default_generators[device.index].manual_seed(seed)


class Trainer:
    """Runs a fit's stages. A pruning stage is the paper's Algorithm 1 for one k.

    Each step takes Θ, b̂ and p̂ down the gradient of `Objective`, with AdamW.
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
        sensors = ranks.agree(selector.starting_sensors(seed))
        self.masks = Masks(sensors, torch.arange(settings.width, device=ranks.device))
        self.stages = plan_stages(
            n, len(sensors), selector.request.sensors, windows / self.batch, settings
        )
        self.log: list[dict[str, Any]] = []  # one entry per finished stage
        self.best: dict[str, Tensor] = {}  # the phase's best weights by validation error

    def start_importance(self) -> None:
        """b̂ starts from a greedy ranking, or as in the paper: b̂[i] is the sum of row i of Â."""
        n, m = self.training_set.locations, self.selector.request.sensors
        if not self.settings.ranked_start:
            b_hat = torch.from_numpy(self.training_set.adjacency.sum(axis=1))
        elif len(self.masks.sensors) == m:
            b_hat = torch.ones(n)
        else:
            ladder = torch.cat(
                [torch.linspace(*_CHOSEN_START, m), torch.linspace(*_OTHERS_START, n - m)]
            )
            b_hat = ladder[self.selector.greedy_order().argsort()]
        self.network.b_hat.data.copy_(b_hat)

    def _round_links(self) -> Links:
        """From the first shortlist, since a new one each round would be quadratic in n."""
        if not (count := self.settings.neighbours):
            return self.final_links  # the graph's, whichever the sensors
        shortlist = self.selector.shortlist.among(self.masks.sensors.cpu(), count + _SPARE_LINKS)
        return self._agreed_links(shortlist, final=False)

    @cached_property
    def final_links(self) -> Links:
        """The sparse bridge's are found among the sensors, so ask for them after pruning."""
        if not (count := self.settings.neighbours):
            return graph_links(self.training_set)
        shortlist = self.selector.regression.shortlist(self.masks.sensors.cpu(), count)
        return self._agreed_links(shortlist, final=True)

    def _agreed_links(self, shortlist: Shortlist, final: bool) -> Links:
        links = informative_links(self.training_set, shortlist)
        parts = links.locations, links.sources, links.adjacency, links.prior
        return Links(*map(self.ranks.agree, parts), final=final)

    def run(self, on_step: Callable[[Stage], None]) -> Iterator[Stage]:
        """Run the stages that are not in the log yet, yielding after each."""
        if not self.log:
            self.start_importance()
        objective = self.ranks.synchronised(self.objective)
        for index in range(len(self.log), len(self.stages)):
            stage = self.stages[index]
            # Seeding each stage afresh makes a resumed run equal an unbroken one. Every rank draws
            # the same batches and replays, and its own dropout.
            rng = np.random.default_rng([self.seed, index])
            _seed(int(rng.integers(_SEED_LIMIT)) + self.ranks.rank, self.ranks.device)
            links = self.final_links if stage.phase == "final" else self._round_links()
            pruning = self._round(stage, rng) if stage.phase == "prune" else None
            for step, windows in enumerate(self._batches(stage, rng)):
                self._descend(objective(windows, self.masks, links, pruning), stage, step)
                on_step(stage)
            self._finish(stage, links, pruning)
            yield stage

    def _round(self, stage: Stage, rng: np.random.Generator) -> Round:
        settings = self.settings
        batches = (
            math.ceil(settings.replay_size / settings.batch_size) if settings.replay_weight else 0
        )
        replay = ReplayBuffer(batches, settings.replay_alpha, settings.replay_order)
        return Round(self.masks, stage.quota, self.selector.kept.to(self.ranks.device), replay, rng)

    def _batches(self, stage: Stage, rng: np.random.Generator) -> NDArray[np.int64]:
        windows, needed = self.training_set.train_windows, stage.steps * self.batch
        passes = [rng.permutation(windows) for _ in range(needed // len(windows) + 1)]
        return np.concatenate(passes)[:needed].reshape(stage.steps, self.batch)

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

    def _finish(self, stage: Stage, links: Links, pruning: Round | None) -> None:
        entry: dict[str, Any] = {"phase": stage.phase, **vars(stage.quota)}
        if pruning:
            self.masks = pruning.masks(self.network.b_hat, self.network.p_hat)
            entry["jaccard_distance"] = pruning.diversity()
        windows = self.training_set.validation_windows
        budget = _REPORTED_VALIDATION if pruning or stage.count == 1 else _COMPARED_VALIDATION
        most = max(budget // self.training_set.locations, _FEWEST_VALIDATION_WINDOWS)
        windows = windows[:: math.ceil(len(windows) / most)]
        error = self.objective.validation_mae(windows, self.batch, self.masks, links)
        if not math.isfinite(error):
            raise VipfastError("training diverged; lower it with --set learning_rate=...")
        earlier = [past["validation_mae"] for past in self.log if past["phase"] == stage.phase]
        self.log.append(entry | {"validation_mae": error})
        if pruning:
            return
        if error < min(earlier, default=math.inf):
            self.best = {name: x.clone() for name, x in self.network.state_dict().items()}
        if stage.number == stage.count:
            self.network.load_state_dict(self.best)
            self.best = {}
