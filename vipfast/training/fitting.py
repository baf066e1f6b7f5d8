"""A whole fit: check the request, train with checkpoints, bake."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import torch

from vipfast.baked.model import BakedModel
from vipfast.baked.modelfile import MOST_STEPS
from vipfast.data.readings import Readings, require_readings
from vipfast.data.time.splits import Split, split_rows
from vipfast.errors import VipfastError, warn
from vipfast.files import PathLike, check_writable
from vipfast.sharing import fair_share
from vipfast.training.bake import bake
from vipfast.training.calibration import calibrate
from vipfast.training.checkpoint import began_in_format_1, restore_checkpoint, save_checkpoint
from vipfast.training.progress import Progress
from vipfast.training.ranks import first_rank, join_ranks
from vipfast.training.selection.budget import sensor_count
from vipfast.training.selection.request import make_request
from vipfast.training.selection.rules import make_rules
from vipfast.training.selection.selector import Selector
from vipfast.training.settings import FORMAT_1_PRESETS, Settings, resolve_settings
from vipfast.training.survey_record import survey_record, warn_of_gaps
from vipfast.training.trainer import Trainer
from vipfast.training.training_set import TrainingSet


@dataclass(frozen=True)
class FitArguments:
    """The arguments that `fit` and `plan` share."""

    preset: str
    seed: int
    split: Sequence[float]
    history: int
    horizon: int
    keep: Sequence[str]
    exclude: Sequence[str]
    device: str
    settings: Mapping[str, Any]
    min_distance: float | None = None
    regions: Any = None

    def checked(self, data: Readings) -> tuple["FitArguments", Settings, Split]:
        require_readings(data)
        arguments = replace(
            self,
            seed=_whole("seed", self.seed, 0, 2**63 - 1),
            history=_whole("history", self.history, 1, MOST_STEPS),
            horizon=_whole("horizon", self.horizon, 1, MOST_STEPS),
            keep=_id_list(self.keep),
            exclude=_id_list(self.exclude),
        )
        rows = split_rows(len(data.values), self.split, arguments.history, arguments.horizon)
        return arguments, resolve_settings(self.preset, self.settings), rows


@fair_share()
def fit_model(
    data: Readings,
    sensors: int | str | Sequence[str],
    select: str,
    arguments: FitArguments,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: bool = False,
) -> BakedModel:
    arguments, settings, rows = arguments.checked(data)
    keep = arguments.keep
    if isinstance(sensors, Iterable) and not isinstance(sensors, str):
        named = set(map(str, sensors))
        sensors, keep = len(named), [*named, *keep]
    request = make_request(
        data, sensor_count(sensors, len(data.ids)), select, keep, arguments.exclude
    )
    rules = make_rules(data, arguments.min_distance, arguments.regions)
    path = _checkpoint_path(checkpoint, resume)
    # Settings that the arguments leave open are those of the release that began the fit.
    older = bool(path and path.exists() and began_in_format_1(path))
    if older:
        settings = resolve_settings(arguments.preset, arguments.settings, FORMAT_1_PRESETS)

    with join_ranks(arguments.device) as ranks, _own_torch_state(ranks.device):
        training_set = prepare(data, rows, arguments, settings, ranks.device)
        identity = {"data": training_set.digest, "seed": arguments.seed, "format_1_defaults": older}
        identity |= {"history": arguments.history, "horizon": arguments.horizon}
        identity["rules"] = rules and rules.digest()
        identity |= {**asdict(request), **asdict(rows), **asdict(settings)}
        selector = Selector(data, training_set, request, settings.shift_rate > 0, rules)
        selector.make_room(selector.budget)
        trainer = Trainer(selector, settings, arguments.seed, ranks)
        _train(trainer, identity, path, progress and ranks.rank == 0)
        validated, result = trainer.validated(), trainer.result()
    record = {
        "preset": arguments.preset,
        "seed": arguments.seed,
        "select": select,
        "settings": asdict(settings),
        "deviation": training_set.deviation,
        "never_negative": training_set.never_negative,
        "train_until": data.times[rows.train_end - 1].isoformat(),
        "validation_until": data.times[rows.validation_end - 1].isoformat(),
        "survey": survey_record(training_set, trainer.masks.sensors.cpu().numpy()),
        "stages": trainer.log[: len(trainer.stages)],
        "best_epoch": trainer.best_epoch(),
    }
    model = bake(result, data, record)
    # Once a model has seen the validation rows, they no longer show its errors.
    before_refit = bake(validated, data, record) if trainer.refits else model
    model.arrays.update(calibrate(before_refit, training_set, settings))
    return model


def prepare(
    data: Readings, rows: Split, arguments: FitArguments, settings: Settings, device: torch.device
) -> TrainingSet:
    training_set = TrainingSet(data, rows, arguments.history, arguments.horizon, settings, device)
    if wild := training_set.wild:
        warn(f"left out {wild.describe(data)}. To keep such cells, use --set wild_gap=0")
    warn_of_gaps(training_set, data.ids, settings.refresh_profile)
    return training_set


def advise_on_deployment(split: Sequence[float]) -> None:
    if split[2] and first_rank():
        print(
            f"The last {100 * split[2]:.3g}% of the rows were kept back for `evaluate`. To "
            "deploy, fit again on the whole survey, with --split 0.8,0.2,0. That may choose other "
            "sensors, unless you name these with --keep.",
            file=sys.stderr,
        )


@contextmanager
def _own_torch_state(device: torch.device) -> Iterator[None]:
    """The caller's random state, default device and gradient mode are neither used nor changed."""
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with (
        torch.random.fork_rng([device] if device.type == "cuda" else []),
        on_cpu,
        torch.enable_grad(),
    ):
        yield


def _train(trainer: Trainer, identity: dict[str, Any], path: Path | None, progress: bool) -> None:
    ranks = trainer.ranks
    if path and path.exists():
        restore_checkpoint(path, trainer, identity)
    done = len(trainer.log)
    if ranks.total((ranks.agree(torch.tensor(done)) != done).long()):
        raise VipfastError(
            f"the ranks found different checkpoints; put {path} where all can read it"
        )
    meter = Progress(trainer, progress)
    with closing(meter.bar):
        for _ in trainer.run(meter.step):
            meter.stage_finished()
            if path and ranks.rank == 0:
                save_checkpoint(path, trainer, identity)


def _id_list(ids: Sequence[str]) -> list[str]:
    """A lone id is one id, and not its letters."""
    return [ids] if isinstance(ids, str) else list(map(str, ids))


def _whole(name: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise VipfastError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def _checkpoint_path(checkpoint: PathLike | None, resume: bool) -> Path | None:
    if checkpoint is None:
        if resume:
            raise VipfastError("resume needs the path of a checkpoint")
        return None
    path = Path(checkpoint)
    check_writable(path)
    if resume and not path.exists():
        warn(f"there is no checkpoint at {path}; starting from the beginning")
    if path.exists() and not resume:
        raise VipfastError(
            f"{path} holds an earlier fit; continue it with --resume, or delete it to start again"
        )
    return path
