"""Whether other processes are using our cores, as Linux tells it. Elsewhere they never are."""

import os
import time
from pathlib import Path

from vipfast.host.cores import visible_cores

_STAT = Path("/proc/stat")
_WORKING_COLUMNS = (1, 2, 3, 6, 7)  # user, nice, system, and two kinds of interrupt
_MARGIN = 0.3  # cores; the kernel counts in ticks, so a short look is rough


def crowded(threads: int, seconds: float) -> bool:
    """Watches for so long. True if the others leave too few cores for our `threads`."""
    start, before = time.monotonic(), _others_seconds()
    time.sleep(seconds)
    others = (_others_seconds() - before) / (time.monotonic() - start)
    return others > max(len(visible_cores()) - threads, 0) + _MARGIN


def nothing_else_runs() -> bool:
    """At this instant, which takes no watching."""
    return all(int(row[1]) <= 1 for row in _rows() if row[0] == "procs_running")


def _others_seconds() -> float:
    """The time that other processes have had on our cores, from some start."""
    names = {f"cpu{core}" for core in visible_cores()}
    rows = [row for row in _rows() if row[0] in names]
    ticks = sum(int(row[column]) for row in rows for column in _WORKING_COLUMNS)
    return ticks / os.sysconf("SC_CLK_TCK") - time.process_time()


def _rows() -> list[list[str]]:
    try:
        return [line.split() for line in _STAT.read_text().splitlines() if line]
    except OSError:
        return []
