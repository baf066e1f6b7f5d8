"""Raw readings and timestamps to a pipeline's inputs: in CUDA C++ if built, else in PyTorch."""

from importlib import import_module

import torch

from vipfast.baked.model import BakedModel
from vipfast.baked.reference import InputReference
from vipfast.errors import warn
from vipfast.host.exact_products import exact_products
from vipfast.kernels.pipeline import DeviceModel, Pipeline


class CompiledInput:
    """Eq. 1 and 2: from a pipeline's `values` and `last` to its (batch, m, tokens, q) `tokens`.

    It also writes the week slots, and the `recent` readings of the own path.

    On the CPU, for Triton's interpreter, this runs the CUDA kernel's body in a plain loop.
    """

    def __init__(self, model: DeviceModel, device: torch.device) -> None:
        self.device, self.weights = device, model.weights  # held, since C++ has only the addresses
        on_gpu = device.type == "cuda"
        module = import_module("vipfast._cuda" if on_gpu else "vipfast._native")
        if on_gpu:
            module.check_device(device.index)
        self.name = "CUDA C++" if on_gpu else "the CUDA C++ body, on the host"
        addresses = {name: tensor.data_ptr() for name, tensor in model.weights.items()}
        self.stage = module.TokenStage(model.config, addresses)

    def __call__(self, pipeline: Pipeline) -> None:
        names = "values", "last", "features", "tokens", "recent", "slots"
        addresses = (pipeline.buffers[name].data_ptr() for name in names)
        on_gpu = self.device.type == "cuda"
        stream = torch.cuda.current_stream(self.device).cuda_stream if on_gpu else 0
        self.stage.run(len(pipeline.buffers["last"]), *addresses, self.device.index or 0, stream)


class TorchInput:
    """The same stage in PyTorch, for a build without the CUDA C++."""

    def __init__(self, model: BakedModel, device: torch.device, reason: str) -> None:
        self.name = f"PyTorch ({reason})"
        self.reference = InputReference(model, device)

    def __call__(self, pipeline: Pipeline) -> None:
        buffers, reference = pipeline.buffers, self.reference
        with exact_products(buffers["values"].device):
            slots = reference.calendar(buffers["last"])
            features = reference.features(buffers["values"], slots)
            buffers["slots"].copy_(slots)
            buffers["tokens"].copy_(reference.embed(features, slots))
            if reference.config.own_path:
                buffers["recent"].copy_(reference.recent(features))


def open_input_stage(
    model: BakedModel, uploaded: DeviceModel, device: torch.device
) -> CompiledInput | TorchInput:
    try:
        return CompiledInput(uploaded, device)
    except ModuleNotFoundError:
        return TorchInput(model, device, "vipfast was built without nvcc")
    except (ImportError, RuntimeError) as error:
        warn(f"PyTorch does the input stage, because the CUDA C++ one cannot run: {error}")
        return TorchInput(model, device, str(error))
