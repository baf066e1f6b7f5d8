"""A whole `MaskedLayer` as one step of autograd, on our own CPU kernels."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from vipfast import _native
from vipfast.errors import VipfastError
from vipfast.host.sharing import openmp_entry


def training_instruction_set() -> str | None:
    """As for the `native` backend, but None in place of the portable kernels. Those are written for
    short vectors, and have not been shown to beat the BLAS that PyTorch brings to such a CPU."""
    available = _native.instruction_sets()
    chosen = os.environ.get("VIPFAST_ISA") or available[0]
    if chosen not in available:
        raise VipfastError(f"VIPFAST_ISA is {chosen!r}, but this CPU runs {', '.join(available)}")
    return None if chosen == "baseline" else chosen


@dataclass(frozen=True)
class _Options:
    dropout: Sequence[Tensor | None]
    key_widths: tuple[int, ...]
    instruction_set: str


def native_layer(
    x: Tensor,
    parameters: Sequence[Tensor],
    dropout: Sequence[Tensor | None],
    key_widths: tuple[int, ...],
    instruction_set: str,
) -> Tensor:
    """x is (..., length, q), and the dropout factors before each norm are (..., 1, q).

    `parameters` are the weight and bias of the projection, the out, expand and contract layers,
    and the two norms.
    """
    # ATT_s gets a transposed view, which the kernels read in place.
    interleaved = x.dim() == 4 and not x.is_contiguous()
    stored = x.transpose(1, 2) if interleaved else x.reshape(-1, x.shape[-2], 1, x.shape[-1])
    options = _Options(dropout, key_widths, instruction_set)
    result: Tensor = _Layer.apply(stored, options, *parameters)  # type: ignore[no-untyped-call]
    return result.transpose(1, 2) if interleaved else result.view(x.shape)


def _array(tensor: Tensor) -> Any:
    return tensor.detach().contiguous().numpy()


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tokens: Tensor, options: _Options, *parameters: Tensor) -> Tensor:
        ctx.save_for_backward(tokens, *parameters)  # so that autograd notices a change in place
        ctx.layer = _native.TrainingLayer(
            _array(tokens),
            [None if factors is None else _array(factors) for factors in options.dropout],
            [_array(parameter) for parameter in parameters],
            options.key_widths,
            options.instruction_set,
            torch.get_num_threads(),
            openmp_entry(),
        )
        result = tokens.new_empty(tokens.shape)
        ctx.layer.forward(result.numpy())
        return result

    @staticmethod
    def backward(ctx: Any, *result_gradients: Tensor) -> tuple[Tensor | None, ...]:
        tokens, *parameters = ctx.saved_tensors
        token_gradient = tokens.new_empty(tokens.shape)
        gradients = [parameter.new_zeros(parameter.shape) for parameter in parameters]
        ctx.layer.backward(
            _array(result_gradients[0]), token_gradient.numpy(), [x.numpy() for x in gradients]
        )
        return token_gradient, None, *gradients
