"""The attention layers in ONNX, with standard operators or with ONNX Runtime's fused one."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from onnx import TensorProto

from vipfast.baked.config import NORM_EPSILON
from vipfast.baked.model import BakedModel
from vipfast.export.builder import Builder, even_tiles

_MOST_SCORES = 1 << 21  # held at once for one window
_MOST_SCORES_ON_GPU = 1 << 28
_FEWEST_QUERIES = 64  # in a tile; fewer make the products slow
_FUSED_ALIGNMENT = 8
Weights = tuple[NDArray[np.float32], NDArray[np.float32]]  # and biases


@dataclass(frozen=True)
class Form:
    """Which operators and precision the attention layers have, and what the tiles suit.

    On a CPU, tiles fit a cache. On a GPU, ONNX Runtime waits for the device at each turn of a loop,
    and TensorRT takes no loop whose length comes from the batch. So with `gpu` the loops are few,
    short and of fixed length.
    """

    fused: bool = False
    precision: str = "fp32"
    gpu: bool = False


class Layers:
    """The layers of Eq. 3, by the formulas of `Reference.attend` and `Reference.finish_layer`.

    In fp16 only the products are in half precision; residuals and norms stay in fp32.
    """

    def __init__(self, g: Builder, model: BakedModel, form: Form) -> None:
        self.g, self.model, self.fused, self.gpu = g, model, form.fused, form.gpu
        self.half = form.precision == "fp16"
        self.kind = TensorProto.FLOAT16 if self.half else TensorProto.FLOAT
        config = model.config
        self.heads = config.heads
        self.keys, self.values = max(*config.key_widths, 1), config.width // config.heads
        if form.fused:
            # The fused kernels take multiples of 8, and flash attention takes only equal widths.
            self.keys = self.values = self.values + -self.values % _FUSED_ALIGNMENT

    def layer(self, index: int, x: str, length: int, sequences: int) -> str:
        """x is (batch * sequences * length, q): as a matrix, a runtime fuses each bias in."""
        g, layer = self.g, self.model.layer(index)
        weight, bias = self.model.padded_qkv(index, self.keys, self.values)
        cuts = [self.heads * self.keys, 2 * self.heads * self.keys]
        narrow = self._narrow(x)
        projections = zip(np.split(weight, cuts, 1), np.split(bias, cuts), strict=True)
        if self.fused:
            shape = [-1, length, self.heads * self.values]
            parts = (g.Reshape(self._linear(narrow, *part), shape) for part in projections)
            mixed = g.MultiHeadAttention(
                *parts, domain="com.microsoft", num_heads=self.heads, scale=1.0
            )
        elif length == 2:
            mixed = self._between_two(narrow, *projections)
        else:
            query, key, value = (self._linear(narrow, *part) for part in projections)
            mixed = self._standard(query, key, value, length, sequences)
        mixed = g.Reshape(mixed, [-1, self.heads * self.values])
        change = self._linear(mixed, self.model.padded_out(index, self.values), layer["out_bias"])
        x = self._norm(x, change, layer, "attention")
        hidden = g.Relu(self._linear(self._narrow(x), layer["expand_weight"], layer["expand_bias"]))
        change = self._linear(hidden, layer["contract_weight"], layer["contract_bias"])
        return self._norm(x, change, layer, "feed_forward")

    def _between_two(self, x: str, query: Weights, key: Weights, value: Weights) -> str:
        """A softmax over two tokens is a sigmoid, which spares a tiny product for each sequence.

        mixed = V + sigmoid(Q · (the other's K - K)) * (the other's V - V)
        """
        g, dtype = self.g, np.float16 if self.half else np.float32
        pairs = g.Reshape(x, [-1, 2 * self.model.config.width])

        def to_the_other(weight: NDArray[np.float32]) -> str:
            both_ways = np.kron([[-1, 1], [1, -1]], weight).astype(dtype)
            return g.Reshape(g.MatMul(pairs, both_ways), [-1, weight.shape[1]])

        same_head = np.kron(np.eye(self.heads), np.ones((self.keys, self.values))).astype(dtype)
        scores = g.MatMul(g.Mul(self._linear(x, *query), to_the_other(key[0])), same_head)
        return g.Add(self._linear(x, *value), g.Mul(g.Sigmoid(scores), to_the_other(value[0])))

    def _standard(self, query: str, key: str, value: str, length: int, sequences: int) -> str:
        g = self.g

        def by_head(x: str, width: int) -> str:
            split = g.Transpose(g.Reshape(x, [-1, length, self.heads, width]), perm=[0, 2, 1, 3])
            return g.Reshape(split, [-1, length, width])

        query, value = by_head(query, self.keys), by_head(value, self.values)
        # Apart from the first, this transpose folds into the product that follows.
        key = g.Transpose(by_head(key, self.keys), perm=[0, 2, 1])
        per_query = sequences * self.heads * length
        most = _MOST_SCORES_ON_GPU if self.gpu else _MOST_SCORES
        if length <= _FEWEST_QUERIES or per_query * length <= most:
            mixed = self._attend(query, key, value)
        elif self.gpu:
            mixed = self._attend_all_heads(query, key, value, length, max(most // per_query, 1))
        else:
            mixed = self._attend_in_tiles(query, key, value, length)
        mixed = g.Reshape(mixed, [-1, self.heads, length, self.values])
        return g.Transpose(mixed, perm=[0, 2, 1, 3])

    def _attend(self, query: str, key: str, value: str) -> str:
        return self.g.MatMul(self.g.Softmax(self.g.MatMul(query, key), axis=-1), value)

    def _attend_all_heads(self, query: str, key: str, value: str, length: int, most: int) -> str:
        """A tile of at most `most` queries at a time, in every head of every sequence."""
        g, (tiles, size) = self.g, even_tiles(length, most)
        query = g.Pad(query, [0, 0, 0, 0, tiles * size - length, 0])
        by_tile = g.Transpose(g.Reshape(query, [-1, tiles, size, self.keys]), perm=[1, 0, 2, 3])
        shape = (None, size, self.values)
        one_tile = partial(self._attend, key=key, value=value)
        stacked = g.stack(one_tile, [by_tile], self.kind, shape, tiles)
        padded = g.Reshape(g.Transpose(stacked, perm=[1, 0, 2, 3]), [-1, tiles * size, self.values])
        return g.Slice(padded, [0], [length], [1])

    def _attend_in_tiles(self, query: str, key: str, value: str, length: int) -> str:
        """One head of one sequence at a time, and within it one tile of queries."""
        g, kind = self.g, self.kind
        tiles, size = even_tiles(length, max(_FEWEST_QUERIES, _MOST_SCORES // length))
        if tiles * size > length:
            query = g.Pad(query, [0, 0, 0, 0, tiles * size - length, 0])

        def one_head(queries: str, keys: str, values: str) -> str:
            one_tile = partial(self._attend, key=keys, value=values)
            return g.stack(one_tile, [queries], kind, (size, self.values), tiles)

        inputs = [g.Reshape(query, [-1, tiles, size, self.keys]), key, value]
        stacked = g.stack(one_head, inputs, kind, (tiles, size, self.values))
        padded = g.Reshape(stacked, [-1, tiles * size, self.values])
        return g.Slice(padded, [0], [length], [1])

    def _narrow(self, x: str) -> str:
        return self.g.Cast(x, to=self.kind) if self.half else x

    def _linear(self, x: str, weight: NDArray[np.float32], bias: NDArray[np.float32]) -> str:
        dtype = np.float16 if self.half else np.float32
        return self.g.Add(self.g.MatMul(x, weight.astype(dtype)), bias.astype(dtype))

    def _norm(self, x: str, change: str, layer: dict[str, NDArray[np.float32]], name: str) -> str:
        g = self.g
        total = g.Add(x, g.Cast(change, to=TensorProto.FLOAT) if self.half else change)
        gain, bias = layer[f"{name}_norm_gain"], layer[f"{name}_norm_bias"]
        return g.LayerNormalization(total, gain, bias, axis=-1, epsilon=NORM_EPSILON)
