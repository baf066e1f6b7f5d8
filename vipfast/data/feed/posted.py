"""A table that came in a request: as text, or as parsed JSON."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from typing import Any

from vipfast.baked.model import BakedModel
from vipfast.data.feed.reading import read_for_model
from vipfast.data.formats import reading
from vipfast.data.formats.delimited import SEPARATORS
from vipfast.data.formats.json_tables import json_as_csv
from vipfast.data.formats.text import TextInMemory
from vipfast.data.limits import at_most_cells
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError

_SOURCE = "the request"
_NO_OPTIONS = ". A request takes no such option: change the table, or fit the model with it"


@dataclass(frozen=True)
class TableLimits:
    cells: int
    rows: int
    columns: int


@dataclass(frozen=True)
class Posted:
    """Its text has been found to be within the `limits`."""

    text: bytes
    decimal: str | None
    limits: TableLimits

    @staticmethod
    def of(table: Any, limits: TableLimits) -> "Posted":
        with at_most_cells(limits.cells):
            text = table if isinstance(table, bytes) else json_as_csv(table, _SOURCE)
        _check_size(text, limits)
        return Posted(text, None if text is table else ".", limits)

    @contextmanager
    def read(self, model: BakedModel) -> Iterator[Readings]:
        """Whatever fails in the block is taken for a fault of the table."""
        source, given = TextInMemory(_SOURCE, self.text), {"decimal": self.decimal, "is_live": True}
        try:
            with at_most_cells(self.limits.cells), reading(source, "a table"):
                yield read_for_model(source, model, model.sensor_ids, given)
        except VipfastError as error:
            advises_an_option = " --" in str(error)
            raise VipfastError(f"{error}{_NO_OPTIONS if advises_an_option else ''}") from None


def _check_size(text: bytes, limits: TableLimits) -> None:
    """By counting bytes, since parsing takes thirty times the text's size in memory."""
    if len(text) <= min(limits.cells, limits.rows, limits.columns):
        return
    declared = text[at + 4 : at + 5] if (at := text.find(b"sep=")) >= 0 else b""
    marks, mark = max((text.count(mark), mark) for mark in SEPARATORS.encode() + declared)
    rows, ending = max((text.count(ending), ending) for ending in (b"\n", b"\r"))
    is_within = rows <= limits.rows and marks + rows <= limits.cells
    if is_within and marks > limits.columns:
        lines = BytesIO(text.replace(ending, b"\n"))
        is_within = all(x.count(mark) < limits.columns for x in lines if len(x) >= limits.columns)
    if not is_within:
        raise VipfastError(
            f"{_SOURCE} has about {marks + rows:,} cells in {max(rows, 1):,} rows; the limits are "
            f"{limits.cells:,} cells, {limits.rows:,} rows and {limits.columns:,} columns. Send "
            "only the sensors' last steps"
        )
