"""`run(..., out=)`: putting a forecast into the caller's array or tensor."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vipfast.errors import VipfastError


def is_tensor(x: Any) -> bool:
    """Without importing PyTorch."""
    return hasattr(x, "data_ptr")


def check_out(out: Any, shape: tuple[int, ...]) -> None:
    if not (isinstance(out, np.ndarray) or is_tensor(out)):
        raise VipfastError(f"out must be a NumPy array or a tensor, not {type(out).__name__}")
    if out.shape != shape:
        raise VipfastError(f"out has the shape {tuple(out.shape)}; expected {shape}")
    if not (str(out.dtype) == "torch.float32" if is_tensor(out) else out.dtype == np.float32):
        raise VipfastError(f"out has the type {out.dtype}; expected float32")
    if out.requires_grad if is_tensor(out) else not out.flags.writeable:
        raise VipfastError("out cannot be written to: it is read-only, or requires a gradient")


def fill(out: Any, run: Callable[..., Any], values: Any, last: Any) -> None:
    """`run` is a backend's. It writes straight into `out` if it can, and else a copy follows."""
    if is_tensor(out) and out.is_cpu and not is_tensor(values):
        out = out.numpy()
    if _can_take_writes(out, values):
        run(values, last, out)
    elif is_tensor(out):
        forecast = run(values, last)
        out.copy_(forecast if is_tensor(forecast) else out.new_tensor(forecast))
    else:
        forecast = run(values, last)
        out[...] = forecast.cpu().numpy() if is_tensor(forecast) else forecast


def _can_take_writes(out: Any, values: Any) -> bool:
    """If it is contiguous, lies where `values` does, and does not overlap it."""
    if is_tensor(out) and is_tensor(values):
        apart = out.untyped_storage().data_ptr() != values.untyped_storage().data_ptr()
        return out.device == values.device and out.is_contiguous() and apart
    if is_tensor(out) or is_tensor(values):
        return False
    return out.flags.c_contiguous and out.flags.aligned and not np.may_share_memory(out, values)


def unmasked(values: Any) -> Any:
    """Return the values with NaN under any mask, which NumPy's conversions would drop."""
    if type(values) is np.ndarray:
        return values
    if isinstance(values, list | tuple) and values and not np.isscalar(values[0]):
        return list(map(unmasked, values))
    return values.astype(np.float32).filled(np.nan) if hasattr(values, "filled") else values
