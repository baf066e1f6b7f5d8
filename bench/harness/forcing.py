"""Holding every contender to a narrower instruction set than the CPU's best."""

import os

from vipfast.backends.native import instruction_sets
from vipfast.host.devices import choose_instruction_set

# Each library reads its switch as it loads. oneDNN's serves both PyTorch and OpenVINO.
_SWITCHES = {
    "ATEN_CPU_CAPABILITY": {"avx2": "avx2", "baseline": "default"},
    "TORCHINDUCTOR_CPP_MARCH": {"avx2": "x86-64-v3", "baseline": "x86-64-v2"},
    "MKL_ENABLE_INSTRUCTIONS": {"avx2": "AVX2", "baseline": "SSE4_2"},
    "ONEDNN_MAX_CPU_ISA": {"avx2": "AVX2", "baseline": "SSE41"},
}


def instruction_set() -> str:
    return choose_instruction_set(instruction_sets())


def is_forced() -> bool:
    return instruction_set() != instruction_sets()[0]


def force(named: str | None) -> None:
    """For the processes that start from now on. Without a name, VIPFAST_ISA decides."""
    isa = os.environ["VIPFAST_ISA"] = choose_instruction_set(instruction_sets(), named)
    if is_forced():
        os.environ.update({switch: values[isa] for switch, values in _SWITCHES.items()})
