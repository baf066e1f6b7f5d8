"""A fit as a list of stages. A checkpoint follows each, so a stage is the unit of resuming."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from vipfast.training.settings import Settings
from vipfast.training.vip.pruning import Quota, round_quotas

Phase = Literal["pretrain", "prune", "final", "refit"]
_FEWEST_ROUND_STEPS = 12  # so that the replay buffer fills even on a short survey
_WARM_UP = 0.1
_PRUNING_RATE = 0.5  # of the peak learning rate
# Step i weighs i^5 in the average, which so spans about the last third of any length of training.
_RECENCY = 6
# Of the epochs. An average is smooth enough for a barely trained one to win by chance.
_SHORTEST_SHARE = 0.25


@dataclass(frozen=True)
class Stage:
    """An epoch of pretraining, final training or the refit, or one pruning round."""

    phase: Phase
    number: int  # from 1, within the phase
    count: int  # stages in the phase
    steps: int
    quota: Quota

    def learning_rate_share(self, step: int, averaging: bool) -> float:
        """Constant while pruning. Otherwise a warm-up, and then a cosine decay over the phase,
        unless averaging the weights takes its place."""
        if self.phase == "prune":
            return _PRUNING_RATE
        done = (self.number - 1 + (step + 0.5) / self.steps) / self.count
        if done < _WARM_UP:
            return done / _WARM_UP
        if averaging:
            return 1.0
        return 0.5 * (1 + math.cos(math.pi * (done - _WARM_UP) / (1 - _WARM_UP)))

    def share_of_average(self, step: int) -> float:
        """How much of the running average this step's weights make up."""
        return min(1.0, _RECENCY / ((self.number - 1) * self.steps + step + 1))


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
    round_steps = math.ceil(epoch_steps * settings.round_epochs)
    if round_steps:
        round_steps = max(round_steps, _FEWEST_ROUND_STEPS)
    return [
        *epochs("pretrain", settings.pretrain_epochs, whole),
        *(Stage("prune", k, len(quotas), round_steps, quota) for k, quota in enumerate(quotas, 1)),
        *epochs("final", settings.final_epochs, quotas[-1] if quotas else whole),
    ]
