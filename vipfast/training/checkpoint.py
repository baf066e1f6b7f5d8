"""Saving a fit between stages, and taking it up again."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from vipfast.baked.config import FORMAT_VERSION
from vipfast.baked.tensorfile import read_tensor_file, write_tensor_file
from vipfast.errors import VipfastError
from vipfast.model.network import Masks
from vipfast.training.trainer import Trainer


def began_in_format_1(path: Path) -> bool:
    """Such a fit keeps that format's defaults, also through checkpoints written since."""
    header, _, version = read_tensor_file(path, "checkpoint", FORMAT_VERSION)
    return version == 1 or bool(header["recipe"].get("format_1_defaults"))


def save_checkpoint(path: Path, trainer: Trainer, identity: dict[str, Any]) -> None:
    groups = {
        "network": trainer.network.state_dict(),
        **trainer.kept,
        "masks": vars(trainer.masks),
        **{
            f"optimiser.{name}": trainer.optimiser.state.get(parameter, {})
            for name, parameter in trainer.network.named_parameters()
        },
    }
    arrays = {
        f"{group}/{name}": tensor.detach().cpu().numpy()
        for group, tensors in groups.items()
        for name, tensor in tensors.items()
    }
    header = {"recipe": identity, "log": trainer.log}
    write_tensor_file(path, "checkpoint", FORMAT_VERSION, header, arrays)


def restore_checkpoint(path: Path, trainer: Trainer, identity: dict[str, Any]) -> None:
    header, arrays, _ = read_tensor_file(path, "checkpoint", FORMAT_VERSION)
    wanted = json.loads(json.dumps(identity))
    recipe = {"rules": None, "value_hidden": 0} | header["recipe"]  # format 1 had neither
    if changed := [key for key, value in recipe.items() if wanted.get(key) != value]:
        raise VipfastError(
            f"{path} comes from a fit with other {', '.join(changed)}; repeat that fit's "
            "arguments, or delete the checkpoint to start again"
        )

    def group(prefix: str) -> dict[str, Tensor]:
        return {
            name.partition("/")[2]: torch.tensor(array, device=trainer.training_set.device)
            for name, array in arrays.items()
            if name.partition("/")[0] == prefix
        }

    network, trainer.kept = group("network"), {name: group(name) for name in trainer.kept}
    if not trainer.settings.neighbours:  # such a bridge may be stored with an empty correction
        for weights in (network, trainer.kept["best"]):
            weights.pop("bridge.correction", None)
    trainer.network.load_state_dict(network)
    trainer.masks, trainer.log = Masks(**group("masks")), header["log"]
    for name, parameter in trainer.network.named_parameters():
        trainer.optimiser.state[parameter] = group(f"optimiser.{name}")
