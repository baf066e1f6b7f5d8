"""What is installed: our version, and the dependencies that a lean install leaves out."""

import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata

from vipfast.errors import VipfastError

VERSION = metadata.version("vipfast")


@contextmanager
def needing_full_install() -> Iterator[None]:
    """Goes around an import of anything but NumPy and safetensors, and says what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        module = (error.name or "").partition(".")[0]
        if not (absent := _absent_requirements(module)):
            raise
        raise VipfastError(
            f"this needs {module}, and this install is only for running a model; add the rest "
            f"with: pip install {shlex.join(absent)}"
        ) from error


def _absent_requirements(absent_module: str) -> list[str]:
    def is_absent(requirement: str) -> bool:
        name = re.split(r"[^\w.-]", requirement)[0]
        return name == absent_module or not any(metadata.distributions(name=name))

    # A requirement with a condition belongs to an extra.
    return [r for r in metadata.requires("vipfast") or () if ";" not in r and is_absent(r)]
