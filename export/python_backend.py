"""Runs the model.vip beside this file in Triton Inference Server's python backend.

`vipfast export --repository` copies it as model.py. It uses only vipfast's public interface, so a
repository keeps working under later releases. Tensors cross by DLPack: under NumPy 2, some
servers' `as_numpy()` and `Tensor(name, array)` give wrong values with no error.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import triton_python_backend_utils as server

import vipfast

_EARLIEST, _LATEST = np.array(["1700", "9999"], "datetime64[s]").astype(np.int64)


class TritonPythonModel:
    """The server looks for this name."""

    def initialize(self, arguments: dict[str, str]) -> None:
        config = json.loads(arguments["model_config"])
        settings = {key: value["string_value"] for key, value in config["parameters"].items()}
        on_gpu = arguments["model_instance_kind"] == "GPU"
        self.model = vipfast.load(
            Path(__file__).with_name("model.vip"),
            settings["backend"],
            int(settings["threads"]) or None,
            device=f"cuda:{arguments['model_instance_device_id']}" if on_gpu else "cpu",
            precision=settings["precision"],
        )
        for key in ("sensors", "locations"):
            if json.loads(settings[key]) != getattr(self.model, key):
                raise ValueError(f"this version's {key} are not those that config.pbtxt lists")
        self.model.warm_up(config["max_batch_size"] if on_gpu else 1)

    def execute(self, requests: list[Any]) -> list[Any]:
        """The requests share one batch, and one that is refused does not fail the others."""
        inputs = [
            (_input(request, "values"), _input(request, "last").ravel()) for request in requests
        ]
        sound = [((last >= _EARLIEST) & (last < _LATEST)).all() for _, last in inputs]
        taken = [pair for pair, good in zip(inputs, sound, strict=True) if good]
        forecasts = iter(self._forecasts(taken) if taken else [])
        return [_answer(next(forecasts)) if good else _refusal() for good in sound]

    def _forecasts(self, inputs: list[tuple[Any, Any]]) -> list[Any]:
        values, last = (np.concatenate(parts) for parts in zip(*inputs, strict=True))
        forecast = self.model.run(values, last.astype("datetime64[s]"))
        return np.split(forecast, np.cumsum([len(values) for values, _ in inputs[:-1]], dtype=int))


def _input(request: Any, name: str) -> Any:
    return np.from_dlpack(server.get_input_tensor_by_name(request, name))


def _answer(forecast: Any) -> Any:
    return server.InferenceResponse([server.Tensor.from_dlpack("forecast", forecast)])


def _refusal() -> Any:
    message = "last must be seconds since 1970-01-01, in the years 1700 to 9998"
    return server.InferenceResponse(
        error=server.TritonError(message, server.TritonError.INVALID_ARG)
    )
