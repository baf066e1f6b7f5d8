"""Keeping the reference in full fp32, in a process that has asked PyTorch for less."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_PRODUCTS = {"matmul", "__matmul__", "linear"}
_ATTENTION = "scaled_dot_product_attention"  # whose fused kernel on a GPU ignores the switch


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Turns autocast off. If the process allows tf32 or bf16 products, takes them in float64.

    That switch belongs to all threads, so turning it off would change other code's results.
    """
    widened = _InFloat64() if _products_are_rounded(device) else nullcontext()
    with torch.autocast(device.type, enabled=False), widened:
        yield


def _products_are_rounded(device: torch.device) -> bool:
    library: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    try:
        return library.matmul.fp32_precision in ("tf32", "bf16")
    except AttributeError:  # before PyTorch 2.9
        return torch.get_float32_matmul_precision() != "highest"


class _InFloat64(TorchFunctionMode):
    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if func.__name__ in _PRODUCTS or (func.__name__ == _ATTENTION and args[0].is_cpu):
            return func(*(x.double() for x in args), **kwargs or {}).to(args[0].dtype)
        return func(*args, **kwargs or {})
