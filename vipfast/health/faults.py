"""A fault in the readings, what is done about it, and how it is put in words."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import Floats
from vipfast.errors import rename_flags, some, warn

if TYPE_CHECKING:
    import pandas as pd

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
Kind = Literal[
    "impossible", "dead", "closure", "running total", "accumulated",
    "unit", "level", "crossed", "clock", "unfinished",
]  # fmt: skip
SWITCH = "--no-check-health takes readings as they are"
_NAMED = 4


@dataclass(frozen=True)
class Fault:
    """The rows of one column from `start` to `stop`, or only the `rows` among them.

    `detail` is the value that was read, the other of two crossed columns, the hours that a clock is
    fast, or how many times its usual the column reads. The last is NaN for signed readings.
    """

    column: int
    kind: Kind
    start: int
    stop: int
    detail: float = np.nan
    rows: Indices | None = field(default=None, compare=False)
    departure: float = 0.0  # of a level, from the usual one
    is_kept: bool = False  # or else its readings count as missing
    is_doubtful: bool = False  # the opposite may be right, so intervals allow for both

    @staticmethod
    def at(column: Any, kind: Kind, rows: Indices, detail: Any) -> Fault:
        return Fault(int(column), kind, int(rows[0]), int(rows[-1]) + 1, float(detail), rows)

    @property
    def cells(self) -> tuple[slice | Indices, int]:
        return slice(self.start, self.stop) if self.rows is None else self.rows, self.column

    def __len__(self) -> int:
        return self.stop - self.start if self.rows is None else len(self.rows)

    def later(self, by: int) -> Fault:
        """Return the fault as it is in a table with so many more rows at its start."""
        rows = None if self.rows is None else self.rows + by
        return replace(self, start=self.start + by, stop=self.stop + by, rows=rows)

    def doubted(self) -> Fault:
        return replace(self, is_kept=True, is_doubtful=True)

    def reversed(self) -> Fault:
        return replace(self, is_kept=not self.is_kept)

    def symptom(self, ids: Sequence[str]) -> str:
        if self.kind == "crossed":
            return f"was crossed with {ids[int(self.detail)]!r}"
        is_ratio = 0 <= self.detail < np.inf
        level = f"read {self.detail:.2g} times its usual" if is_ratio else "left its usual level"
        return {
            "impossible": f"gave an impossible value, such as {self.detail:.10g},",
            "dead": f"was dead or stuck at {self.detail:g}",
            "closure": "read 0 with the rest, as in a closure or an outage,",
            "running total": "only rose, as a running total does,",
            "accumulated": "gave the sum of many steps in one, such as a daily total,",
            "unit": f"{level}, as if {'nearly dead or ' * (self.detail < 1)}in another unit,",
            "level": level,
            "clock": f"ran {abs(self.detail):g} h {'fast' if self.detail > 0 else 'slow'}",
            "unfinished": "fell with the rest, as in an unfinished row,",
        }[self.kind]

    def describe(self, ids: Sequence[str], times: pd.DatetimeIndex) -> str:
        first, last = times[self.start], times[self.stop - 1]
        form = "%Y-%m-%d %H:%M" if (last - first).days < 2 else "%Y-%m-%d"
        when = f"at {first:{form}}" if first == last else f"from {first:{form}} to {last:{form}}"
        return f"{ids[self.column]!r} {self.symptom(ids)} {when}"

    def as_json(self, ids: Sequence[str], times: pd.DatetimeIndex) -> dict[str, Any]:
        return {
            "id": ids[self.column],
            "kind": self.kind,
            "first": times[self.start].isoformat(),
            "last": times[self.stop - 1].isoformat(),
            "left_out": not self.is_kept,
            "text": self.describe(ids, times),
        }


def describe_faults(faults: list[Fault], ids: Sequence[str], times: pd.DatetimeIndex) -> str:
    """Say what was left out and what was kept. Each kind's longest fault stands for its like."""
    sentences = []
    for is_kept, heading in enumerate(("left out as faulty", "kept, though in doubt")):
        by_kind: dict[str, list[Fault]] = {}
        for fault in sorted((f for f in faults if f.is_kept == is_kept), key=len, reverse=True):
            by_kind.setdefault(fault.kind, []).append(fault)
        parts = []
        for longest, *rest in by_kind.values():
            others = dict.fromkeys(ids[f.column] for f in rest if f.column != longest.column)
            also = f" (also {some(list(others), _NAMED)})" if others else ""
            parts.append(
                longest.describe(ids, times) + (also or " and at other times" * bool(rest))
            )
        sentences += [f"{heading}: {'; '.join(parts)}"] * bool(parts)
    return "; and ".join(sentences)


def warn_of_faults(faults: list[Fault], ids: Sequence[str], times: pd.DatetimeIndex) -> None:
    if not faults:
        return
    kinds = {fault.kind: fault for fault in faults}
    advice = [SWITCH]
    if crossed := kinds.get("crossed"):
        one, other = ids[crossed.column], ids[int(crossed.detail)]
        advice += [f"to swap them back, give {rename_flags([f'{one}={other}', f'{other}={one}'])}"]
    is_zero = any(f.kind in ("dead", "closure") and f.detail == 0 for f in faults)
    advice += ["if 0 always means no reading, give --missing 0"] * is_zero
    advice += ["check the clock and --timezone"] * ("clock" in kinds)
    advice += ["give each step's own count"] * bool(kinds.keys() & {"running total", "accumulated"})
    warn(f"{describe_faults(faults, ids, times)}. {'; '.join(advice)}")


def leave_out(readings: Floats, faults: Iterable[Fault]) -> None:
    for fault in faults:
        if not fault.is_kept:
            readings[fault.cells] = np.nan


def second_opinion(faults: list[Fault]) -> list[Fault]:
    """Return the faults with every doubt settled the other way."""
    return [fault.reversed() if fault.is_doubtful else fault for fault in faults]


def joined(faults: Iterable[Fault], most_apart: float) -> list[Fault]:
    """Join a flickering sensor's faults, since what it reads between them is no better.

    They must be of one kind, and come by column and then by time.
    """
    result: list[Fault] = []
    for fault in faults:
        last = result[-1] if result and result[-1].column == fault.column else None
        # Two brief faults do not condemn the days between them.
        if last and fault.start - last.stop <= min(most_apart, len(fault) + len(last)):
            result[-1] = replace(last, stop=fault.stop)
        else:
            result.append(fault)
    return result


def runs(flags: NDArray[np.bool_]) -> Indices:
    """Return (runs, 2): where each stretch of true flags starts and stops."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
