"""A graph written as a table: an edge list, or a matrix with or without labels."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vipfast.data.notes import repaired, understood
from vipfast.data.tables.cells import looks_like_number, plain_name
from vipfast.data.tables.header import Rows
from vipfast.data.tables.numbers import parse_table
from vipfast.errors import VipfastError, some

_START = re.compile(r"(from|source|src|origin|start)\b|u$")
_END = re.compile(r"(to|target|dst|dest|destination|end)\b|v$")
_EDGE_NUMBER = re.compile(r"|(edge |link )?(id|index|no)|unnamed: \d+")
_LENGTH = re.compile(r"cost|dist|length|km|mile|metre|meter")
_WEIGHT = re.compile(r"weight|strength|similarity|^w$")


class _Table:
    def __init__(
        self, rows: Rows, ids: list[str], decimal: str | None, usual_decimal: str | None
    ) -> None:
        self.rows, self.ids, self.decimal, self.usual_decimal = rows, ids, decimal, usual_decimal
        self.known = set(ids)

    def numbers(self, cells: Rows) -> NDArray[np.float64]:
        values, bad = parse_table(cells, self.decimal, self.usual_decimal)
        if bad.any():
            raise VipfastError(
                f"the graph holds {np.array(cells, object)[bad][0]!r} where a number should be"
            )
        return values

    def read(self) -> Any:
        rows, n, width = self.rows, len(self.ids), len(self.rows[0])
        named_edges = self._edge_columns(rows[0])
        is_square = len(rows) == n + 1 and width in (n, n + 1)
        if named_edges is None and is_square and (n > 3 or set(rows[0][-n:]) == self.known):
            understood(graph="a labelled matrix")
            names = rows[0][-n:]
            matrix = np.nan_to_num(self.numbers([row[-n:] for row in rows[1:]]), posinf=np.inf)
            row_names = [row[0] for row in rows[1:]] if width > n else names
            return in_order(matrix, row_names, names, self.ids)
        all_differ = len({row[0] for row in rows}) == len(rows)
        if width > 2 and _EDGE_NUMBER.fullmatch(plain_name(rows[0][0])) and all_differ:
            self.rows = [row[1:] for row in rows]  # the first column only numbers the edges
            return self.read()
        opens_with_an_edge = any(cell in self.known or looks_like_number(cell) for cell in rows[0])
        has_header = named_edges is not None or not opens_with_an_edge
        if len(rows) == width == n and not has_header and all(map(looks_like_number, rows[0])):
            matrix = self.numbers(rows)
            # An edge list of this size would have to start with distinct whole numbers.
            if n > 3 or np.array_equal(matrix, matrix.T):
                understood(graph="a matrix")
                return np.nan_to_num(matrix, posinf=np.inf)
            raise VipfastError(
                "a graph this small could be a matrix or an edge list; add a header of ids or "
                "'from,to'"
            )
        if named_edges is None and width not in (2, 3):
            raise VipfastError(
                f"the graph has {len(rows)} rows of {width} cells; expected an edge list (from, "
                f"to, and an optional weight or distance) or a {n} x {n} matrix"
            )
        return self._edges(rows[0] if has_header else [""] * width, rows[has_header:], named_edges)

    def _edge_columns(self, header: list[str]) -> list[int] | None:
        titles = {i: plain_name(name) for i, name in enumerate(header) if name not in self.known}
        found = [
            next((i for i, title in titles.items() if pattern.match(title)), None)
            for pattern in (_START, _END)
        ]
        return None if None in found else [column for column in found if column is not None]

    def _edges(self, header: list[str], edges: Rows, columns: list[int] | None) -> sparse.coo_array:
        start, end = columns or (0, 1)
        ends_on_no_edge = edges and not {edges[-1][start], edges[-1][end]} & self.known
        if ends_on_no_edge and re.search(r"(?i)total|sum", " ".join(edges[-1])):
            repaired("skipped the graph's row of totals")
            edges = edges[:-1]
        if not edges:
            raise VipfastError("the graph's edge list has no edges")
        ends = positions([edge[c] for edge in edges for c in (start, end)], self.ids).reshape(-1, 2)
        others = {c: plain_name(name) for c, name in enumerate(header) if c not in (start, end)}
        named = [c for c, name in others.items() if _LENGTH.search(name) or _WEIGHT.search(name)]
        lone = others if len(others) == 1 else []
        unnamed = [c for c in lone if any(looks_like_number(edge[c]) for edge in edges)]
        weights, meaning = np.ones(len(edges)), "unweighted"
        if column := (named or unnamed)[:1]:
            weights = self.numbers([[edge[column[0]]] for edge in edges])[:, 0]
            meaning = "with weights"
            if np.isnan(weights).all():
                weights, meaning = np.ones(len(edges)), "unweighted"
            elif np.isnan(weights).any():
                raise VipfastError(
                    f"the graph's edge {edges[np.isnan(weights).argmax()]} has no weight"
                )
            elif _LENGTH.search(others[column[0]]):
                weights, meaning = closeness(weights), "with distances"
            elif (
                not named
                and weights.max() > 1
                and (loops := ends[:, 0] == ends[:, 1]).any()
                and not weights[loops].any()
            ):
                repaired(
                    "read the graph's third column as distances, since each place is 0 from itself"
                )
                weights, meaning = closeness(weights), "with distances"
        understood(graph=f"an edge list, {meaning}")
        ends, first = np.unique(ends, axis=0, return_index=True)  # a repeated edge counts once
        return sparse.coo_array((weights[first], ends.T), shape=(len(self.ids), len(self.ids)))


def from_rows(rows: Rows, ids: list[str], decimal: str | None, usual_decimal: str | None) -> Any:
    return _Table(rows, ids, decimal, usual_decimal).read()


def closeness(lengths: NDArray[np.float64]) -> NDArray[np.float64]:
    """A Gaussian kernel whose width is the root-mean-square length, so that units do not matter."""
    if not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise VipfastError("the graph's distances must be finite and not negative")
    shares = lengths / (lengths.max(initial=0) or 1)
    return np.exp(-(shares**2) / (np.square(shares).sum() / max(len(shares), 1) or 1))


def positions(names: list[str], ids: list[str]) -> NDArray[np.int64]:
    """By id, or else by position from 0 throughout."""
    place = {name: position for position, name in enumerate(ids)}
    names = [name if name in place else re.sub(r"^(\d+)[.,]0+$", r"\1", name) for name in names]
    if not set(names) <= set(place) and len(
        plain := {plain_name(name): name for name in ids}
    ) == len(ids):
        names = [name if name in place else plain.get(plain_name(name), name) for name in names]
    unknown = sorted(set(names) - set(place))
    if not unknown:
        return np.array([place[name] for name in names], np.int64)
    by_position = {str(position): position for position in range(len(ids))}
    # Some positions may also be ids, but a list of positions starts at 0 where ids rarely do.
    if set(names) <= set(by_position) and ("0" in unknown or len(unknown) == len(set(names))):
        if len(unknown) < len(set(names)):
            repaired("read the graph's numbers as positions from 0, although some are also ids")
        return np.array([by_position[name] for name in names], np.int64)
    raise VipfastError(
        f"the graph names {some(unknown)}, which match no column of the data; use the columns' "
        f"ids, or their positions from 0 to {len(ids) - 1} throughout"
    )


def in_order(matrix: Any, row_names: list[str], column_names: list[str], ids: list[str]) -> Any:
    """A labelled matrix in the order of `ids`."""
    has_repeats = any(len(set(names)) < len(names) for names in (row_names, column_names))
    if matrix.shape != (len(row_names), len(column_names)) or has_repeats:
        raise VipfastError("the graph's labels do not match its matrix")
    ids_are_positions = ids == [str(position) for position in range(len(row_names))]
    if ids_are_positions and set(row_names) != set(ids) and row_names == column_names:
        repaired("the data has no ids of its own, so the graph's rows are taken in their order")
        return matrix
    ordered = np.zeros((len(ids), len(ids)))
    ordered[np.ix_(positions(row_names, ids), positions(column_names, ids))] = matrix
    return ordered
