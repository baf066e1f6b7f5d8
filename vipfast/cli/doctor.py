"""Show which backends work here, and why the others do not."""

import argparse
import platform
from collections.abc import Iterator
from importlib import metadata

import numpy as np

from vipfast import VipfastError, __version__
from vipfast.runtime.backends import open_backend, thread_count
from vipfast.runtime.backends.base import Options, needing
from vipfast.runtime.random_model import (
    ARCHITECTURES,
    TYPICAL_DEVIATION,
    random_inputs,
    random_model,
)

_PACKAGES = ("numpy", "pandas", "torch", "triton", "onnxruntime", "onnxruntime-gpu")
_TOLERANCE = {"cpu": 1e-4, "cuda": 1e-3}  # standard deviations


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command takes none."""


def run(arguments: argparse.Namespace) -> int:
    print(f"vipfast {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"{thread_count(None)} cores; {', '.join(_versions())}\n")
    print("Each backend runs both presets, and is compared with the reference in float64.")
    wrong = False
    for name, options in _candidates():
        try:
            error = _largest_error(name, options)
            agrees = error <= _TOLERANCE[options.device or "cpu"]
            verdict = (
                f"{'works' if agrees else 'WRONG'}: differs by {error:.1e} standard deviations"
            )
            wrong |= not agrees
        except VipfastError as problem:
            verdict = f"unavailable: {problem}"
        print(f"  {f'{name} ({options.isa or options.device})':20}{verdict}")
    return int(wrong)


def _versions() -> Iterator[str]:
    for package in _PACKAGES:
        try:
            yield f"{package} {metadata.version(package)}"
        except metadata.PackageNotFoundError:
            yield f"no {package}"


def _candidates() -> Iterator[tuple[str, Options]]:
    threads = thread_count(None)
    for isa in ("avx512", "avx2", "baseline"):
        yield "native", Options(threads, isa=isa)
    for device in ("cpu", "cuda"):
        yield "torch", Options(threads, device)


def _largest_error(name: str, options: Options) -> float:
    with needing("torch", "torch, which computes the reference"):
        from vipfast.runtime.reference import exact_forecast
    errors = []
    for preset in ARCHITECTURES:
        model = random_model(preset, 53, 19)
        values, last = random_inputs(model.config, 2)
        forecast = open_backend(name, model, options).run(values, last.view(np.int64))
        errors.append(np.abs(forecast - exact_forecast(model, values, last.view(np.int64))).max())
    return float(np.max(errors)) / TYPICAL_DEVIATION
