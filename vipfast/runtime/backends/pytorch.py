"""The `torch` backend: the reference, on a CPU or a GPU."""

from typing import Any

import torch

from vipfast.devices import torch_device
from vipfast.runtime.backends.base import Options
from vipfast.runtime.baked import BakedModel
from vipfast.runtime.reference import Reference


class TorchBackend:
    name = "torch"

    def __init__(self, model: BakedModel, options: Options) -> None:
        self.device = torch_device(options.device or "cpu")
        self.threads = options.threads
        self.forward = Reference(model, self.device).forward
        self.detail = f"PyTorch {torch.__version__} on {self.device}"

    def run(self, values: Any, last: Any) -> Any:
        # PyTorch's thread count belongs to the host program, so it is put back.
        previous = torch.get_num_threads()
        if previous != self.threads:
            torch.set_num_threads(self.threads)
        try:
            with torch.inference_mode():
                inputs = (torch.tensor(array, device=self.device) for array in (values, last))
                return self.forward(*inputs).contiguous().cpu().numpy()
        finally:
            if previous != self.threads:
                torch.set_num_threads(previous)
