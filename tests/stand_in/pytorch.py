"""PyTorch on the stand-in. Its own GPU kernels have no PTX, so their CPU versions do the work.

They keep CUDA's rules: one device for all operands, the order of the current stream, a wait for any
result whose shape depends on the data, tf32 if the process allows it, and the GPU's random state.
"""

import ctypes
import warnings
from contextlib import contextmanager
from functools import cache, partial

import torch
from torch.utils._pytree import tree_leaves, tree_map

import stand_in

aten = torch.ops.aten
# These launch no kernel.
_LEFT_ALONE = {
    *("empty", "empty_strided", "resize_", "set_", "is_set_to", "record_stream"),
    *("_local_scalar_dense", "_fused_sdp_choice"),
}
_INDEXING = {"index", "_index_put_impl_"}  # which take their indices from the host as well
_WAITING_TAGS = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}
_captured = []  # graphs call these back


@cache
def install():
    allocator = torch.cuda.memory.CUDAPluggableAllocator(
        stand_in.LIBRARY, "stand_in_allocate", "stand_in_free"
    )
    torch.cuda.memory.change_current_allocator(allocator)
    library = torch.library.Library("aten", "IMPL")
    real_copy = torch.library.get_kernel(aten.copy_.default, "CUDA")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each kernel that is replaced
        for name in torch._C._dispatch_get_registrations_for_dispatch_key("CUDA"):
            space, _, full_name = name.partition("::")
            stem, _, overload = full_name.partition(".")
            if space == "aten" and stem not in _LEFT_ALONE:
                operation = getattr(getattr(aten, stem), overload or "default")
                if not operation.is_view:
                    library.impl(operation, partial(_on_host, operation), "CUDA")
        library.impl(aten.copy_.default, partial(_copy, real_copy), "CUDA", with_keyset=True)
    return library  # the replacements last as long as it does


def _copy(real_copy, keys, target, source, non_blocking=False):
    """A plain copy is CUDA's own, with its real waits and its lazy order."""
    alike = target.dtype == source.dtype and target.shape == source.shape
    if alike and target.is_contiguous() and source.is_contiguous():
        return real_copy.call_boxed(keys, target, source, non_blocking)
    device = (target if target.is_cuda else source).device
    if target.device != source.device and not non_blocking:
        torch.cuda.current_stream(device).synchronize()
    return _run(aten.copy_.default, device, (target, source), {})


def _on_host(operation, *arguments, **keywords):
    name = operation.overloadpacket.__name__
    tensors = [x for x in tree_leaves((arguments, keywords)) if isinstance(x, torch.Tensor)]
    device = next((x.device for x in tensors if x.is_cuda), keywords.get("device"))
    indices = [x for x in arguments[1] if x is not None] if name in _INDEXING else []
    for tensor in tensors:
        may_be_on_host = tensor.dim() == 0 or any(tensor is index for index in indices)
        if tensor.device != device and (tensor.is_cuda or not may_be_on_host):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}")
    if name in _INDEXING:
        waits = sum(index.dtype == torch.bool or not index.is_cuda for index in indices)
    else:
        waits = bool(_WAITING_TAGS & set(operation.tags))
    for _ in range(waits):
        torch.cuda.current_stream(device).synchronize()
    if "device" in keywords:
        keywords["device"] = torch.device("cpu")
    if torch.Tag.nondeterministic_seeded in operation.tags:
        with _drawing_from(keywords.get("generator"), device):
            keywords.pop("generator", None)
            return _run(operation, device, arguments, keywords)
    return _run(operation, device, arguments, keywords)


def _run(operation, device, arguments, keywords):
    stream = ctypes.c_void_p(torch.cuda.current_stream(device).cuda_stream)
    with torch.cuda.device(device):  # a default stream's handle stands for the current GPU's
        stand_in.library().stand_in_catch_up(stream)
    originals = {}

    def to_host(x):
        if not isinstance(x, torch.Tensor):
            return x
        view = _host_view(x) if x.is_cuda else x
        originals[id(view)] = x
        return view

    def to_gpu(x):
        if not isinstance(x, torch.Tensor):
            return x
        result = originals.get(id(x))
        if result is None:
            result = torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=device)
        elif result.shape == x.shape:
            return result
        else:  # an `out` that the operation has resized
            result.resize_(x.shape)
        _host_view(result).copy_(x)
        return result

    compute = partial(
        _cpu_version(operation, arguments),
        *tree_map(to_host, arguments),
        **tree_map(to_host, keywords),
    )
    results = tree_map(to_gpu, compute())
    if torch.cuda.is_current_stream_capturing():
        _add_to_graph(compute, results, stream)
    return results


def _host_view(tensor):
    """The same bytes, since the stand-in's GPU memory is the host's."""
    if not tensor.numel():
        return torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu")
    storage = tensor.untyped_storage()
    same = torch._C._construct_storage_from_data_pointer(
        storage.data_ptr(), torch.device("cpu"), storage.nbytes()
    )
    view = torch.empty(0, dtype=tensor.dtype, device="cpu")
    return view.set_(same, tensor.storage_offset(), tensor.shape, tensor.stride())


def _cpu_version(operation, arguments):
    name = operation.overloadpacket.__name__
    if name in _ONLY_ON_A_GPU:
        return _ONLY_ON_A_GPU[name]
    if name in _PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        return lambda *operands, **keywords: operation(*map(_as_tf32, operands), **keywords)
    for parameter, value in zip(operation._schema.arguments, arguments, strict=False):
        if isinstance(parameter.type, torch.TensorType) and isinstance(value, int | float):
            return operation.overloadpacket  # a number that C++ had wrapped in a tensor
    return operation


def _attention(query, key, value, *_, scale=None):
    mixed = torch.nn.functional.scaled_dot_product_attention(query, key, value, scale=scale)
    return mixed, torch.empty(0), torch.tensor(0), torch.tensor(0)


def _attention_backward(pull, query, key, value, *_, scale=None):
    """The gradients by hand, since autograd is off inside a kernel."""
    scale = query.shape[-1] ** -0.5 if scale is None else scale
    weights = (scale * query @ key.mT).softmax(-1)
    of_weights = pull @ value.mT
    of_scores = scale * weights * (of_weights - (weights * of_weights).sum(-1, keepdim=True))
    return of_scores @ key, of_scores.mT @ query, weights.mT @ pull, None


def _softmax(x, dim, half_to_float):
    return x.softmax(dim, torch.float32 if half_to_float else None)


_ONLY_ON_A_GPU = {
    "_softmax": _softmax,
    "_scaled_dot_product_efficient_attention": _attention,
    "_scaled_dot_product_efficient_attention_backward": _attention_backward,
}


def _as_tf32(x):
    return (x.view(torch.int32) & ~0x1FFF).view(x.dtype) if x.dtype == torch.float32 else x


@contextmanager
def _drawing_from(generator, device):
    """Seeds the CPU's generator from a GPU's seed and offset, and moves that offset on."""
    generator = generator or torch.cuda.default_generators[device.index]
    offset, state = generator.get_offset(), torch.get_rng_state()
    generator.set_offset(offset + 4)
    torch.default_generator.manual_seed(hash((generator.initial_seed(), offset)))
    try:
        yield
    finally:
        torch.set_rng_state(state)


def _add_to_graph(compute, results, stream):
    targets = [_host_view(x) for x in tree_leaves(results) if isinstance(x, torch.Tensor)]
    inference = torch.is_inference_mode_enabled()

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    def replay(_):
        with torch.inference_mode(inference):
            fresh = [x for x in tree_leaves(compute()) if isinstance(x, torch.Tensor)]
            for target, result in zip(targets, fresh, strict=True):
                target.copy_(result)

    _captured.append(replay)
    stand_in.library().cudaLaunchHostFunc(stream, replay, None)
