"""Parameter-wise masked attention, in a post-LayerNorm transformer layer."""

import operator
from collections.abc import Sequence
from functools import lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vipfast.errors import warn
from vipfast.model.native_layer import native_layer, training_instruction_set

_SHORT_SEQUENCE = 48  # up to here, plain products beat the CPU's fused attention and its gradient
# A GPU's fused attention takes fp32 heads of a multiple of this. With any other width, PyTorch
# silently builds the scores.
_GPU_ALIGNMENT = 4
# Of the result and the gradients. Rounding can flip a ReLU, which moves a gradient by about 1%.
_KERNEL_TOLERANCES = (1e-4, 5e-2, 5e-2)


@lru_cache(maxsize=4)  # by the tensor's identity: reading it makes the host wait for a GPU
def key_widths(columns: Tensor, width: int, heads: int) -> tuple[int, ...]:
    """How many query and key columns each head has left. A head with none averages evenly."""
    return tuple(torch.bincount(columns.cpu() // (width // heads), minlength=heads).tolist())


class MaskedLayer(nn.Module):
    """One ATT of Eq. 3: attention over the second-to-last axis, then a feed-forward block.

        x = LayerNorm(x + attend(x) W_out)
        x = LayerNorm(x + ReLU(x W_expand) W_contract)

    The paper's equations show only `attend`. The rest is that of its base model, STAEformer.

    Shapes:
        x and the result: (..., length, q). The length is the tokens in ATT_t, and m in ATT_s
        columns: (q',), the set bits of p
        p_hat: (q,)
    """

    def __init__(
        self, width: int, heads: int, feed_forward: int, dropout: float, gated_queries: bool = False
    ) -> None:
        super().__init__()
        self.gated_queries = gated_queries
        self.instruction_set = training_instruction_set()  # None leaves a CPU's work to PyTorch
        self.kernels_checked = False
        self.width, self.heads, self.dropout = width, heads, dropout
        self.query, self.key, self.value, self.out = (nn.Linear(width, width) for _ in range(4))
        self.expand = nn.Linear(width, feed_forward)
        self.contract = nn.Linear(feed_forward, width)
        self.attention_norm = nn.LayerNorm(width)
        self.feed_forward_norm = nn.LayerNorm(width)

    def forward(self, x: Tensor, columns: Tensor, p_hat: Tensor, kernels: bool = False) -> Tensor:
        """`columns` lists the set bits of the mask p, in rising order. With `kernels`, a CPU runs
        ours, once they have passed a check on this layer."""
        dropout = self._dropout(x), self._dropout(x)
        kernels = kernels and x.is_cpu and x.dtype == torch.float32
        if kernels and self.instruction_set and not self.kernels_checked:
            self._check_kernels(x[:1], columns, p_hat)
        run = self.on_kernels if kernels and self.instruction_set else self.reference
        return run(x, columns, p_hat, dropout)

    def on_kernels(
        self, x: Tensor, columns: Tensor, p_hat: Tensor, dropout: Sequence[Tensor | None]
    ) -> Tensor:
        assert self.instruction_set
        parts = self.out, self.expand, self.contract, self.attention_norm, self.feed_forward_norm
        parameters = [*self.projection(columns, p_hat)]
        parameters += [tensor for part in parts for tensor in (part.weight, part.bias)]
        widths = key_widths(columns, self.width, self.heads)
        return native_layer(x, parameters, dropout, widths, self.instruction_set)

    @torch.enable_grad()
    def _check_kernels(self, x: Tensor, columns: Tensor, p_hat: Tensor) -> None:
        """Their result and gradients against PyTorch's. It draws no random number."""
        x = x.detach().requires_grad_()
        pull = torch.arange(x.numel()).sin().view(x.shape)

        def outcome(result: Tensor) -> list[Tensor]:
            of_x, *of_weights = torch.autograd.grad(result, [x, *self.parameters()], pull)
            return [result.detach(), of_x, nn.utils.parameters_to_vector(of_weights)]

        ours = outcome(self.on_kernels(x, columns, p_hat, (None, None)))
        expected = outcome(self.reference(x, columns, p_hat, (None, None)))
        errors = [(a - b).norm() / b.norm() for a, b in zip(ours, expected, strict=True)]
        self.kernels_checked = True
        if not all(map(operator.le, errors, _KERNEL_TOLERANCES)):
            warn(
                f"training in PyTorch, because the {self.instruction_set} kernels differ from it "
                f"by {max(errors):.0e}; please report this"
            )
            self.instruction_set = None

    def reference(
        self, x: Tensor, columns: Tensor, p_hat: Tensor, dropout: Sequence[Tensor | None]
    ) -> Tensor:
        """The layer in plain PyTorch, with the dropout factors of its two changes."""
        x = x.contiguous()  # once, or each product would copy ATT_s's transposed view
        x = self.attention_norm(_add(x, self.out(self.attend(x, columns, p_hat)), dropout[0]))
        change = self.contract(self.expand(x).relu())
        result: Tensor = self.feed_forward_norm(_add(x, change, dropout[1]))
        return result

    def projection(self, columns: Tensor, p_hat: Tensor) -> tuple[Tensor, Tensor]:
        """Eq. 9 to 11 as one linear layer, with a (2 q' + q, q) weight and its bias.

        Q̂ = x W_Q[p] / √d_t    K̂ = x W_K[p]    V̂ = p̂ ⊙ (x W_V)    for d_t = q / heads

        There p̂ learns which columns of V matter, and p then cuts Q and K by it. With
        `gated_queries` it scales Q̂ instead, and so learns the worth of the very columns that go.
        """
        scale = (self.width // self.heads) ** -0.5  # stays that of the unpruned head
        query, key, value = self.query, self.key, self.value
        ones = torch.ones_like(p_hat)
        on_query, on_value = (p_hat, ones) if self.gated_queries else (ones, p_hat)
        on_query = scale * on_query[columns]
        weights = query.weight[columns] * on_query[:, None], key.weight[columns]
        return (
            torch.cat([*weights, value.weight * on_value[:, None]]),
            torch.cat([query.bias[columns] * on_query, key.bias[columns], value.bias * on_value]),
        )

    def attend(self, x: Tensor, columns: Tensor, p_hat: Tensor) -> Tensor:
        """Eq. 12 for each head, softmax(Q̂ K̂ᵀ) V̂, side by side as (..., length, q).

        With every column kept and p̂ = 1, this is Eq. 4 and 5.
        """
        value_widths = (self.width // self.heads,) * self.heads
        widths = 2 * key_widths(columns, self.width, self.heads) + value_widths
        weight, bias = self.projection(columns, p_hat)
        if x.shape[-2] > _SHORT_SEQUENCE:
            return self._attend_fused(x, weight.split(widths), bias.split(widths))
        parts = F.linear(x, weight, bias).split(widths, -1)
        heads = (parts[head :: self.heads] for head in range(self.heads))
        # Keys run down the rows: a softmax over a short last axis is several times slower on a CPU.
        return torch.cat([(k @ q.mT).softmax(-2).mT @ v for q, k, v in heads], -1)

    def _attend_fused(self, x: Tensor, weights: list[Tensor], biases: list[Tensor]) -> Tensor:
        """Attend by PyTorch's fused kernel, which stores no scores. Zeros pad the heads for it."""
        width = self.width // self.heads
        keys = values = width  # a CPU's kernel takes only equal widths
        if x.is_cuda:
            widest_keys = max(1, *map(len, biases[: self.heads]))
            keys, values = (size + -size % _GPU_ALIGNMENT for size in (widest_keys, width))
        padded = [keys] * (2 * self.heads) + [values] * self.heads
        weight, bias = _padded_rows(weights, padded), _padded_rows(biases, padded)
        sizes = [self.heads * size for size in (keys, keys, values)]
        sequences = x.flatten(0, -3)
        query, key, value = (
            F.linear(sequences, *part).unflatten(-1, (self.heads, -1)).transpose(1, 2)
            for part in zip(weight.split(sizes), bias.split(sizes), strict=True)
        )
        mixed = F.scaled_dot_product_attention(query, key, value, scale=1.0)
        return mixed.transpose(1, 2)[..., :width].reshape(x.shape)

    def _dropout(self, x: Tensor) -> Tensor | None:
        """One mask for a whole sequence: on a CPU, a draw per element costs more than attention."""
        if not (self.training and self.dropout):
            return None
        return F.dropout(torch.ones_like(x[..., :1, :]), self.dropout)


def _padded_rows(heads: list[Tensor], rows: list[int]) -> Tensor:
    """Stack the heads' weights or biases, each filled up with zeros to its count of `rows`."""
    return torch.cat(
        [
            F.pad(head, (0, 0) * (head.dim() - 1) + (0, count - len(head)))
            for head, count in zip(heads, rows, strict=True)
        ]
    )


def _add(x: Tensor, change: Tensor, factors: Tensor | None) -> Tensor:
    return x + change if factors is None else torch.addcmul(x, change, factors)
