"""The long work of commands, which can be resumed or goes to a file piece by piece."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vipfast.api import Forecaster
from vipfast.baked.model import BakedModel
from vipfast.baked.modelfile import save_model
from vipfast.data.readings import Readings
from vipfast.files import PathLike
from vipfast.host.devices import first_rank
from vipfast.host.installation import needing_full_install

if TYPE_CHECKING:
    import pandas as pd


def fit_to_file(
    data: Readings,
    sensors: str | Sequence[str] | Forecaster,
    select: str,
    keywords: Mapping[str, Any],
    path: PathLike,
    resume: bool,
) -> BakedModel:
    """`fit` for the command, with a checkpoint beside `path`. `sensors` may be another model's."""
    with needing_full_install():
        from vipfast.training.fitting import FitArguments, fit_model
        from vipfast.training.same_sensors import warn_of_other_options

    arguments, checkpoint = FitArguments.among(keywords), Path(f"{path}.checkpoint")
    if isinstance(sensors, Forecaster):
        warn_of_other_options(sensors._model, data, arguments)
        sensors = sensors.sensors
    model = fit_model(data, sensors, select, arguments, checkpoint, resume, progress=True)
    if first_rank():
        save_model(model, path)
        checkpoint.unlink(missing_ok=True)
    return model


def update_to_file(
    model: Forecaster, data: Readings, source: PathLike, path: PathLike, resume: bool, device: str
) -> str | None:
    """`update` for the command, with a checkpoint beside `path`. Returns its account."""
    with needing_full_install():
        from vipfast.updating.update import update_model

    checkpoint = Path(f"{path}.checkpoint")
    update = update_model(model._model, data, device, checkpoint, resume, progress=True)
    if not first_rank():
        return None
    if update.model is not model._model or Path(path).resolve() != Path(source).resolve():
        save_model(update.model, path)
    checkpoint.unlink(missing_ok=True)
    return str(update)


def estimate_in_pieces(
    model: Forecaster, data: Readings, level: float | None, totals: str | None, per_day: bool
) -> Iterator[pd.DataFrame]:
    """`estimate` for the command, which need not hold the whole result."""
    from vipfast.forecast.past import Past

    return Past(model._model, data, level, totals, per_day).pieces(progress=True)
