"""A small way to write ONNX graphs: `g.MatMul(a, b)` adds a node and returns its output's name."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto, TensorProto, helper


class Builder:
    """Inputs are names, arrays (which become constants), or whole numbers and lists (int64)."""

    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: dict[str, NDArray[Any]] = {}
        self._numbers = itertools.count()

    def __getattr__(self, operator: str) -> Callable[..., str]:
        return partial(self.node, operator)

    def _fresh(self, stem: str) -> str:
        return f"{stem}_{next(self._numbers)}"

    def constant(self, value: Any) -> str:
        name = self._fresh("constant")
        self.constants[name] = np.asarray(value, getattr(value, "dtype", np.int64), order="C")
        return name

    def node(
        self, operator: str, *inputs: Any, output: str | None = None, **attributes: Any
    ) -> str:
        names = [item if isinstance(item, str) else self.constant(item) for item in inputs]
        output = output or self._fresh(operator)
        self.nodes.append(helper.make_node(operator, names, [output], f"to_{output}", **attributes))
        return output

    def split(self, x: str, sizes: list[int], axis: int) -> list[str]:
        """Cut `x` into parts of these sizes along an axis."""
        self.node("Split", x, sizes, axis=axis)
        outputs = self.nodes[-1].output
        outputs.extend(self._fresh("Split") for _ in sizes[1:])
        return list(outputs)

    def stack(
        self,
        body: Callable[..., str],
        inputs: Sequence[str],
        kind: int,
        shape: Sequence[int | None],
        length: int | None = None,
    ) -> str:
        """Stacks `body` over the first axis of the inputs, working on one slice at a time.

        `kind` and `shape` describe one result, and `length` is that of the first axis if it is
        fixed. This is a Loop, because OpenVINO's Scan cannot see values from outside its body.
        """
        count = length or self.Gather(self.Shape(inputs[0]), 0)
        outer, self.nodes = self.nodes, []
        index, going = self._fresh("index"), self._fresh("going")
        result = body(*(self.Gather(name, index) for name in inputs))
        info = helper.make_tensor_value_info
        parameters = [info(index, TensorProto.INT64, []), info(going, TensorProto.BOOL, [])]
        results = [info(self.Identity(going), TensorProto.BOOL, []), info(result, kind, shape)]
        graph = helper.make_graph(self.nodes, self._fresh("body"), parameters, results)
        self.nodes = outer
        return self.node("Loop", count, np.True_, body=graph)

    def by_row_tiles(
        self,
        body: Callable[..., str],
        tables: Sequence[NDArray[Any]],
        most_rows: int,
        row_shape: Sequence[int | None],
    ) -> str:
        """Applies `body` to tiles of the tables' rows, and joins its float results in a matrix."""
        rows = len(tables[0])
        tiles, size = even_tiles(rows, most_rows)
        inputs = []
        for table in tables:
            padded = np.pad(table, [(0, tiles * size - rows)] + [(0, 0)] * (table.ndim - 1))
            inputs.append(self.constant(padded.reshape(tiles, size, *table.shape[1:])))
        stacked = self.stack(body, inputs, TensorProto.FLOAT, (size, *row_shape), tiles)
        joined = self.Reshape(stacked, [tiles * size, -1])
        return joined if tiles * size == rows else self.Slice(joined, [0], [rows], [0])


def even_tiles(rows: int, most_rows: int) -> tuple[int, int]:
    """The number of tiles and their size, with as little padding as there can be."""
    fewest = -(-rows // most_rows)
    # Cutting padding off again copies the whole result, so a few more tiles are worth it.
    tiles = next((count for count in range(fewest, 2 * fewest) if rows % count == 0), fewest)
    return tiles, -(-rows // tiles)
