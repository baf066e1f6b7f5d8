"""Running the kernels: buffers, transfers, the stream, and a CUDA graph for each batch size."""

import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from vipfast.baked.model import BakedModel
from vipfast.errors import warn
from vipfast.kernels.capture import capture
from vipfast.kernels.input_stage import open_input_stage
from vipfast.kernels.launch import Target
from vipfast.kernels.pipeline import Allocate, DeviceModel, Pipeline

_MOST_PLANS = 8
_PLAN_BYTES = 256 << 20  # a larger batch goes in parts, which also keeps every grid in range
_INTERPRETED_TARGET = Target(80)


class _Plan:
    """The buffers and launches of one batch size."""

    def __init__(self, model: DeviceModel, batch: int) -> None:
        self.pipeline = Pipeline(model, batch)
        self.values = model.allocate(
            (batch, model.config.history, model.config.sensors), torch.float32
        )
        self.last = model.allocate((batch,), torch.int64)
        self.graph: torch.cuda.CUDAGraph | None = None

    def launch(self) -> None:
        if self.graph is not None:
            self.graph.replay()
            return
        self.pipeline()
        if self.last.is_cuda:
            try:
                self.graph = capture(self.pipeline)
            except RuntimeError as error:  # such as another thread waiting for the whole device
                warn(f"the CUDA graph was not captured, and the next call will try again: {error}")


class Runner:
    """One forecast at a time, on a stream of its own that is ordered with the caller's."""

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
            self.model = DeviceModel(
                model, target or _INTERPRETED_TARGET, storage, allocate or empty
            )
            self.input_stage = open_input_stage(model, self.model, device)
        self.most_windows = max(1, _PLAN_BYTES // self.model.buffer_bytes(1))
        self.plans: OrderedDict[int, _Plan] = OrderedDict()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Work inside follows what the caller has queued, and precedes what it queues next."""
        full_precision = torch.autocast(self.device.type, enabled=False)
        # Buffers made in inference mode could not be written to outside it.
        with self.lock, torch.inference_mode(False), torch.no_grad(), full_precision:
            if self.stream is None:
                yield
                return
            with torch.cuda.device(self.device):
                callers = torch.cuda.current_stream()
                self.stream.wait_stream(callers)
                try:
                    with torch.cuda.stream(self.stream):
                        yield
                finally:
                    callers.wait_stream(self.stream)

    def run(self, values: NDArray[np.float32], last: NDArray[np.int64]) -> NDArray[np.float32]:
        forecast = np.empty(self._forecast_shape(len(values)), np.float32)
        with self.turn():
            for part, plan in self._parts(len(values)):
                self._upload(values[part], plan.values)
                result = self._forward(plan, plan.values, last[part])
                staged = self._host_like(result).copy_(result, non_blocking=True)
                if self.stream is not None:
                    self.stream.synchronize()
                forecast[part] = staged.numpy()
        return forecast

    def run_on_device(self, values: Tensor, last: NDArray[np.int64]) -> Tensor:
        """Reads contiguous float32 `values` where they are, and does not wait for the GPU."""
        # Made on the caller's stream, which is where it will be used and freed.
        with torch.inference_mode(False):
            forecast = values.new_empty(self._forecast_shape(len(values)))
        with self.turn():
            for part, plan in self._parts(len(values)):
                forecast[part] = self._forward(plan, values[part], last[part])
        return forecast

    def _forward(self, plan: _Plan, values: Tensor, last: NDArray[np.int64]) -> Tensor:
        self._upload(last, plan.last)
        # Outside the graph, which would fix the address of `values`.
        self.input_stage(values, plan.last, plan.pipeline)
        plan.launch()
        return plan.pipeline.buffers["forecast"]

    def _forecast_shape(self, batch: int) -> tuple[int, int, int]:
        return batch, self.model.config.horizon, self.model.config.locations

    def _host_like(self, tensor: Tensor) -> Tensor:
        # PyTorch caches pinned blocks, and reuses one only after its copy has finished.
        return torch.empty(
            tensor.shape, dtype=tensor.dtype, device="cpu", pin_memory=tensor.is_cuda
        )

    def _upload(self, array: NDArray[np.generic], buffer: Tensor) -> None:
        staged = self._host_like(buffer)
        staged.numpy()[...] = array
        buffer.copy_(staged, non_blocking=True)

    def _parts(self, batch: int) -> Iterator[tuple[slice, _Plan]]:
        for start in range(0, batch, self.most_windows):
            size = min(self.most_windows, batch - start)
            if size not in self.plans:
                if len(self.plans) == _MOST_PLANS:
                    self.plans.popitem(last=False)
                self.plans[size] = _Plan(self.model, size)
            self.plans.move_to_end(size)
            yield slice(start, start + size), self.plans[size]
