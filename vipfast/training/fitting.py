"""A whole fit: check the request, train with checkpoints, bake."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import asdict
from numbers import Integral
from pathlib import Path
from typing import Any

import torch

from vipfast.data.readings import Readings
from vipfast.data.splits import split_rows
from vipfast.errors import VipfastError, warn
from vipfast.files import PathLike, check_writable
from vipfast.runtime.baked import BakedModel
from vipfast.runtime.modelfile import MOST_STEPS
from vipfast.training.bake import bake
from vipfast.training.budget import sensor_count
from vipfast.training.checkpoint import restore_checkpoint, save_checkpoint, survey_digest
from vipfast.training.progress import Progress
from vipfast.training.ranks import join_ranks
from vipfast.training.selection import Selector, make_request
from vipfast.training.settings import resolve_settings
from vipfast.training.survey import Survey
from vipfast.training.trainer import Trainer


def fit_model(
    data: Readings,
    *,
    sensors: int | str,
    preset: str,
    seed: int,
    split: Sequence[float],
    history: int,
    horizon: int,
    select: str,
    keep: Sequence[str],
    exclude: Sequence[str],
    device: str,
    settings: Mapping[str, Any],
    checkpoint: PathLike | None,
    resume: bool,
    progress: bool,
) -> BakedModel:
    if not isinstance(data, Readings):
        raise VipfastError(f"fit takes the result of vipfast.read, not {type(data).__name__}")
    request = make_request(data, sensor_count(sensors, len(data.ids)), select, keep, exclude)
    seed = _whole("seed", seed, 0, 2**63 - 1)
    history = _whole("history", history, 1, MOST_STEPS)
    horizon = _whole("horizon", horizon, 1, MOST_STEPS)
    resolved = resolve_settings(preset, settings)
    rows = split_rows(len(data.values), split, history, horizon)
    path = _checkpoint_path(checkpoint, resume)

    with join_ranks(device) as ranks, _own_torch_state(ranks.device):
        survey = Survey(data, rows, history, horizon, resolved, ranks.device)
        recipe = {
            "data": survey_digest(survey),
            "seed": seed,
            "history": history,
            "horizon": horizon,
        }
        recipe |= {**asdict(request), **asdict(rows), **asdict(resolved)}
        trainer = Trainer(Selector(data, survey, request), resolved, seed, ranks)
        _train(trainer, recipe, path, progress and ranks.rank == 0)
        links = trainer.links()
    record = {
        "preset": preset,
        "seed": seed,
        "select": select,
        "settings": asdict(resolved),
        "deviation": survey.deviation,
        "train_until": data.times[rows.train_end - 1].isoformat(),
        "validation_until": data.times[rows.validation_end - 1].isoformat(),
        "stages": trainer.log,
    }
    profile = (
        survey.profiles.fit(rows.validation_end) if resolved.refresh_profile else survey.profile
    )
    return bake(trainer.network, trainer.masks, links, profile, data, record)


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


def _train(trainer: Trainer, recipe: dict[str, Any], path: Path | None, progress: bool) -> None:
    ranks = trainer.ranks
    if path and path.exists():
        restore_checkpoint(path, trainer, recipe)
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
                save_checkpoint(path, trainer, recipe)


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
