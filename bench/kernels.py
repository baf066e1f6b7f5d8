"""Time each GPU kernel beside the same operation in PyTorch, with its fused SDPA and cuBLAS.

With TRITON_INTERPRET=1 it checks the kernels on the CPU and times nothing.
"""

import argparse
import sys

from harness.kernel_race import compare, kernel_table
from vipfast import VipfastError
from vipfast.backends.base import needing
from vipfast.backends.random_model import ARCHITECTURES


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
            rows = compare(preset, int(size), arguments.batch, arguments.precision)
            print(kernel_table(list(rows)))


if __name__ == "__main__":
    main()
