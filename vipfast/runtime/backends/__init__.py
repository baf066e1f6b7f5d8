"""Choosing a backend. Each is imported only when asked for, so `native` never loads torch."""

import os
from numbers import Integral

from vipfast.errors import VipfastError, warn
from vipfast.runtime.backends.base import Backend, BackendError, Options, needing
from vipfast.runtime.backends.native import NativeBackend
from vipfast.runtime.baked import BakedModel

BACKENDS = ("native", "torch")
_MOST_THREADS = 1024


def thread_count(threads: int | None) -> int:
    if threads is None:
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        return len(usable) if usable else os.cpu_count() or 1
    if not isinstance(threads, Integral) or not 1 <= threads <= _MOST_THREADS:
        raise VipfastError(f"threads must be a whole number from 1 to {_MOST_THREADS}: {threads!r}")
    return int(threads)


def open_backend(name: str, model: BakedModel, options: Options) -> Backend:
    if name == "auto":
        return _fastest(model, options)
    if name not in BACKENDS:
        raise VipfastError(f"unknown backend {name!r}; choose auto, {', '.join(BACKENDS)}")
    if name == "native":
        return NativeBackend(model, options)
    if options.isa:
        raise VipfastError(f"isa chooses among the native kernels; it does not apply to {name}")
    with needing("torch", "torch"):
        from vipfast.runtime.backends.pytorch import TorchBackend
    return TorchBackend(model, options)


def _fastest(model: BakedModel, options: Options) -> Backend:
    if options.device not in (None, "cpu"):
        return open_backend("torch", model, options)
    try:
        return open_backend("native", model, options)
    except BackendError as error:
        if options.isa or os.environ.get("VIPFAST_ISA"):
            raise
        warn(f"using the torch backend, because native failed: {error}")
        return open_backend("torch", model, options)
