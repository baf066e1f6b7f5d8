"""Naming a PyTorch device, with a clear error when it is not there."""

import torch

from vipfast.errors import VipfastError


def torch_device(name: str) -> torch.device:
    kind, _, number = name.partition(":")
    if name == "cpu":
        return torch.device("cpu")
    if kind != "cuda" or not (number.isdecimal() or name == "cuda"):
        raise VipfastError(f"unknown device {name!r}; use cpu, cuda or cuda:N")
    if not torch.cuda.is_available():
        cause = "found no GPU or driver" if torch.version.cuda else "was built without CUDA"
        raise VipfastError(f"cannot use {name}: PyTorch {torch.__version__} {cause}")
    if int(number or 0) >= torch.cuda.device_count():
        raise VipfastError(f"cannot use {name}: there are {torch.cuda.device_count()} GPUs")
    return torch.device("cuda", int(number) if number else torch.cuda.current_device())
