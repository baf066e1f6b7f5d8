"""Running a benchmark on the tests' stand-in for a GPU, where its times mean nothing."""

import os
from importlib import import_module

EMULATED = bool(os.environ.get("VIPFAST_STAND_IN"))  # set by `python -m stand_in`


def prepare_process() -> None:
    """Give PyTorch the stand-in's operations. Each new process must, before it uses the GPU."""
    if EMULATED:
        import_module("stand_in.pytorch").install()
