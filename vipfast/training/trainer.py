"""VIP's training loop: optional pretraining, pruning rounds, a final fit, and the refit."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from vipfast.baked.calendar import slots_per_day
from vipfast.baked.records import StageRecord
from vipfast.errors import VipfastError
from vipfast.host.sharing import torch_threads
from vipfast.model.bridge import Links
from vipfast.model.network import Masks, Network
from vipfast.selection.selector import Selector
from vipfast.statistics.profile import Profile
from vipfast.statistics.windows import spread_out
from vipfast.training.guide import Guide
from vipfast.training.links import final_links, round_links
from vipfast.training.ranks import Ranks
from vipfast.training.schedule import (
    Stage,
    batch_size,
    best_epoch,
    is_worth_threads,
    plan_stages,
    refit_stages,
)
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
# The loss is in percent of the data's deviation, so this is a norm of 0.5 on a standardised loss.
# It keeps a batch with an incident from undoing many steps.
_GRADIENT_LIMIT = 50.0
# Where a ranked b̂ starts, from the best place to the worst. b̂ scales a sensor's links, so the
# chosen start near 1. The gap between the two is what training must overcome to overrule the
# ranking, and the others stay well above 0 so that they still get a gradient.
_CHOSEN_START, _OTHERS_START = (1.2, 1.0), (0.7, 0.4)
_CANDIDATES_START = (1.1, 0.9)  # among a few candidates, the ranking only breaks ties
# The guide knows no delays between locations. Where those rule, a network's error falls below
# this share of the guide's.
_OUTGROWN = 0.9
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

    def __init__(
        self,
        selector: Selector,
        settings: Settings,
        seed: int,
        ranks: Ranks,
        guides: type[Guide] = Guide,
    ) -> None:
        self.guides = guides
        self.selector, self.settings, self.seed, self.ranks = selector, settings, seed, ranks
        self.survey = survey = selector.survey
        self.training_set = training_set = TrainingSet(survey, settings, ranks.device)
        _seed(seed, ranks.device)
        sizes = survey.history, survey.horizon, slots_per_day(survey.step_seconds)
        self.network = Network(settings, training_set.scaling(), *sizes).to(ranks.device)
        self.objective = Objective(self.network, training_set, settings, ranks)
        importance = [self.network.b_hat, self.network.p_hat]
        weights = [p for name, p in self.network.named_parameters() if not name.endswith("_hat")]
        self.optimiser = torch.optim.AdamW(weights, weight_decay=settings.weight_decay, fused=True)
        self.optimiser.add_param_group({"params": importance, "weight_decay": 0.0})

        n, windows = survey.locations, len(survey.train_windows)
        self.batch = max(batch_size(n, windows, settings), ranks.count)
        sensors = ranks.agree(selector.starting_sensors(seed, self._candidates()))
        self.chosen_by = selector.method_that_chooses(len(sensors), ranked=bool(self._candidates()))
        self.masks = Masks(sensors, torch.arange(settings.width, device=ranks.device))
        m, epoch_steps = selector.request.sensors, windows / self.batch
        self.stages = plan_stages(n, len(sensors), m, epoch_steps, settings)
        self.refits = settings.refresh_profile
        self.log: list[StageRecord] = []  # one entry per finished stage
        # "best" of the phase by validation, "average" of its steps, and "start" of final training.
        self.kept: dict[str, Weights] = {"best": {}, "average": {}, "start": {}}
        # What the weights belong to, once it is worked out. A checkpoint holds these too.
        self.links: dict[str, Weights] = {}
        self.refit_profile: Profile | None = None
        self._round_links: tuple[Tensor, Links] | None = None  # and the sensors they are for

    def _candidates(self) -> int | None:
        if not (self.settings.ranked_start and self.settings.candidates):
            return None
        return math.ceil(self.settings.candidates * self.selector.request.sensors)

    def start_importance(self) -> None:
        """b̂ starts from a greedy ranking, or as in the paper: b̂[i] is the sum of row i of Â."""
        n, m = self.survey.locations, self.selector.request.sensors
        count = len(self.masks.sensors)
        if not self.settings.ranked_start:
            b_hat = torch.from_numpy(self.survey.adjacency.sum(axis=1))
        elif count == m:
            b_hat = torch.ones(n)
        else:
            rungs = [torch.linspace(*_CHOSEN_START, m), torch.linspace(*_OTHERS_START, n - m)]
            if self.settings.candidates:
                rungs = [torch.linspace(*_CANDIDATES_START, count), torch.zeros(n - count)]
            rank = self.selector.greedy_order.argsort()
            b_hat = torch.cat(rungs)[rank]
        self.network.b_hat.data.copy_(b_hat)

    @cached_property
    def guide(self) -> Guide:
        """Ask for it, and for the links, only once the sensors are final."""
        return self.guides(self.survey, self.masks.sensors, self.ranks.device)

    @cached_property
    def final_links(self) -> Links:
        return self._links_of(self.guide, "links")

    def _links_of(self, guide: Guide, name: str) -> Links:
        if name not in self.links:
            links = vars(final_links(guide, self.settings, self.ranks))
            self.links[name] = {part: x for part, x in links.items() if part != "final"}
        return Links(**self.links[name], final=bool(self.settings.neighbours))

    @cached_property
    def final_guide(self) -> Guide:
        """Of the rows that the result is trained on."""
        if not self.refits:
            return self.guide
        whole = self.survey.with_validation_rows(self.refit_profile)
        self.refit_profile = whole.profile
        return self.guides(whole, self.masks.sensors, self.ranks.device)

    @cached_property
    def _refitted(self) -> Trained:
        whole, links = self.final_guide.survey, self._links_of(self.final_guide, "refit_links")
        return Trained(
            self.network, self.masks, links, TrainingSet(whole, self.settings, self.ranks.device)
        )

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
        scores = [entry.validation_mae or 0.0 for entry in self.log if entry.phase == phase]
        return best_epoch(scores, count, self.settings.weight_averaging)

    def refit_stages(self) -> list[Stage]:
        """Until final training ends, the most that there can be."""
        final = [stage for stage in self.stages if stage.phase == "final"]
        if not (self.refits and final):
            return []
        has_ended = len(self.log) >= len(self.stages)
        return refit_stages(final[self.best_epoch() - 1] if has_ended else final[-1])

    def run(self, on_step: Callable[[Stage], None]) -> Iterator[Stage]:
        """Run the stages that are not in the log yet, yielding after each."""
        if not self.log:
            self.start_importance()
        objective = self.ranks.synchronised(self.objective)
        for stage in self.stages[len(self.log) :]:
            if (stage.phase, stage.number) == ("final", 1) and self.refits:
                self.kept["start"] = self._weights()
            if self._is_guided():
                self.objective.guide = self.guide.forecast
            self._run_stage(stage, objective, self._links(stage), on_step)
            yield stage
        if not self.refits:
            return
        self.kept["best"] = self.kept["best"] or self._weights()  # as without final training
        if self._is_guided() and self.refit_stages():
            self.objective.guide = None if self._has_outgrown_guide() else self.final_guide.forecast
        self.objective.training_set = self._refitted.training_set
        self.network.rescale(self._refitted.training_set.scaling())
        for stage in self.refit_stages()[len(self.log) - len(self.stages) :]:
            if stage.number == 1:
                self._start_again()
            self._run_stage(stage, objective, self._refitted.links, on_step)
            yield stage

    def _is_guided(self) -> bool:
        has_its_sensors = len(self.masks.sensors) == self.selector.request.sensors
        return bool(has_its_sensors and self.settings.seasonal and self.settings.statistical_share)

    def _has_outgrown_guide(self) -> bool:
        """Return whether the best epoch beats the guide so clearly that its labels do harm."""
        best = [entry for entry in self.log if entry.phase == "final"][self.best_epoch() - 1]
        windows = self._validation_windows(closely=self.stages[-1].count > 1)
        is_ahead = (best.validation_mae or 0) < _OUTGROWN * self.guide.mae(windows)
        return bool(self.ranks.agree(torch.tensor(int(is_ahead))))

    def rescore_epochs(self) -> None:
        """Makes the scores of a phase under way comparable with those to come, if they were taken
        on other windows. All move as the best epoch's does."""
        last = self.stages[min(len(self.log), len(self.stages)) - 1]
        if last.phase == "prune" or last.number == last.count:
            return
        first = len(self.log) - last.number
        logged = self.log[first + self.best_epoch(last.phase) - 1]
        latest = self._weights()
        self.network.load_state_dict(self.kept["best"])
        again = self._validated(logged, self._links(last), closely=True)
        self.network.load_state_dict(latest)
        factor = (again.validation_mae or 0) / (logged.validation_mae or 1)
        for index, entry in enumerate(self.log[first:], first):
            self.log[index] = replace(entry, validation_mae=factor * (entry.validation_mae or 0))

    def _links(self, stage: Stage) -> Links:
        if stage.phase == "final":
            return self.final_links
        if self._is_guided():
            return replace(self.final_links, final=False)  # no correction, which the refit lacks
        sensors = self.masks.sensors
        if not (self._round_links and torch.equal(self._round_links[0], sensors)):
            links = round_links(self.selector, sensors, self.settings, self.ranks)
            self._round_links = sensors, links
        return self._round_links[1]

    def _start_again(self) -> None:
        self.network.load_state_dict(self.kept["start"])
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
        with torch_threads(self._step_threads()):
            for step, windows in enumerate(self._batches(stage, rng)):
                self.objective.judges_sensors = stage.judges_sensors(step)
                self._descend(objective(windows, self.masks, links, pruning), stage, step)
                for name, average in self.kept["average"].items():
                    average.lerp_(live[name], stage.share_of_average(step))
                on_step(stage)
            self._finish(stage, links, pruning)

    def _step_threads(self) -> int:
        shapes = self.batch, self.survey.locations, len(self.masks.sensors), self.survey.history
        return torch.get_num_threads() if is_worth_threads(*shapes, self.settings) else 1

    def _weights(self) -> Weights:
        return {name: x.clone() for name, x in self.network.state_dict().items()}

    def _round(self, stage: Stage, rng: np.random.Generator) -> Round:
        settings = self.settings
        batches = math.ceil(settings.replay_size / settings.batch_size)
        capacity = batches if settings.replay_weight else 0
        replay = ReplayBuffer(capacity, settings.replay_alpha, settings.replay_order)
        return Round(self.masks, stage.quota, self._pinned(), replay, rng)

    def _pinned(self) -> Tensor:
        return self.selector.pinned(self.masks.sensors, self.objective.sensor_importance())

    def _batches(self, stage: Stage, rng: np.random.Generator) -> NDArray[np.int64]:
        windows, needed = self.objective.training_set.survey.train_windows, stage.steps * self.batch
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
        entry = StageRecord(stage.phase, stage.quota.sensors, stage.quota.columns)
        if pruning:
            pruning = replace(pruning, pinned=self._pinned())
            self.masks = pruning.masks(self.objective.sensor_importance(), self.network.p_hat)
            entry = replace(entry, jaccard_distance=pruning.diversity())
        latest = self._weights()
        if self.kept["average"]:
            self.network.load_state_dict(self.kept["average"])
        if stage.phase != "refit":
            # A last round's error is the model's own, if no final training follows.
            closely = stage == self.stages[-1] if pruning else stage.count > 1
            entry = self._validated(entry, links, closely)
        finite = all(x.isfinite().all() for x in latest.values())
        if not (finite and math.isfinite(entry.validation_mae or 0)):
            raise VipfastError("training diverged; lower it with --set learning_rate=...")
        self.log.append(entry)
        if not pruning:
            self._end_epoch(stage, latest)

    def _end_epoch(self, stage: Stage, latest: Weights) -> None:
        """The network holds the weights that were scored. It goes on from the `latest`, or after
        the phase's last epoch, from the best."""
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

    def _validation_windows(self, closely: bool) -> NDArray[np.int64]:
        budget = _COMPARED_VALIDATION if closely else _REPORTED_VALIDATION
        most = max(budget // self.survey.locations, _FEWEST_VALIDATION_WINDOWS)
        return spread_out(self.survey.validation_windows, self.survey.seconds, most)

    def _validated(self, entry: StageRecord, links: Links, closely: bool) -> StageRecord:
        windows = self._validation_windows(closely)
        error = self.objective.validation_mae(windows, self.batch, self.masks, links)
        return replace(entry, validation_mae=error)
