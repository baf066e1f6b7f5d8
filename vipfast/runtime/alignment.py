"""Lining new data up with a model: its ids, its clock and its zone."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data import clock
from vipfast.data.read import column_ids, take_times, to_values
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError, some, warn
from vipfast.runtime.baked import BakedModel


def in_model_zone(times: pd.DatetimeIndex, model: BakedModel) -> pd.DatetimeIndex:
    zone = model.reading.get("timezone")
    if zone is None and times.tz is not None:
        warn(f"the model was fitted without a time zone; taking {times.tz} as its local time")
    return clock.in_zone(times, zone)


def check_step(step_seconds: int, model: BakedModel) -> None:
    if step_seconds != model.config.step_seconds:
        raise VipfastError(
            f"the data has a step of {clock.describe_step(step_seconds)}, and the model was fitted "
            f"on a step of {clock.describe_step(model.config.step_seconds)}"
        )


def sensor_columns(ids: list[str], sensors: list[str]) -> list[int]:
    place = {name: position for position, name in enumerate(ids)}
    if absent := [name for name in sensors if name not in place]:
        raise VipfastError(
            f"the data has no column for the sensors {some(absent)}; if a sensor is down, give "
            "it an empty column"
        )
    return [place[name] for name in sensors]


def latest_window(
    data: pd.DataFrame | Readings, model: BakedModel, sensors: list[str]
) -> tuple[NDArray[np.float32], pd.Timestamp]:
    """The sensors' last `history` steps, and the time of the last."""
    if isinstance(data, Readings):
        check_step(data.step_seconds, model)
        values, times = data.values[:, sensor_columns(data.ids, sensors)], data.times
    elif isinstance(data, pd.DataFrame):
        values, times = _from_frame(data, model, sensors)
    else:
        raise VipfastError(f"expected a DataFrame of recent readings, not {type(data).__name__}")
    config = model.config
    times = in_model_zone(times, model)
    if len(times) < config.history:
        raise VipfastError(f"the model needs {config.history} rows of readings; got {len(times)}")
    recent = times.argsort()[-config.history :]
    check_step(clock.usual_step(times) if len(times) > 1 else config.step_seconds, model)
    grid, places, _ = clock.regular_clock(times[recent], config.step_seconds)
    places += config.history - len(grid)
    window = np.full((config.history, config.sensors), np.nan, np.float32)
    window[places[places >= 0]] = values[recent][places >= 0]
    if (silent := config.missing(window).all(axis=0)).any():
        names = [sensors[index] for index in np.flatnonzero(silent)]
        warn(f"no reading in the last {config.history} steps from the sensors {some(names)}")
    return window, grid[-1]


def _from_frame(
    frame: pd.DataFrame, model: BakedModel, sensors: list[str]
) -> tuple[NDArray[np.float32], pd.DatetimeIndex]:
    reading = model.reading
    name = reading.get("time") if reading.get("time") in frame.columns else None
    times, table = take_times(frame, name, reading.get("dayfirst"), reading.get("timezone"))
    if times is None:
        raise VipfastError("the readings need timestamps, as the frame's index or as a column")
    table = table.loc[:, table.columns.map(str).isin(sensors)]
    return to_values(table.iloc[:, sensor_columns(column_ids(table), sensors)], ()), times
