"""A fit as a list of stages. A checkpoint follows each, so a stage is the unit of resuming."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from vipfast.training.settings import Settings
from vipfast.training.vip.pruning import Quota, round_quotas

Phase = Literal["pretrain", "prune", "final", "refit"]
_FEWEST_ROUND_STEPS = 12  # so that the replay buffer fills even on a short survey
_WARM_UP = 0.1
# Step i weighs i^5 in the average, which so spans about the last third of any length of training.
_RECENCY = 6
# Of the epochs. An average is smooth enough for a barely trained one to win by chance.
_SHORTEST_SHARE = 0.75
# A step is about a thousand operations, and waking a thread for one can take 60 µs.
_ACTIVATIONS_WORTH_THREADS = 200_000


@dataclass(frozen=True)
class Stage:
    """An epoch of pretraining, final training or the refit, or one pruning round."""

    phase: Phase
    number: int  # from 1, within the phase
    count: int  # stages in the phase
    steps: int
    quota: Quota

    def learning_rate_shares(self, step: int, settings: Settings) -> tuple[float, float]:
        """Of the weights' rate, and of that of b̂ and p̂."""
        if self.phase != "prune":
            done = (self.number - 1 + (step + 0.5) / self.steps) / self.count
            share = _warm_up_and_decay(done, decay=not settings.weight_averaging)
            return share, share
        if settings.round_schedule != "decaying":
            return 0.5 if settings.round_schedule == "half" else 1.0, 1.0
        # Over the last round alone. Until then, each round must make up for what was pruned.
        share = 1 - step / self.steps if self.number == self.count else 1.0
        return share, share

    def judges_sensors(self, step: int) -> bool:
        """Until halfway through the last round, so that the weights can settle on the choice."""
        return self.phase == "prune" and (self.number < self.count or step < self.steps / 2)

    def share_of_average(self, step: int) -> float:
        """How much of the running average this step's weights make up."""
        return min(1.0, _RECENCY / ((self.number - 1) * self.steps + step + 1))


def _warm_up_and_decay(done: float, decay: bool) -> float:
    if done < _WARM_UP:
        return done / _WARM_UP
    return 0.5 * (1 + math.cos(math.pi * (done - _WARM_UP) / (1 - _WARM_UP))) if decay else 1.0


def best_epoch(scores: list[float], count: int, averaging: bool) -> int:
    """From 1, by the scores of the first epochs of `count`. The earliest wins a tie."""
    skipped = min(int(_SHORTEST_SHARE * count) if averaging else 0, len(scores) - 1)
    return scores.index(min(scores[skipped:]), skipped) + 1 if scores else 0


def refit_stages(best: Stage) -> list[Stage]:
    """As many steps as led up to the best epoch."""
    count = best.number
    return [replace(best, phase="refit", number=k, count=count) for k in range(1, count + 1)]


def batch_size(locations: int, windows: int, settings: Settings) -> int:
    """A window of a large network is already many examples, so fewer go in a batch."""
    most = settings.batch_locations // locations if settings.batch_locations else windows
    return max(min(settings.batch_size, most, windows), 1)


def is_worth_threads(
    batch: int, locations: int, sensors: int, history: int, settings: Settings
) -> bool:
    """Whether a step is large enough to gain from more than one thread.

    Threads change the rounding, so this goes by the shapes and never by a clock.
    """
    layers = settings.temporal_layers + settings.spatial_layers
    in_encoder = sensors * settings.tokens(history) * layers * settings.width
    return batch * (in_encoder + locations * settings.head_width) >= _ACTIVATIONS_WORTH_THREADS


def plan_stages(n: int, start: int, m: int, epoch_steps: float, settings: Settings) -> list[Stage]:
    """From `start` sensors down to m. The rounds are those of all n, so columns go at one pace."""
    longest = max(settings.pretrain_epochs, settings.final_epochs) * epoch_steps
    if settings.most_steps and longest > settings.most_steps:
        epoch_steps *= settings.most_steps / longest

    def epochs(phase: Phase, length: float, quota: Quota) -> list[Stage]:
        count = math.ceil(length)
        return [
            Stage(phase, number, count, math.ceil(epoch_steps * length / count), quota)
            for number in range(1, count + 1)
        ]

    whole = Quota(start, settings.width)
    quotas = [
        Quota(min(quota.sensors, start), quota.columns)
        for quota in round_quotas(n, m, settings.width, settings.sensor_rate, settings.column_rate)
    ]
    rounds = zip(_round_steps(len(quotas), epoch_steps, settings), quotas, strict=True)
    final_epochs = settings.final_epochs
    if not (quotas or final_epochs or settings.pretrain_epochs):
        final_epochs = settings.round_epochs  # with a sensor everywhere, there are no rounds
    return [
        *epochs("pretrain", settings.pretrain_epochs, whole),
        *(Stage("prune", k, len(quotas), *each) for k, each in enumerate(rounds, 1)),
        *epochs("final", final_epochs, quotas[-1] if quotas else whole),
    ]


def _round_steps(count: int, epoch_steps: float, settings: Settings) -> list[int]:
    """A late round has few sensors and so cheap steps. `round_growth` gives it more of them."""
    if not settings.round_epochs:
        return [0] * count
    shares = [settings.round_growth ** (k / max(count - 1, 1)) for k in range(count)]
    mean_steps, total = epoch_steps * settings.round_epochs, sum(shares)
    return [
        max(math.ceil(mean_steps * (share * count / total)), _FEWEST_ROUND_STEPS)
        for share in shares
    ]
