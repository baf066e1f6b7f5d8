"""Each GPU kernel beside the same operation in PyTorch, with its fused SDPA and cuBLAS, and
beside the GPU's limits."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

from harness.record import figure, markdown
from vipfast.backends.base import Options
from vipfast.backends.random_model import random_model
from vipfast.backends.self_check import KERNEL_TOLERANCE

_WITHOUT_PRODUCTS = ("input stage", "network summary")  # on the tensor cores
_ALWAYS_FP32 = (*_WITHOUT_PRODUCTS, "extrapolation")


def compare(
    preset: str, size: int, batch: int, precision: str, wgmma: bool = False
) -> Iterator[dict[str, Any]]:
    """Yield a row for each kind of kernel, and for any wrong launch. Only a GPU's are timed."""
    import torch
    from triton.testing import do_bench

    from harness.roofline import measure_roof, work_of
    from vipfast.backends.gpu import TritonBackend, kernel_device
    from vipfast.baked.reference import Reference
    from vipfast.kernels.checks import kernel_cases
    from vipfast.kernels.launch import STORAGE
    from vipfast.kernels.tuning import quickest_target

    model = random_model(preset, size)
    target = quickest_target(model, kernel_device(None), STORAGE[precision])
    if wgmma:
        target = replace(target, products="tf32x3", wgmma=True)
    backend = TritonBackend(model, Options(1, precision=precision), target)
    work = work_of(model.config, STORAGE[precision].itemsize)
    roof = measure_roof() if backend.device.type == "cuda" else None
    label = f"{preset} at {size:,}, {precision}, {target.precision}" + ", wgmma" * wgmma
    seen = set()
    with backend.runner.turn():
        reference = Reference(model, backend.device)
        for case in kernel_cases(backend.runner, model, reference, batch):
            error = case.check()
            row: dict[str, Any] = {"model": label, "kernel": case.name, "error": error}
            if not error <= KERNEL_TOLERANCE[precision]:
                yield row | {"failures": [f"{label}: {case.name} is wrong by {error:.0e}"]}
                continue
            if case.name in seen:
                continue
            seen.add(case.name)
            if roof:
                checked = case.output.clone()
                row["ms"] = do_bench(case.launch, return_mode="median")
                case.output.copy_(checked)  # some kernels work in place
                half = precision == "fp16" and case.name not in _ALWAYS_FP32
                with torch.autocast("cuda", torch.float16, enabled=half):
                    row["torch_ms"] = do_bench(case.reference, return_mode="median")
                products = "ieee" if case.name in _WITHOUT_PRODUCTS else target.precision
                products = "fp16" if half and target.has_tensor_cores else products
                shares = roof.shares(work[case.name], batch, products, row["ms"] / 1e3)
                row |= {"of_bandwidth": shares[0], "of_peak": shares[1], "roof": asdict(roof)}
            yield row


def kernel_table(rows: list[dict[str, Any]]) -> str:
    """Lay out the rows of `compare`, under the limits that were measured with them."""
    lines, limits = [], ""
    for row in rows:
        timed = ["wrong" if "failures" in row else "", "", "", ""]
        if "ms" in row:
            timed = [figure(row["ms"]), figure(row["torch_ms"])]
            timed += [f"{row['of_bandwidth']:.0%}", f"{row['of_peak']:.0%}"]
            limits = _limits_text(**row["roof"])
        lines.append([f"{row['model']}: {row['kernel']}", f"{row['error']:.0e}", *timed])
    header = ["Kernel", "Error", "ms", "PyTorch's ms", "Of the bandwidth", "Of the peak"]
    return limits + markdown(header, lines)


def _limits_text(bytes_a_second: float, operations_a_second: dict[str, float]) -> str:
    peaks = ", ".join(f"{way} {figure(rate / 1e12)}" for way, rate in operations_a_second.items())
    return f"This GPU copies {figure(bytes_a_second / 1e9)} GB/s. Its TFLOP/s: {peaks}.\n\n"
