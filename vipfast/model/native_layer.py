"""A whole `MaskedLayer` as one step of autograd, on our own CPU kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from vipfast import _native
from vipfast.host.devices import choose_instruction_set
from vipfast.host.sharing import openmp_entry
from vipfast.model.architecture import Architecture

_WIDEST, _FEW_SENSORS = 32, 48


def training_instruction_set() -> str | None:
    """As for the `native` backend. None on a CPU with only the portable kernels, which have not
    been shown to beat PyTorch, and where ours cannot share PyTorch's threads."""
    chosen = choose_instruction_set(_native.instruction_sets())
    return chosen if chosen != "baseline" and openmp_entry() else None


def kernels_pay(arch: Architecture, sensors: int) -> bool:
    """Where `bench/training_step.py` finds a whole step at least 1.3 times as fast. Wide products
    suit PyTorch's BLAS, and with few tokens a step is mostly the head."""
    many_tokens = arch.spatial_layers and arch.token_steps == 1 and sensors > _FEW_SENSORS
    return bool(many_tokens) and arch.width <= _WIDEST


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
