"""Time and memory from a new process to its first forecast, beside ONNX Runtime's."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import vipfast
from harness.options import table_parser
from harness.record import show_table
from vipfast.backends.random_model import random_inputs, random_model
from vipfast.backends.self_check import TOLERANCE
from vipfast.baked.modelfile import save_model

_ROUNDS = 15
_PROGRAM = """
import numpy as np
values, last = np.load("values.npy"), np.load("last.npy")
{}
np.save("forecast.npy", forecast)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
_OURS = """
import vipfast
forecast = vipfast.load("m.vip", "native").run(values, last)
"""
_PEER = """
import onnxruntime
session = onnxruntime.InferenceSession("m.onnx", providers=["CPUExecutionProvider"])
(forecast,) = session.run(None, {"values": values, "last": last.view(np.int64)})
"""


def first_forecast(python: str, code: str, folder: Path) -> tuple[float, float]:
    """Seconds until the process has ended, and its peak memory in MB."""
    start = time.perf_counter()
    printed = subprocess.check_output([python, "-c", _PROGRAM.format(code)], cwd=folder)
    return time.perf_counter() - start, int(printed) * 1024 / 1e6


def measure(locations: int, python: str, folder: Path) -> list[list[str]]:
    model = random_model("compact", locations)
    values, last = random_inputs(model.config, 1)
    np.save(folder / "values.npy", values)
    np.save(folder / "last.npy", last)
    save_model(model, folder / "m.vip")
    reference = vipfast.load(folder / "m.vip", "torch")
    reference.export(folder / "m.onnx")
    expected = reference.run(values, last)

    programs = {"vipfast": (python, _OURS), "ONNX Runtime": (sys.executable, _PEER)}
    runs: dict[str, list[tuple[float, float]]] = {name: [] for name in programs}
    for _ in range(_ROUNDS):
        for name, program in programs.items():
            runs[name].append(first_forecast(*program, folder))
            error = np.abs(np.load(folder / "forecast.npy") - expected).max() / model.deviation
            if not error <= TOLERANCE["fp32"]:
                sys.exit(f"error: {name} is wrong by {error:.0e} standard deviations")
    rows = []
    for name, found in runs.items():
        seconds, megabytes = map(statistics.median, zip(*found, strict=True))
        rows.append([name, f"{locations:,}", f"{seconds:.2f}", f"{megabytes:.0f}"])
    return rows


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=[170, 100_000])
    parser.add_argument("--python", default=sys.executable, help="of a lean install, for vipfast")
    arguments = parser.parse_args()
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    python = os.path.abspath(arguments.python)  # not resolved, which would leave its environment
    with tempfile.TemporaryDirectory() as folder:
        rows = [row for size in arguments.sizes for row in measure(size, python, Path(folder))]
    show_table("startup", ["", "Locations", "Seconds", "Peak MB"], rows, arguments.record)


if __name__ == "__main__":
    main()
