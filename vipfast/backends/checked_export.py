"""An export is published only after ONNX Runtime has reproduced the model's forecasts from it."""

from pathlib import Path

import numpy as np

from vipfast.backends import open_backend
from vipfast.backends.base import Options
from vipfast.backends.onnx_runtime import OnnxBackend
from vipfast.backends.self_check import TOLERANCE
from vipfast.baked.model import BakedModel
from vipfast.baked.trial_inputs import trial_inputs
from vipfast.errors import VipfastError
from vipfast.export.attention import Form
from vipfast.export.onnx_file import write_onnx
from vipfast.files import output_kind, publish, staging_folder
from vipfast.host.cores import thread_count

_CHECK_WINDOWS = 8
_CHECK_TOKENS = 50_000  # a larger model is checked on fewer windows


def export_onnx(model: BakedModel, path: Path, form: Form) -> float:
    """Returns the largest difference from the model, in standard deviations."""
    if form.precision not in TOLERANCE:
        raise VipfastError(f"unknown precision {form.precision!r}; choose fp32 or fp16")
    output_kind(path, "ONNX")
    model, target = model.as_run(), path.resolve()  # its data files go beside it
    with staging_folder(path) as folder:
        with np.errstate(over="ignore"):  # a weight too large for fp16 fails the check below
            files = write_onnx(model, form, folder / target.name)
        difference = _difference(model, files[-1])
        if not difference <= TOLERANCE[form.precision]:
            advice = "export it in fp32" if form.precision == "fp16" else "please report this"
            raise VipfastError(
                f"the export differs from the model by {difference:.1e} standard deviations, where "
                f"{TOLERANCE[form.precision]:.0e} is allowed, so no file was written; {advice}"
            )
        for file in files:
            publish(file, target.with_name(file.name), like=target)
    return difference


def _difference(model: BakedModel, path: Path) -> float:
    config, options = model.config, Options(thread_count(None), "cpu")
    windows = _CHECK_TOKENS // (config.sensors * config.history + config.locations)
    inputs = trial_inputs(model, min(max(windows, 1), _CHECK_WINDOWS))
    expected = open_backend("native", model, options).run(*inputs)
    return float(np.abs(OnnxBackend(path, options).run(*inputs) - expected).max()) / model.deviation
