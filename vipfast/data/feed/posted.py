"""A table that came in a request: as text, or as parsed JSON."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from vipfast.baked.model import BakedModel
from vipfast.data.feed.reading import read_for_model
from vipfast.data.formats import reading
from vipfast.data.formats.json_tables import json_as_csv
from vipfast.data.formats.text import TextInMemory
from vipfast.data.limits import at_most_cells
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError

_SOURCE = "the request"
_NO_OPTIONS = ". A request takes no such option: change the table, or fit the model with it"


@contextmanager
def reading_posted(table: Any, model: BakedModel, most_cells: int) -> Iterator[Readings]:
    """Whatever fails in the block is taken for a fault of the table."""
    is_text = isinstance(table, bytes)
    with at_most_cells(most_cells):
        source = TextInMemory(_SOURCE, table if is_text else json_as_csv(table, _SOURCE))
        given = {} if is_text else {"decimal": "."}
        try:
            with reading(source, "a table"):
                yield read_for_model(source, model, model.sensor_ids, given)
        except VipfastError as error:
            advises_an_option = " --" in str(error)
            raise VipfastError(f"{error}{_NO_OPTIONS if advises_an_option else ''}") from None
