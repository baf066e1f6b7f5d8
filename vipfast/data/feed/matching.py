"""Whether data has a model's step and its sensors."""

from difflib import get_close_matches

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import describe_step
from vipfast.baked.model import BakedModel
from vipfast.data.notes import repaired
from vipfast.data.readings import Readings
from vipfast.data.tables.cells import plain_name
from vipfast.errors import VipfastError, rename_flags, some


def check_step(step_seconds: int, model: BakedModel) -> None:
    if step_seconds != model.config.step_seconds:
        raise VipfastError(
            f"the data has a step of {describe_step(step_seconds)}, and the model was fitted on a "
            f"step of {describe_step(model.config.step_seconds)}"
        )


def sensor_columns(ids: list[str], model: BakedModel) -> list[int]:
    place, sensors = {name: position for position, name in enumerate(ids)}, model.sensor_ids
    if absent := [name for name in sensors if name not in place]:
        others = sorted(place.keys() - set(sensors))
        raise VipfastError(
            f"the data has no column for the sensors {some(absent)}"
            + (f", but has {some(others)}" if others else "")
            + f"; if a sensor is down, give it empty readings{_rename_advice(absent, ids, model)}"
        )
    return [place[name] for name in sensors]


def _rename_advice(absent: list[str], ids: list[str], model: BakedModel) -> str:
    new, pairs = sorted(set(ids).difference(model.place_ids))[:1000], []
    for sensor in absent[:3]:
        for name in get_close_matches(sensor, new, 1, 0 if len(new) <= len(absent) else 0.4):
            new.remove(name)
            pairs.append(f"{name}={sensor}")
    return f". If it has a new id, say so as with {rename_flags(pairs)}" if pairs else ""


def record_columns(data: Readings, model: BakedModel, wanted: list[str]) -> NDArray[np.intp]:
    """Each `wanted` id's column, or -1. A dead sensor has no rows in a long table, where a wide one
    has an empty column."""
    check_step(data.step_seconds, model)
    is_wide = data.notes.understood.get("layout", "wide") == "wide"
    if is_wide or set(data.ids).isdisjoint(model.sensor_ids):
        sensor_columns(data.ids, model)
    refuse_misspelled(data.ids, model)
    return pd.Index(data.ids).get_indexer(wanted)


def record_values(
    data: Readings, model: BakedModel, rows: slice, columns: NDArray[np.intp]
) -> NDArray[np.float32]:
    """A copy at some of `record_columns`, with NaN for whatever the model takes as missing."""
    values = data.values[rows].take(columns, axis=1).astype(np.float32)
    values[model.config.missing(values) | (columns < 0)] = np.nan
    return values


def refuse_misspelled(ids: list[str], model: BakedModel) -> None:
    """A sensor under another spelling, such as 7 for 007, must not pass for a dead one."""

    def loosely(name: str) -> str:
        return plain_name(name).removesuffix(".0").lstrip("0")

    absent = {loosely(name): name for name in set(model.sensor_ids).difference(ids)}
    advice = _rename_advice(sorted(absent.values()), ids, model) if absent else ""
    for name in set(ids).difference(model.place_ids) if absent else ():
        if sensor := absent.get(loosely(name)):
            raise VipfastError(
                f"the data has {name!r}, where the model's sensor is {sensor!r}{advice}"
            )
    if advice:
        repaired(f"the data has no rows for the sensors {some(sorted(absent.values()))}{advice}")
