"""`vipfast.fit`, `vipfast.plan` and `vipfast.load`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from vipfast.backends import open_backend, thread_count
from vipfast.backends.base import Options
from vipfast.baked.modelfile import is_export, load_model
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError
from vipfast.files import PathLike
from vipfast.forecast.forecaster import Forecaster


def fit(
    data: Readings,
    sensors: int | str | Sequence[str] = "10%",
    preset: str = "compact",
    seed: int = 0,
    *,
    split: Sequence[float] = (0.6, 0.2, 0.2),
    history: int = 12,
    horizon: int = 12,
    select: str = "vip",
    keep: Sequence[str] = (),
    exclude: Sequence[str] = (),
    device: str = "cpu",
    settings: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: bool = True,
) -> Forecaster:
    """Choose the sensors, and train a model that forecasts every location from them.

    Args:
        data: the survey, from `vipfast.read`.
        sensors: a count, a percentage of the locations such as "10%", or a list of ids.
        preset: "compact" or "paper".
        seed: the same seed, data, machine and thread count give the same model.
        split: the shares of training, validation and test rows, in time order.
        history: steps in.
        horizon: steps out.
        select: "vip", "greedy", "max-value", "max-degree", "grid", "genetic" or "random".
        keep: ids that must get a sensor. They count toward `sensors`.
        exclude: ids that must not. They are still forecast.
        device: "cpu", "cuda" or "cuda:N".
        settings: overrides of the preset, as `--set` takes them.
        checkpoint: a file to write after every pruning round and epoch.
        resume: continue from `checkpoint`.
        progress: show a progress bar on standard error.
    """
    from vipfast.training.fitting import FitArguments, fit_model  # imports torch

    arguments = FitArguments(
        preset, seed, split, history, horizon, keep, exclude, device, settings or {}
    )
    model = fit_model(data, sensors, select, arguments, checkpoint, resume, progress)
    return Forecaster(model, open_backend("auto", model, Options(thread_count(None), "cpu")))


def plan(
    data: Readings,
    budgets: Sequence[float | str] = ("5%", "10%", "25%"),
    *,
    costs: Any = None,
    train: bool = False,
    preset: str = "compact",
    seed: int = 0,
    split: Sequence[float] = (0.6, 0.2, 0.2),
    history: int = 12,
    horizon: int = 12,
    keep: Sequence[str] = (),
    exclude: Sequence[str] = (),
    device: str = "cpu",
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Validation error against budget, as `vipfast plan --json` prints it.

    Args:
        data: the survey, from `vipfast.read`.
        budgets: counts or percentages of sensors; with `costs`, amounts or percentages of money.
        costs: what a sensor costs at each id, as a mapping, a DataFrame or a file.
        train: fit the real model for each budget, instead of the quick linear estimate.

    The other arguments are those of `fit`. Each entry of the result's "budgets" has "sensors",
    most useful first, which `fit` takes as its `sensors`.
    """
    from vipfast.planning.planner import make_plan  # imports torch
    from vipfast.training.fitting import FitArguments

    listed = str(budgets).split(",") if isinstance(budgets, str | int | float) else budgets
    arguments = FitArguments(
        preset, seed, split, history, horizon, keep, exclude, device, settings or {}
    )
    return make_plan(data, listed, costs, train, arguments, progress)


def load(
    path: PathLike,
    backend: str = "auto",
    threads: int | None = None,
    *,
    device: str | None = None,
    isa: str | None = None,
    precision: str = "fp32",
) -> Forecaster:
    """Open a model file.

    Args:
        path: a `.vip` file, or an exported `.onnx` file.
        backend: "auto" takes the fastest that works. One asked for by name runs or raises.
        threads: CPU threads; by default, every core that the process may use.
        device: "cpu", "cuda" or "cuda:N".
        isa: force the native kernels to "avx512", "avx2" or "baseline".
        precision: "fp16" runs the attention layers in half precision, on triton and onnx.
    """
    options = Options(thread_count(threads), device, isa, precision)
    if is_export(path):
        return _load_export(Path(path), backend, options)
    model = load_model(path)
    return Forecaster(model, open_backend(backend, model, options))


def _load_export(path: Path, backend: str, options: Options) -> Forecaster:
    if backend not in ("auto", "onnx") or options.isa or options.precision != "fp32":
        raise VipfastError(
            f"{path} runs on the onnx backend, as it was exported; for anything else, load the "
            ".vip file"
        )
    from vipfast.backends.onnx_runtime import OnnxBackend

    opened = OnnxBackend(path, options)
    return Forecaster(opened.model, opened)
