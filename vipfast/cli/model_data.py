"""Reading data files for a model that already exists."""

from collections.abc import Sequence
from typing import Any

from vipfast import Readings, read
from vipfast.data.read import open_tables, opening_checksum, take_times
from vipfast.runtime.alignment import sensor_columns
from vipfast.runtime.baked import BakedModel


def read_for_model(
    paths: Sequence[str], flags: dict[str, Any], model: BakedModel, wanted: list[str]
) -> Readings:
    """The `wanted` columns, read with the model's settings except where a flag overrides them."""
    remembered = model.reading
    keywords: dict[str, Any] = {
        name: remembered.get(name) for name in ("channel", "timezone", "dayfirst")
    } | flags
    for name in ("graph", "coords"):  # the model holds its own
        keywords.pop(name, None)
    table = open_tables(paths, keywords.pop("channel"))
    time = keywords.pop("time", remembered.get("time") if remembered.get("time") in table else None)
    times, table = take_times(table, time, keywords["dayfirst"], keywords["timezone"])
    if times is not None:
        table = table.set_axis(times)
    else:
        keywords.setdefault("freq", f"{model.config.step_seconds}s")
        # Only the survey starts when the survey did; that start would misdate any other rows.
        if opening_checksum(table) == remembered.get("opening"):
            keywords.setdefault("start", remembered.get("start"))
    names = table.columns.map(str)
    sensor_columns(list(names), model.sensor_ids)
    return read(table.loc[:, names.isin(wanted)], **keywords)
