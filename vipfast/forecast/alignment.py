"""Lining new data up with a model: its ids, its clock and its zone."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import describe_step
from vipfast.baked.model import BakedModel
from vipfast.data.formats import Source, open_sheets
from vipfast.data.formats.text import TextInMemory
from vipfast.data.gather import opening_checksum, to_readings
from vipfast.data.notes import Notes, repaired, taking_notes
from vipfast.data.options import ReadOptions, split_missing
from vipfast.data.readings import Readings
from vipfast.data.tables.columns import Roles
from vipfast.data.tables.sheet import Sheet, column_named
from vipfast.data.tables.sheet_readings import read_sheet
from vipfast.data.time.zones import in_zone
from vipfast.errors import VipfastError, some, warn


def read_for_model(
    source: Source | TextInMemory, model: BakedModel, wanted: list[str], given: dict[str, Any]
) -> Readings:
    """The `wanted` locations, read with the survey's options except where `given` has others."""
    given = {name: value for name, value in given.items() if name not in ("graph", "coords")}
    if "missing" in given:
        given |= split_missing(given["missing"])
    remembered = {
        f.name: model.reading[f.name] for f in fields(ReadOptions) if f.name in model.reading
    }
    remembered |= {
        "start": None,
        "missing": model.config.missing_codes,
        "sheet": None,
        "decimal": None,
    }
    options = ReadOptions(**remembered | given)
    with taking_notes() as notes:
        sheets = open_sheets(source, options)
        tables = [
            read_sheet(
                s, _dated_as_the_survey(_applicable(options, s, given), s, model), set(wanted)
            )
            for s in sheets
        ]
        sensor_columns([name for table in tables for name in table.ids], model.sensor_ids)
        _warn_of_other_readings(options.value, sheets[0], notes)
        if tables[0].times is None and options.start is None:
            options = replace(options, start=_survey_start(sheets[0], options, model))
        return to_readings(tables, options, notes, model.config.step_seconds)


def _dated_as_the_survey(options: ReadOptions, sheet: Sheet, model: BakedModel) -> ReadOptions:
    """A feed may have other times too, such as when each row was received."""
    name = model.reading.get("time_column")
    if options.time or options.start is not None or not name:
        return options
    column = column_named(sheet, name)
    # If the reader finds it anyway, it may be half of a date and a time of day.
    if column is None or column in Roles(sheet, options).time:
        return options
    return replace(options, time=name)


def _warn_of_other_readings(remembered: str | None, sheet: Sheet, notes: Notes) -> None:
    """A long table may call its readings something else, or it may hold another quantity."""
    found = notes.understood.get("value_column")
    if (
        remembered
        and found
        and found.lower() != "value"
        and column_named(sheet, remembered) is None
    ):
        repaired(
            f"the survey's readings were in the column {remembered!r}, which {sheet.source} lacks; "
            f"took {found!r} for them"
        )


def _survey_start(sheet: Sheet, options: ReadOptions, model: BakedModel) -> str | None:
    """Only the survey starts when the survey did; that start would misdate any other rows."""
    opening = opening_checksum(read_sheet(sheet, _applicable(options, sheet, {}), set(model.ids)))
    return model.reading.get("start") if opening == model.reading.get("opening") else None


def _applicable(options: ReadOptions, sheet: Sheet, given: dict[str, Any]) -> ReadOptions:
    """A remembered column name applies only to a table that has the column."""

    def has(name: str) -> bool:
        return column_named(sheet, name) is not None

    absent: dict[str, Any] = {}
    if not (options.id and has(options.id)):
        absent |= {"id": None, "value": None}
    if not (options.value and has(options.value)):
        absent["value"] = None
    if options.time and not (has(options.time) or all(map(has, options.time.split(",")))):
        absent["time"] = None
    absent["where"] = {name: value for name, value in options.where.items() if has(name)}
    return replace(options, **{key: value for key, value in absent.items() if key not in given})


def in_model_zone(times: pd.DatetimeIndex, model: BakedModel) -> pd.DatetimeIndex:
    zone = model.reading.get("timezone")
    if zone is None and times.tz is not None:
        warn(f"the model was fitted without a time zone; taking {times.tz} as its local time")
    return in_zone(times, zone)


def check_step(step_seconds: int, model: BakedModel) -> None:
    if step_seconds != model.config.step_seconds:
        raise VipfastError(
            f"the data has a step of {describe_step(step_seconds)}, and the model was fitted on a "
            f"step of {describe_step(model.config.step_seconds)}"
        )


def sensor_columns(ids: list[str], sensors: list[str]) -> list[int]:
    place = {name: position for position, name in enumerate(ids)}
    if absent := [name for name in sensors if name not in place]:
        others = sorted(place.keys() - set(sensors))
        raise VipfastError(
            f"the data has no column for the sensors {some(absent)}"
            + (f", but has {some(others)}" if others else "")
            + "; if a sensor is down, give it empty readings"
        )
    return [place[name] for name in sensors]


def latest_window(data: Readings, model: BakedModel) -> tuple[NDArray[np.float32], pd.Timestamp]:
    """The sensors' last `history` steps, and the time of the last."""
    history = model.config.history
    check_step(data.step_seconds, model)
    if len(data.times) < history:
        raise VipfastError(f"the model needs {history} rows of readings; got {len(data.times)}")
    window = data.values[-history:].take(sensor_columns(data.ids, model.sensor_ids), axis=1)
    return np.ascontiguousarray(window, np.float32), in_model_zone(data.times, model)[-1]
