"""How many threads to start: the cores that this process may use, unless its user says fewer."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from numbers import Integral
from pathlib import Path

from vipfast.errors import VipfastError

_MOST_THREADS = 1024
_forked_from_torch = False


def _note_fork() -> None:
    global _forked_from_torch
    _forked_from_torch = "torch" in sys.modules


os.register_at_fork(after_in_child=_note_fork)


def is_forked_from_torch() -> bool:
    """Return whether PyTorch's threads may have stayed behind, for OpenMP to wait on."""
    return _forked_from_torch


def thread_count(threads: int | None) -> int:
    if threads is None:
        return min(threads_in_environment() or usable_cores(), _MOST_THREADS)
    if not isinstance(threads, Integral) or not 1 <= threads <= _MOST_THREADS:
        raise VipfastError(f"threads must be a whole number from 1 to {_MOST_THREADS}: {threads!r}")
    return int(threads)


def threads_in_environment() -> int | None:
    """OMP_NUM_THREADS, by which people limit all their numerical libraries at once."""
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(outermost) or None if outermost.isdecimal() else None


def sleep_while_waiting() -> None:
    """Have OpenMP's threads sleep as they wait for each other, unless the user chose otherwise.

    They spin by default, and beside a busy process one spins away the time that another needs to
    finish. OpenMP reads this once, as PyTorch loads, so it is only for a process that is all ours.
    """
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")


def visible_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def usable_cores() -> int:
    """A quota rounds down, since a process that overdraws it is stopped until the next period."""
    return max(int(min(len(visible_cores()), cpu_quota())), 1)


def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that Linux's control groups allow, as in `docker run --cpus`."""
    quota = math.inf
    for group in control_groups("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no such file, or a limit of "max"
                allowed, period = " ".join((group / name).read_text() for name in names).split()
                if int(allowed) > 0:
                    quota = min(quota, int(allowed) / int(period))
    return quota


def control_groups(controller: str, root: Path) -> Iterator[Path]:
    """The process's group and those above it, in either version of control groups.

    In a container the top one is its own, whatever path the host gives it.
    """
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            top = root / "sys/fs/cgroup" / (controller if controllers else "")
            yield from (top / group for group in (own, *own.parents))
