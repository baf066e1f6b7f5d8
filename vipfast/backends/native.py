"""The `native` backend: our C++ SIMD kernels."""

import os

from vipfast.backends.base import BackendError, Options, needing
from vipfast.baked.model import BakedModel


def instruction_sets() -> list[str]:
    """What this CPU can run, fastest first."""
    with needing("the compiled kernels", "vipfast again with pip"):
        from vipfast._native import instruction_sets as usable_sets
    return usable_sets()


class NativeBackend:
    """The forecast by the C++ engine, on one instruction set. `run` is the engine's own."""

    name = "native"

    def __init__(self, model: BakedModel, options: Options) -> None:
        if options.device not in (None, "cpu"):
            raise BackendError(f"the native backend runs on the CPU, not on {options.device!r}")
        usable = instruction_sets()
        isa = options.isa or os.environ.get("VIPFAST_ISA") or usable[0]
        if isa not in usable:
            raise BackendError(
                f"this CPU cannot run the instruction set {isa!r}; choose from {', '.join(usable)}"
            )
        from vipfast._native import Engine

        self.run = Engine(model.config, model.arrays, isa, options.threads).run
        self.detail = f"{isa}, threads={options.threads}"
