"""Choosing a backend. Each is imported only when asked for, so `native` never loads torch."""

import ctypes
import os
from dataclasses import replace

from vipfast.backends.base import Backend, BackendError, Options, needing
from vipfast.backends.native import NativeBackend
from vipfast.baked.model import BakedModel
from vipfast.errors import VipfastError, warn

BACKENDS = ("native", "triton", "torch", "onnx")
PRECISIONS = ("fp32", "fp16")
# Below this many operations a window, `native` takes about a millisecond or less. A GPU could save
# little of that, and would first spend many seconds on importing PyTorch and compiling.
_WORTH_A_GPU = 10**8


def open_backend(name: str, model: BakedModel, options: Options) -> Backend:
    if name not in ("auto", *BACKENDS):
        raise VipfastError(f"unknown backend {name!r}; choose auto, {', '.join(BACKENDS)}")
    if options.precision not in PRECISIONS:
        raise VipfastError(f"unknown precision {options.precision!r}; choose fp32 or fp16")
    if name == "auto":
        return _fastest(model, options)
    model = model.as_run()
    if options.isa and name != "native":
        raise VipfastError(f"isa chooses among the native kernels; it does not apply to {name}")
    if options.precision != "fp32" and name in ("native", "torch"):
        raise VipfastError(
            f"{options.precision} is for the triton and onnx backends, not for {name}"
        )
    if name == "onnx":
        from vipfast.backends.onnx_runtime import open_onnx

        return open_onnx(model, options)
    if name == "native":
        return NativeBackend(model, options)
    if name == "triton":
        with needing("triton", "vipfast with its gpu extra"):
            from vipfast.backends.gpu import open_triton
        return open_triton(model, options)
    with needing("torch", "torch"):
        from vipfast.backends.pytorch import open_torch
    return open_torch(model, options)


def _fastest(model: BakedModel, options: Options) -> Backend:
    if options.isa or (os.environ.get("VIPFAST_ISA") and options.device in (None, "cpu")):
        return open_backend("native", model, options)
    candidates = []
    wants_gpu = options.precision != "fp32" or model.config.operations() >= _WORTH_A_GPU
    if options.device != "cpu" and (options.device or (wants_gpu and gpu_is_usable())):
        on_gpu = replace(options, device=options.device or "cuda")
        candidates += [("triton", on_gpu), ("torch", replace(on_gpu, precision="fp32"))]
    if options.device in (None, "cpu"):
        on_cpu = replace(options, precision="fp32") if candidates else options
        candidates += [("native", on_cpu), ("torch", on_cpu)]
    failures = []
    for name, settings in candidates:
        try:
            backend = open_backend(name, model, settings)
        except BackendError as error:
            failures.append(f"{name} failed: {error}")
            continue
        if failures:
            warn(f"using {name} ({backend.detail}) in fp32, because {'; and '.join(failures)}")
        return backend
    raise BackendError(f"no backend works: {'; and '.join(failures)}")


def gpu_is_usable() -> bool:
    """Looks for NVIDIA's driver first, so that a machine without one never imports torch."""
    try:
        ctypes.CDLL("libcuda.so.1")
        import torch
    except (OSError, ImportError):
        return False
    return torch.cuda.is_available()
