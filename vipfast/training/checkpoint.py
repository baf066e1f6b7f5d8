"""Saving a fit between stages, and taking it up again."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from vipfast.baked.config import FORMAT_VERSION
from vipfast.baked.records import StageRecord
from vipfast.baked.schema import Arrays
from vipfast.baked.tensorfile import read_tensor_file, write_tensor_file
from vipfast.baked.typed_json import from_json, to_json
from vipfast.errors import VipfastError, warn
from vipfast.files import PathLike, check_writable
from vipfast.model.network import Masks
from vipfast.statistics.profile import Profile, ProfileFitter
from vipfast.statistics.survey import Survey
from vipfast.training.guide import Guide
from vipfast.training.old_checkpoints import FormerGuide, FormerProfiles, upgrade_checkpoint
from vipfast.training.settings import Settings
from vipfast.training.trainer import Trainer


def _is_of_an_update(path: Path) -> bool:
    try:
        return bool(read_tensor_file(path, "checkpoint", FORMAT_VERSION)[0].get("is_update"))
    except VipfastError:
        return False


class Checkpoint:
    """A fit goes on with the `defaults` and the `statistics` that it began with.

    A recipe is all that decides the fit. It must be the same when the fit is taken up again.
    An update runs unattended, so it resumes where it can, and else starts again.
    """

    def __init__(
        self, path: PathLike, resume: bool, preset: str, defaults: Settings, is_update: bool = False
    ) -> None:
        self.path, self.defaults, self.is_update = Path(path), defaults, is_update
        self._stored: tuple[dict[str, Any], Arrays] | None = None
        self._former = self.is_former = False  # its statistics; and its survey, as in `Known`
        check_writable(path)
        if not is_update and _is_of_an_update(self.path):
            self.path.unlink(missing_ok=True)  # this fit replaces the model that it was for
        if self.path.exists() and is_update:
            try:
                self._open(preset)
            except VipfastError:
                self._start_again()
        elif self.path.exists() and resume:
            self._open(preset)
        elif self.path.exists():
            raise VipfastError(
                f"{path} holds an earlier fit; continue it with --resume, or delete it to start "
                "again"
            )
        elif resume and not is_update:
            warn(f"there is no checkpoint at {path}; starting from the beginning")

    def _open(self, preset: str) -> None:
        header, arrays, version = read_tensor_file(self.path, "checkpoint", FORMAT_VERSION)
        upgrade_checkpoint(header, arrays, version, preset)
        self._stored, self.defaults = (header, arrays), from_json(Settings, header["defaults"])
        self._former = bool(header.get("former_statistics"))
        self.is_former = header["former_survey"]

    def _start_again(self) -> None:
        """Delete an update's own leftover. Put anything else aside, as it may be of use."""
        if self._stored and self._stored[0].get("is_update"):
            self.path.unlink(missing_ok=True)
        else:
            aside = self.path.replace(f"{self.path}.unused")
            warn(f"{self.path} did not suit this update, and is now {aside.name}")
        self._stored, self._former, self.is_former = None, False, False

    def suits(self, recipe: dict[str, Any]) -> bool:
        """Return whether the work can go on with this recipe. If an update cannot, it restarts."""
        stored = self._stored[0]["recipe"] if self._stored else {}
        wanted = json.loads(json.dumps(recipe))
        changed = [key for key, value in stored.items() if wanted.get(key) != value]
        if changed and not self.is_update:
            raise VipfastError(
                f"{self.path} comes from a fit with other {', '.join(changed)}; repeat that fit's "
                "arguments, or delete the checkpoint to start again"
            )
        if changed:
            self._start_again()
        return not changed

    @property
    def statistics(self) -> tuple[type[ProfileFitter], type[Guide]]:
        return (FormerProfiles, FormerGuide) if self._former else (ProfileFitter, Guide)

    def as_begun(self, survey: Survey) -> Survey:
        """Return the survey with the profile that the stored weights were trained against."""
        if self._stored and survey.faults and not self._profile("profile"):
            warn(f"{self.path} holds no profile, so the fit goes on without the faulty readings")
            self._stored[0]["rescore"] = True
        return survey.around(self._profile("profile"))

    def _profile(self, prefix: str) -> Profile | None:
        arrays = _group(self._stored[1], prefix) if self._stored else None
        return Profile(**arrays) if arrays else None

    def save(self, trainer: Trainer, recipe: dict[str, Any]) -> None:
        groups = {"network": trainer.network.state_dict(), "masks": vars(trainer.masks)}
        groups |= trainer.kept | trainer.links
        if hidden_errors := trainer.objective.hidden_errors:
            groups["hidden_errors"] = {"sums": hidden_errors.sums}
        for name, parameter in trainer.network.named_parameters():
            groups[f"optimiser.{name}"] = trainer.optimiser.state.get(parameter, {})
        arrays = {
            f"{group}/{name}": tensor.detach().cpu().numpy()
            for group, tensors in groups.items()
            for name, tensor in tensors.items()
        }
        profiles = {"profile": trainer.survey.profile, "refit_profile": trainer.refit_profile}
        for group, profile in profiles.items():
            arrays |= {
                f"{group}/{name}": x for name, x in (vars(profile) if profile else {}).items()
            }
        log = list(map(to_json, trainer.log))
        header: dict[str, Any] = {"recipe": recipe, "defaults": to_json(self.defaults), "log": log}
        header |= {"former_statistics": self._former, "former_survey": self.is_former}
        header["is_update"] = self.is_update
        model = self.path.with_suffix("")  # a private model's checkpoint is private too
        model = model if model.is_file() else self.path
        write_tensor_file(self.path, "checkpoint", FORMAT_VERSION, header, arrays, like=model)

    def restore(self, trainer: Trainer) -> None:
        """If there was a file to resume."""
        if not self._stored:
            return
        trainer.refit_profile = self._profile("refit_profile")
        (header, arrays), self._stored = self._stored, None

        def group(prefix: str) -> dict[str, Tensor]:
            device = trainer.ranks.device
            return {
                name: torch.tensor(x, device=device) for name, x in _group(arrays, prefix).items()
            }

        trainer.network.load_state_dict(group("network"))
        trainer.kept = {name: group(name) for name in trainer.kept}
        trainer.links = {name: links for name in ("links", "refit_links") if (links := group(name))}
        trainer.masks = Masks(**group("masks"))
        if hidden_errors := trainer.objective.hidden_errors:
            hidden_errors.sums = group("hidden_errors")["sums"]
        trainer.log = [from_json(StageRecord, entry) for entry in header["log"]]
        for name, parameter in trainer.network.named_parameters():
            trainer.optimiser.state[parameter] = group(f"optimiser.{name}")
        if header.get("rescore"):
            trainer.rescore_epochs()


def _group(arrays: Arrays, prefix: str) -> Arrays:
    parts = ((name.partition("/"), array) for name, array in arrays.items())
    return {name: array for (group, _, name), array in parts if group == prefix}
