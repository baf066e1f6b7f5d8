"""`Forecaster`: a baked model on a backend."""

from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.backends.base import ONNX_ADVICE, Backend, DeviceBackend, needing
from vipfast.baked.calendar import wall_seconds
from vipfast.baked.model import BakedModel
from vipfast.baked.modelfile import save_model
from vipfast.data.readings import Readings
from vipfast.data.time.clock import make_clock
from vipfast.errors import VipfastError
from vipfast.files import PathLike
from vipfast.forecast.alignment import in_model_zone, latest_window
from vipfast.forecast.evaluation import Evaluation, LabelledWindows
from vipfast.forecast.intervals import Intervals

_SECONDS = np.dtype("datetime64[s]")
_NOT_A_TIME = np.iinfo(np.int64).min


class Forecaster:
    """Forecasts every location from the chosen sensors. `fit` and `load` make one."""

    def __init__(self, model: BakedModel, backend: Backend) -> None:
        self._model, self._backend = model, backend
        self._window_shape = (model.config.history, model.config.sensors)

    @cached_property
    def sensors(self) -> list[str]:
        """The m input ids, in the order of `run`'s last input axis."""
        return self._model.sensor_ids

    @cached_property
    def locations(self) -> list[str]:
        """The n output ids, in the order of the forecast's last axis."""
        return list(self._model.ids)

    @property
    def history(self) -> int:
        return self._model.config.history

    @property
    def horizon(self) -> int:
        return self._model.config.horizon

    @property
    def backend(self) -> str:
        return self._backend.name

    def run(self, values: Any, last: Any) -> Any:
        """Forecast a batch of windows.

        Args:
            values: (batch, history, m) readings in original units, NaN where missing.
            last: (batch,) datetime64, the local wall-clock time of each window's last row.

        Returns:
            (batch, horizon, n) float32, in original units. On `triton` and `torch`, a tensor on
            the backend's device is read in place and gives a tensor; anything else gives an array.
        """
        on_device = hasattr(values, "data_ptr") and self._takes_tensor(values)
        try:
            values = (
                values.detach().float().contiguous()
                if on_device
                else np.ascontiguousarray(values, np.float32)
            )
        except (TypeError, ValueError, RuntimeError) as error:
            raise VipfastError(f"values must be an array of numbers: {error}") from None
        if values.shape[1:] != self._window_shape:
            raise VipfastError(
                f"values has the shape {tuple(values.shape)}; expected (batch, {self.history}, "
                f"{len(self.sensors)}), with columns in the order of model.sensors"
            )
        seconds = self._seconds(last)
        if seconds.shape != values.shape[:1]:
            raise VipfastError(f"last has the shape {seconds.shape}; expected ({len(values)},)")
        if not len(values):
            shape = (0, self.horizon, self._model.config.locations)
            return values.new_empty(shape) if on_device else np.empty(shape, np.float32)
        if on_device:
            return cast(DeviceBackend, self._backend).run_on_device(values, seconds)
        return self._backend.run(values, seconds)

    def _takes_tensor(self, tensor: Any) -> bool:
        if isinstance(self._backend, DeviceBackend) and tensor.device == self._backend.device:
            return True
        if tensor.device.type != "cpu":
            raise VipfastError(f"values is on {tensor.device}, where {self!r} cannot read it")
        return False

    def _seconds(self, last: Any) -> NDArray[np.int64]:
        if not (isinstance(last, np.ndarray) and last.dtype.kind == "M"):
            last = self._wall_times(last)
        seconds: NDArray[np.int64] = np.ascontiguousarray(last, _SECONDS).view(np.int64)
        if _NOT_A_TIME in seconds.tolist():
            raise VipfastError("last holds NaT; every window needs the time of its last row")
        return seconds

    def _wall_times(self, last: Any) -> NDArray[np.datetime64]:
        try:
            if np.asarray(last).dtype.kind in "iufb" and len(last):
                raise TypeError("numbers have no unit of time")
            times = pd.DatetimeIndex(last)
        except (TypeError, ValueError) as error:
            raise VipfastError(f"last must be a datetime64 array: {error}") from None
        if times.tz is not None:
            times = in_model_zone(times, self._model).tz_localize(None)
        return np.asarray(times)

    def predict(self, frame: pd.DataFrame | Readings, level: float | None = None) -> pd.DataFrame:
        """Forecast from the latest rows. Columns are matched by id, and the others ignored.

        With a `level` such as 90, the result has three groups of columns: `result["forecast"]`,
        `result["lower"]` and `result["upper"]`.
        """
        window, last = latest_window(frame, self._model)
        times = make_clock(last, self.horizon + 1, self._model.config.step_seconds)
        forecast = self._backend.run(window[None], wall_seconds(times[:1]))[0]

        def table(values: NDArray[np.float32]) -> pd.DataFrame:
            return pd.DataFrame(values, index=times[1:].rename("time"), columns=self._model.ids)

        if level is None:
            return table(forecast)
        parts = map(table, (forecast, *Intervals(self._model, level).around(forecast)))
        return pd.concat(parts, axis=1, keys=["forecast", "lower", "upper"])

    def evaluate(self, data: Readings, rows: str = "test", level: float = 90) -> dict[str, Any]:
        """Errors beside the seasonal profile's, and the intervals' coverage and width at `level`,
        as `vipfast evaluate --json` prints them.

        Test rows are all those later than the rows that the model was trained and validated on.
        """
        windows = LabelledWindows(self._model, data, rows)
        return Evaluation(self._model, self._backend, windows, level).summary()

    def report(self, data: Readings, path: PathLike, *, note: str = "") -> None:
        """Write the HTML page of `vipfast report`, with `note` at its top."""
        from vipfast.report.page import write_report  # matplotlib is slow to import

        write_report(self._whole_model(), self._backend, data, path, note)

    def save(self, path: PathLike) -> None:
        save_model(self._whole_model(), path)

    def export(self, path: PathLike, *, fused: bool = False, precision: str = "fp32") -> float:
        """Write ONNX, as `vipfast export` does.

        Returns its largest difference from the model, in standard deviations of the data.
        """
        with needing("onnx", ONNX_ADVICE):
            from vipfast.backends.checked_export import export_onnx
            from vipfast.export.attention import Form
        return export_onnx(self._whole_model(), Path(path), Form(fused, precision))

    def _whole_model(self) -> BakedModel:
        if not self._model.has_weights:
            raise VipfastError("this model came from an ONNX file; load its .vip file instead")
        return self._model

    def __repr__(self) -> str:
        config = self._model.config
        return (
            f"Forecaster({config.sensors} sensors, {config.locations} locations, "
            f"{self.backend}: {self._backend.detail})"
        )
