"""How much more memory this process can take, and giving some back. Both only on Linux."""

import ctypes
import math
import re
from contextlib import suppress
from pathlib import Path

from vipfast.host.cores import control_groups

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_freed_memory() -> None:
    """glibc keeps what each thread has freed, so a server would grow to the sum of their peaks."""
    if _trim:
        _trim(0)


def free_memory(root: Path = Path("/")) -> float:
    """In bytes: the least that the machine, a container's limit and `ulimit` leave."""

    def figure(file: str, name: str) -> float:
        try:
            found = re.search(rf"^{name}:?\s+(\d+)( kB)?", (root / file).read_text(), re.MULTILINE)
        except OSError:
            found = None
        return int(found[1]) * (1024 if found[2] else 1) if found else math.nan

    status, limits = "proc/self/status", "proc/self/limits"
    left = [
        figure("proc/meminfo", "MemAvailable") + figure("proc/meminfo", "SwapFree"),
        figure(limits, "Max address space") - figure(status, "VmSize"),
        figure(limits, "Max data size") - figure(status, "VmData"),
    ]
    for group in control_groups("memory", root):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # no such file, or a limit of "max"
                left.append(int((group / name).read_text()) - figure(status, "VmRSS"))
    return min((room for room in left if not math.isnan(room)), default=math.inf)
