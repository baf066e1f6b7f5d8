"""Each GPU kernel beside the same operation in PyTorch, with its fused SDPA and cuBLAS."""

from vipfast.backends.base import Options
from vipfast.backends.random_model import random_model
from vipfast.backends.self_check import KERNEL_TOLERANCE

_ALWAYS_FP32 = ("input stage", "network summary", "extrapolation")


def compare(preset: str, size: int, batch: int, precision: str) -> bool:
    """Prints a table, and returns whether every kernel was right."""
    import torch
    from triton.testing import do_bench

    from vipfast.backends.gpu import TritonBackend
    from vipfast.baked.reference import Reference
    from vipfast.kernels.checks import kernel_cases

    model = random_model(preset, size)
    backend = TritonBackend(model, Options(1, precision=precision))
    print(f"\n{preset}, n = {size:,}, batch {batch}, random weights: {backend.detail}")
    print(f"{'kernel':24}{'error':>8}{'ours ms':>10}{'PyTorch ms':>12}{'ratio':>8}")
    seen, sound = set(), True
    with backend.runner.turn():
        reference = Reference(model, backend.device)
        for case in kernel_cases(backend.runner, model, reference, batch):
            error = case.check()
            right = error <= KERNEL_TOLERANCE[precision]
            sound &= right
            line = f"{case.name:24}{error:8.0e}"
            if case.name in seen and right:
                continue
            seen.add(case.name)
            if backend.device.type == "cuda":
                checked = case.output.clone()
                ours = do_bench(case.launch, return_mode="median")
                case.output.copy_(checked)  # some kernels work in place
                half = precision == "fp16" and case.name not in _ALWAYS_FP32
                with torch.autocast("cuda", torch.float16, enabled=half):
                    theirs = do_bench(case.reference, return_mode="median")
                line += f"{ours:10.4f}{theirs:12.4f}{theirs / ours:8.2f}"
            print(line if right else f"{line}  WRONG", flush=True)
    return sound
