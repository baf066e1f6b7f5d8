"""The long work of commands, which can be resumed or goes to a file piece by piece."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vipfast.api import Forecaster
from vipfast.baked.model import BakedModel
from vipfast.baked.modelfile import save_model
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError
from vipfast.file_kinds import kind_of
from vipfast.files import PathLike, publish, staging_folder, write_atomically
from vipfast.host.devices import first_rank
from vipfast.host.installation import needing_full_install
from vipfast.training.limits import check_limits

if TYPE_CHECKING:
    import pandas as pd


def fit_to_file(
    data: Readings,
    sensors: str | Sequence[str],
    select: str,
    keywords: Mapping[str, Any],
    path: PathLike,
    resume: bool,
) -> BakedModel:
    """Run `fit` for the command, with a checkpoint beside `path`."""
    check_limits(keywords["settings"])
    with needing_full_install():
        from vipfast.statistics.holidays import resolve_holidays

        # A bad file is refused before PyTorch's slow import.
        resolve_holidays(keywords["holidays"], data, is_settled=True)
        from vipfast.training.fitting import FitArguments, fit_model

    arguments, checkpoint = FitArguments.among(keywords), Path(f"{path}.checkpoint")
    model = fit_model(data, sensors, select, arguments, checkpoint, resume, progress=True)
    if first_rank():
        save_model(model, path)
        checkpoint.unlink(missing_ok=True)
    return model


def inherit_from(
    old: Forecaster, paths: Sequence[str], reading: dict[str, Any], given: dict[str, Any]
) -> tuple[Readings, dict[str, Any]]:
    """Return a new survey and the keywords of its fit, with the old options where none is given."""
    with needing_full_install():
        from vipfast.data.feed import read_as_surveyed
        from vipfast.training.same_sensors import inherited_keywords, placed_as

    data = read_as_surveyed(paths, old._model, reading)
    return placed_as(old._model, data), inherited_keywords(old._model, given)


class Deployed:
    """The model file that an update is to replace, as it was when the update began."""

    def __init__(self, path: PathLike, source: PathLike) -> None:
        self.path, self.source = Path(path), Path(source)
        self.content = self._read()

    def _previous(self) -> Path:
        """Return where to keep it: not over the update's own source, nor over any other file."""
        taken = self.path.resolve(), self.source.resolve()
        paths = (Path(f"{self.path}.previous" + f".{n}" * (n > 1)) for n in count(1))
        return next(
            path
            for path in paths
            if path.resolve() not in taken
            and (not path.exists() or (path.is_file() and kind_of(path) == "model"))
        )

    def _read(self) -> bytes | None:
        try:
            return self.path.read_bytes() if self.path.exists() else None
        except OSError as error:
            raise VipfastError(f"cannot read {self.path}: {error.strerror}") from None

    def replace(self, model: BakedModel) -> None:
        """Save the model, and keep the old one beside it. Refuse if another has taken its place."""
        with staging_folder(self.path) as folder:
            save_model(model, staged := folder / "model.vip")
            is_as_it_was = self._read() == self.content
            if self.content and is_as_it_was and staged.read_bytes() != self.content:
                write_atomically(self._previous(), self.content, like=self.path)
            if self._read() not in (self.content, None):  # again, as late as can be
                raise VipfastError(
                    f"{self.path} was replaced while the update ran, and stays as it is now; run "
                    "the update again"
                )
            publish(staged, self.path)


def update_to_file(
    model: Forecaster, data: Readings, deployed: Deployed, device: str
) -> str | None:
    """Run `update` for the command, with a checkpoint beside the model. Return its account."""
    with needing_full_install():
        from vipfast.updating.update import update_model

    checkpoint = Path(f"{deployed.path}.checkpoint")
    update = update_model(model._model, data, device, checkpoint, progress=True)
    if not first_rank():
        return None
    if update.model is not model._model or deployed.path.resolve() != deployed.source.resolve():
        deployed.replace(update.model)
    if update.has_trained:
        checkpoint.unlink(missing_ok=True)
    return str(update)


def estimate_in_pieces(
    model: Forecaster, data: Readings, level: float | None, totals: str | None, per_day: bool
) -> Iterator[pd.DataFrame]:
    """`estimate` for the command, which need not hold the whole result."""
    from vipfast.forecast.past import Past

    return Past(model._model, data, level, totals, per_day).pieces(progress=True)
