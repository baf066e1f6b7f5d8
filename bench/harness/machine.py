"""What the figures were measured on."""

import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from vipfast.backends import gpu_is_usable
from vipfast.backends.native import instruction_sets

_PACKAGES = ("vipfast", "torch", "triton", "onnxruntime", "onnxruntime-gpu", "openvino")


def describe_machine(threads: int) -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        entry = Path("/proc/cpuinfo").read_text().split("model name")[1]
        processor = entry.splitlines()[0].lstrip("\t: ")
    description = f"{processor}, {instruction_sets()[0]}, {threads} thread{'s' * (threads > 1)}"
    if gpu_is_usable():
        import torch

        description += f", {torch.cuda.get_device_name()}"
    versions = {
        name: found.version for name in _PACKAGES for found in metadata.distributions(name=name)
    }
    return {"description": description, "threads": threads, "versions": versions}
