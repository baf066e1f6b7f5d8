"""A whole fit: check the request, train with checkpoints, bake."""

from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import asdict
from numbers import Integral
from pathlib import Path
from typing import Any

import torch

from vipfast.data.readings import Readings
from vipfast.data.splits import split_rows
from vipfast.devices import torch_device
from vipfast.errors import VipfastError, warn
from vipfast.files import PathLike, check_writable
from vipfast.runtime.baked import BakedModel
from vipfast.runtime.modelfile import MOST_STEPS
from vipfast.training.bake import bake
from vipfast.training.budget import sensor_count
from vipfast.training.checkpoint import restore_checkpoint, save_checkpoint, survey_digest
from vipfast.training.progress import Progress
from vipfast.training.settings import resolve_settings
from vipfast.training.survey import Survey
from vipfast.training.trainer import Trainer


@torch.enable_grad()
def fit_model(
    data: Readings,
    *,
    sensors: int | str,
    preset: str,
    seed: int,
    split: Sequence[float],
    history: int,
    horizon: int,
    device: str,
    settings: Mapping[str, Any],
    checkpoint: PathLike | None,
    resume: bool,
    progress: bool,
) -> BakedModel:
    if not isinstance(data, Readings):
        raise VipfastError(f"fit takes the result of vipfast.read, not {type(data).__name__}")
    m = sensor_count(sensors, len(data.ids))
    seed = _whole("seed", seed, 0, 2**63 - 1)
    history = _whole("history", history, 1, MOST_STEPS)
    horizon = _whole("horizon", horizon, 1, MOST_STEPS)
    resolved = resolve_settings(preset, settings)
    rows = split_rows(len(data.values), split, history, horizon)
    target = torch_device(device)
    path = _checkpoint_path(checkpoint, resume)

    survey = Survey(data, rows, history, horizon, resolved, target)
    recipe = {"sensors": m, "seed": seed, "history": history, "horizon": horizon}
    recipe |= {**asdict(rows), **asdict(resolved)}
    identity = {"data": survey_digest(survey), **recipe}
    # The caller's random state and default device are neither used nor changed.
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with torch.random.fork_rng([target] if target.type == "cuda" else []), on_cpu:
        trainer = Trainer(survey, m, resolved, seed)
        if path and resume and path.exists():
            restore_checkpoint(path, trainer, identity)
        meter = Progress(trainer, progress)
        with closing(meter.bar):
            for _ in trainer.run(meter.step):
                meter.stage_finished()
                if path:
                    save_checkpoint(path, trainer, identity)
        links = trainer.links()
    record = {
        "preset": preset,
        "seed": seed,
        "settings": asdict(resolved),
        "deviation": survey.deviation,
        "train_until": data.times[rows.train_end - 1].isoformat(),
        "validation_until": data.times[rows.validation_end - 1].isoformat(),
        "stages": trainer.log,
    }
    return bake(trainer.network, trainer.masks, links, survey.profile, data, record)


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
