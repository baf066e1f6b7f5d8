"""A sensor's fault, and how it is put in words."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import Floats
from vipfast.errors import some

if TYPE_CHECKING:
    import pandas as pd

Kind = Literal["dead", "running total", "level", "drifted", "crossed", "clock", "unfinished"]
EVERY_SENSOR = -1
_NAMED = 5
_CLEAR_FACTOR = 1.5


@dataclass(frozen=True)
class Fault:
    """`detail` is the value that a dead sensor holds, the other of two that are crossed, the hours
    that a clock is fast, or how many times its usual a sensor reads. The last may be NaN."""

    sensor: int
    kind: Kind
    start: int  # rows
    stop: int
    detail: float = np.nan
    is_earlier: bool = (
        False  # it only differs from the later rows, and either may be the right ones
    )
    is_kept: bool = False  # its readings are not left out, since there are no better ones

    def symptom(self, ids: Sequence[str]) -> str:
        if self.kind == "crossed":
            return f"was crossed with {ids[int(self.detail)]!r}"
        if self.kind == "clock":
            return f"ran {abs(self.detail):g} h {'fast' if self.detail > 0 else 'slow'}"
        if self.kind == "level":
            is_known = 0 <= self.detail < np.inf
            return f"read {self.detail:.2g} times its usual" if is_known else "read unlike itself"
        return {
            "dead": f"was dead or stuck at {self.detail:g}",
            "running total": "only rose, as a running total does,",
            "drifted": "drifted from the others",
            "unfinished": "looks unfinished",
        }[self.kind]

    def _change(self, ids: Sequence[str]) -> str:
        if self.kind == "clock":
            return f"moved its clock by {-self.detail:+g} h"
        if self.kind == "level" and abs(np.log(self.detail + 1e-9)) > np.log(_CLEAR_FACTOR):
            return f"began to read {1 / (self.detail + 1e-9):.2g} times as much"
        return self.symptom(ids) if self.kind == "crossed" else "began to read otherwise"

    def describe(self, ids: Sequence[str], times: pd.DatetimeIndex) -> str:
        if self.kind == "unfinished":
            return f"the last row, of {times[self.start]:%Y-%m-%d %H:%M}, {self.symptom(ids)}"
        if self.is_earlier:
            return f"{ids[self.sensor]!r} {self._change(ids)} on {times[self.stop]:%Y-%m-%d}"
        start, end = (f"{times[row]:%Y-%m-%d}" for row in (self.start, self.stop - 1))
        return f"{ids[self.sensor]!r} {self.symptom(ids)} from {start} to {end}"

    def as_json(self, ids: Sequence[str], times: pd.DatetimeIndex) -> dict[str, Any]:
        return {
            "id": None if self.sensor == EVERY_SENSOR else ids[self.sensor],
            "kind": self.kind,
            "first": times[self.start].isoformat(),
            "last": times[self.stop - 1].isoformat(),
            "text": self.describe(ids, times),
        }


def describe_faults(faults: list[Fault], ids: Sequence[str], times: pd.DatetimeIndex) -> str:
    """The longest of each of the worst sensors, and then the names of some more."""
    longest: dict[int, Fault] = {}
    for fault in sorted(faults, key=lambda fault: fault.start - fault.stop):
        longest.setdefault(fault.sensor, fault)
    worst = sorted(list(longest.values())[:_NAMED], key=lambda fault: fault.start)
    parts = [fault.describe(ids, times) for fault in worst]
    if more := len(faults) - len(worst):
        others = [ids[sensor] for sensor in list(longest)[_NAMED:] if sensor != EVERY_SENSOR]
        also = f", also at {some(others, 4 * _NAMED)}" if others else ""
        parts.append(f"and {more} shorter {'fault' if more == 1 else 'faults'}{also}")
    return "; ".join(parts)


def leave_out(readings: Floats, faults: Iterable[Fault]) -> None:
    for fault in (fault for fault in faults if not fault.is_kept):
        columns = np.s_[:] if fault.sensor == EVERY_SENSOR else fault.sensor
        readings[fault.start : fault.stop, columns] = np.nan


def joined(faults: Iterable[Fault], most_apart: float) -> list[Fault]:
    """A failing sensor flickers, and what it reads between two faults is no better. They must be
    of one kind, and come by sensor and then by time."""
    result: list[Fault] = []
    for fault in faults:
        last = result[-1] if result else None
        # Two brief faults do not condemn the days between them.
        lasted = (fault.stop - fault.start + last.stop - last.start) if last else 0
        if (
            last
            and last.sensor == fault.sensor
            and fault.start - last.stop <= min(most_apart, lasted)
        ):
            result[-1] = replace(last, stop=fault.stop)
        else:
            result.append(fault)
    return result


def runs(flags: NDArray[np.bool_]) -> NDArray[np.intp]:
    """(runs, 2): where each stretch of true flags starts and stops."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
