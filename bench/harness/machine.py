"""What the figures were measured on."""

import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from harness.forcing import instruction_set, is_forced
from vipfast.backends import gpu_is_usable

_PACKAGES = ("vipfast", "torch", "triton", "onnxruntime", "onnxruntime-gpu", "openvino")


def _processor() -> str:
    """With its family and model, since a virtual machine may give several CPUs one name."""
    with suppress(OSError, KeyError):
        lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
        facts = {key.strip(): value.strip() for key, _, value in lines}
        return f"{facts['model name']} (family {facts['cpu family']}, model {facts['model']})"
    return platform.processor() or platform.machine()


def describe_machine(threads: int) -> dict[str, Any]:
    isa = instruction_set() + " forced" * is_forced()
    description = f"{_processor()}, {isa}, {threads} thread{'s' * (threads > 1)}"
    if gpu_is_usable():
        import torch

        description += f", {torch.cuda.get_device_name()}"
    versions = {
        name: found.version for name in _PACKAGES for found in metadata.distributions(name=name)
    }
    return {"description": description, "threads": threads, "versions": versions}
