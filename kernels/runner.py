"""Running the kernels: the stream, and the buckets that a batch is shared out to."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from vipfast.baked.model import BakedModel
from vipfast.kernels.bucket import Bucket
from vipfast.kernels.input_stage import open_input_stage
from vipfast.kernels.launch import Target
from vipfast.kernels.pipeline import Allocate, DeviceModel

_BUCKET_BYTES = 256 << 20  # a larger batch goes in parts, which also keeps every grid in range
_SPARE_BYTES = 4 << 20  # unused windows with more buffers than this cost more than another part
_INTERPRETED_TARGET = Target(80)


def part_sizes(batch: int, largest: int, most_spare: int) -> Iterator[int]:
    """The buckets that a batch goes through. Each is a power of two, as `largest` must be."""
    while batch > 0:
        size = min(1 << (batch - 1).bit_length(), largest)
        if size - batch > most_spare:
            size //= 2
        yield size
        batch -= size


class Runner:
    """One forecast at a time, on a stream of its own."""

    def __init__(
        self,
        model: BakedModel,
        device: torch.device,
        storage: torch.dtype,
        allocate: Allocate | None = None,
        target: Target | None = None,
    ) -> None:
        self.device, self.lock = device, threading.Lock()
        self.stream = torch.cuda.Stream(device) if device.type == "cuda" else None
        if self.stream is not None:
            major, minor = torch.cuda.get_device_capability(device)
            target = Target(10 * major + minor)

        def empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
            return torch.empty(shape, dtype=dtype, device=device)

        with self.turn():
            target = target or _INTERPRETED_TARGET
            self.model = DeviceModel(model, target, storage, allocate or empty)
            self.input_stage = open_input_stage(model, self.model, device)
        window_bytes = self.model.buffer_bytes(1)
        self.most_windows = 1 << max((_BUCKET_BYTES // window_bytes).bit_length() - 1, 0)
        self.most_spare = _SPARE_BYTES // window_bytes
        self.buckets: dict[int, Bucket] = {}

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Work inside follows what the caller has queued, and precedes what it queues next."""
        with self.lock:
            if self.stream is None:
                yield
                return
            callers = torch.cuda.current_stream(self.device)
            self.stream.wait_stream(callers)
            try:
                with self.stream:
                    yield
            finally:
                callers.wait_stream(self.stream)

    def run(self, values: NDArray[np.float32], last: NDArray[np.int64]) -> NDArray[np.float32]:
        """Arrays owe nothing to the caller's stream, so this takes no `turn`."""
        forecast = np.empty(self._forecast_shape(len(values)), np.float32)
        with self.lock, self.stream or nullcontext():
            for part, bucket in self._parts(len(values)):
                staged = bucket.start_on_arrays(values[part], last[part])
                if self.stream is not None:
                    self.stream.synchronize()
                forecast[part] = staged
        return forecast

    def run_on_device(self, values: Tensor, last: NDArray[np.int64]) -> Tensor:
        """Takes contiguous float32 `values` on the GPU, and does not wait for it."""
        # Made on the caller's stream, which is where it will be used and freed.
        with torch.inference_mode(False):
            forecast = values.new_empty(self._forecast_shape(len(values)))
        with self.turn():
            for part, bucket in self._parts(len(values)):
                forecast[part] = bucket.start_on_tensor(values[part], last[part])
        return forecast

    def _forecast_shape(self, batch: int) -> tuple[int, int, int]:
        return batch, self.model.config.horizon, self.model.config.locations

    def _parts(self, batch: int) -> Iterator[tuple[slice, Bucket]]:
        start = 0
        for size in part_sizes(batch, self.most_windows, self.most_spare):
            if size not in self.buckets:
                self.buckets[size] = Bucket(self.model, self.input_stage, size)
            yield slice(start, start + size), self.buckets[size]
            start += size
