"""One progress bar for a whole fit."""

from tqdm import tqdm

from vipfast.training.schedule import Stage
from vipfast.training.trainer import Trainer

_LABELS = {
    "pretrain": "pretraining, epoch",
    "prune": "pruning, round",
    "final": "training, epoch",
    "refit": "refitting, epoch",
}
_REPLAY_COST = 1.5


class Progress:
    """Counts estimated work and not steps, because steps get cheaper as sensors go."""

    def __init__(self, trainer: Trainer, show: bool) -> None:
        self.trainer = trainer
        costs = self._costs()
        self.bar = tqdm(
            total=sum(costs),
            initial=sum(costs[: len(trainer.log)]),
            disable=not show,
            smoothing=0.02,
            bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}",
        )
        if show and not self.bar.fp.isatty():
            self.bar.mininterval = self.bar.maxinterval = 15  # a log file keeps every refresh

    def _costs(self) -> list[int]:
        stages = *self.trainer.stages, *self.trainer.refit_stages()
        return [stage.steps * self._step_cost(stage) for stage in stages]

    def _step_cost(self, stage: Stage) -> int:
        settings, survey = self.trainer.settings, self.trainer.survey
        layers = settings.temporal_layers + settings.spatial_layers
        per_token = layers * settings.width * (4 * settings.width + 2 * settings.feed_forward)
        cost = stage.quota.sensors * settings.tokens(survey.history) * per_token
        cost += survey.locations * settings.head_width**2 * 2
        return int(cost * (_REPLAY_COST if stage.phase == "prune" else 1))

    def step(self, stage: Stage) -> None:
        label = f"{_LABELS[stage.phase]} {stage.number}/{stage.count}"
        label += f", {stage.quota.sensors} sensors"
        self.bar.set_description_str(label, refresh=False)
        self.bar.update(self._step_cost(stage))

    def stage_finished(self) -> None:
        self.bar.total = sum(self._costs())  # the refit's length is known only late
        if (error := self.trainer.log[-1].validation_mae) is not None:
            self.bar.set_postfix_str(f"latest validation MAE {error:.4g}", refresh=False)
