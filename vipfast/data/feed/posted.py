"""A table that came in a request: as text, or as parsed JSON."""

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from vipfast.baked.model import BakedModel
from vipfast.data.feed.reading import read_for_model
from vipfast.data.formats import reading
from vipfast.data.formats.text import TextInMemory
from vipfast.data.limits import at_most_cells, check_shape
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError

_SOURCE = "the request"
_NO_OPTIONS = ". A request takes no such option: change the table, or fit the model with it"
_CELL_TYPES = {str, int, float, type(None)}


@contextmanager
def reading_posted(table: Any, model: BakedModel, most_cells: int) -> Iterator[Readings]:
    """Whatever fails in the block is taken for a fault of the table."""
    is_text = isinstance(table, bytes)
    with at_most_cells(most_cells):
        source = TextInMemory(_SOURCE, table if is_text else _json_as_csv(table))
        given = {} if is_text else {"decimal": "."}
        try:
            with reading(source, "a table"):
                yield read_for_model(source, model, model.sensor_ids, given)
        except VipfastError as error:
            advises_an_option = " --" in str(error)
            raise VipfastError(f"{error}{_NO_OPTIONS if advises_an_option else ''}") from None


def _json_as_csv(table: Any) -> bytes:
    """So that both go through one reader."""
    names, rows = _json_rows(table)
    text = io.StringIO()
    text.write("sep=,\n")
    writer = csv.writer(text)
    writer.writerow(names)
    for row in rows:
        if not set(map(type, row)) <= _CELL_TYPES:
            name = names[[type(cell) in _CELL_TYPES for cell in row].index(False)]
            raise VipfastError(f"each cell must be a number, text or null; one of {name!r} is not")
        writer.writerow(row)
    try:
        return text.getvalue().encode()
    except UnicodeError:
        raise VipfastError("the JSON holds text that is not valid Unicode") from None


def _json_rows(table: Any) -> tuple[list[str], Any]:
    if isinstance(table, list) and table and all(isinstance(row, dict) for row in table):
        names = list(dict.fromkeys(name for row in table for name in row))
        check_shape(len(table), len(names), _SOURCE)
        return names, ([row.get(name) for name in names] for row in table)
    if isinstance(table, dict) and table and all(isinstance(c, list) for c in table.values()):
        if len(set(map(len, table.values()))) > 1:
            raise VipfastError("the columns are not all of one length")
        return list(table), zip(*table.values(), strict=True)
    raise VipfastError(
        'the JSON must be a list of rows, such as [{"time": "2024-03-01 08:05", "id": "a", '
        '"value": 7}], or an object with a list for each column'
    )
