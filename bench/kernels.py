"""Time each GPU kernel beside the same operation in PyTorch, with its fused SDPA and cuBLAS.

With TRITON_INTERPRET=1 it checks the kernels on the CPU and times nothing.
"""

import argparse
import sys

from vipfast import VipfastError
from vipfast.backends.base import Options, needing
from vipfast.backends.random_model import ARCHITECTURES, random_model


def compare(preset: str, size: int, batch: int, precision: str) -> None:
    import torch
    from triton.testing import do_bench

    from vipfast.backends.gpu import TritonBackend
    from vipfast.baked.reference import Reference
    from vipfast.kernels.checks import kernel_cases

    model = random_model(preset, size)
    backend = TritonBackend(model, Options(1, precision=precision))
    print(f"\n{preset}, n = {size:,}, batch {batch}, random weights: {backend.detail}")
    print(f"{'kernel':24}{'error':>8}{'ours ms':>10}{'PyTorch ms':>12}{'ratio':>8}")
    seen = set()
    with backend.runner.turn():
        reference = Reference(model, backend.device)
        for case in kernel_cases(backend.runner, model, reference, batch):
            line = f"{case.name:24}{case.check():8.0e}"
            if case.name in seen:
                continue
            seen.add(case.name)
            if backend.device.type == "cuda":
                checked = case.output.clone()
                ours = do_bench(case.launch, return_mode="median")
                case.output.copy_(checked)  # the feed-forward kernel works in place
                layers = precision == "fp16" and case.name.endswith(
                    ("attention", "forward", "projection")
                )
                with torch.autocast("cuda", torch.float16, enabled=layers):
                    theirs = do_bench(case.reference, return_mode="median")
                line += f"{ours:10.4f}{theirs:12.4f}{theirs / ours:8.2f}"
            print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", default="170,10000,100000")
    parser.add_argument("--batch", type=int, default=1)
    parser.add_argument("--precision", default="fp32", choices=("fp32", "fp16"))
    arguments = parser.parse_args()
    try:
        with needing("triton", "vipfast with its gpu extra"):
            from vipfast.backends.gpu import kernel_device
        kernel_device(None)
    except VipfastError as problem:
        print(f"skipped: {problem}", file=sys.stderr)
        return
    for preset in ARCHITECTURES:
        for size in arguments.sizes.split(","):
            compare(preset, int(size), arguments.batch, arguments.precision)


if __name__ == "__main__":
    main()
