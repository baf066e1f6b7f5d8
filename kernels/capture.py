"""Recording launches as a CUDA graph."""

import ctypes
import threading
from collections.abc import Callable
from functools import cache

import torch

_LOCK = threading.Lock()  # PyTorch allows one capture at a time in a process
_NON_BLOCKING = 1  # CU_STREAM_NON_BLOCKING


@cache
def _private_stream(device: int) -> torch.cuda.Stream:
    """PyTorch hands out its streams from a shared pool, and others' work would join the capture."""
    handle = ctypes.c_void_p()
    if status := ctypes.CDLL("libcuda.so.1").cuStreamCreate(ctypes.byref(handle), _NON_BLOCKING):
        raise RuntimeError(f"cuStreamCreate failed with error {status}")
    return torch.cuda.ExternalStream(handle.value, device)


def capture(launches: Callable[[], None]) -> torch.cuda.CUDAGraph:
    """Records without running. Call it just after a plain run on the current device, which
    compiles and loads the kernels and makes the device's context current."""
    graph = torch.cuda.CUDAGraph()
    # Not `torch.cuda.graph`, which waits for the whole device and empties the allocator's caches.
    with _LOCK, torch.cuda.stream(_private_stream(torch.cuda.current_device())):
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            launches()
        finally:
            graph.capture_end()
    return graph
