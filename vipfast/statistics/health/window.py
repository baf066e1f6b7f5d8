"""The faults in a live feed's window. Its readings are used all the same, so these only warn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import BakedModel, Floats
from vipfast.errors import rename_flags, some, warn
from vipfast.statistics.health.diagnosis import Diagnosis
from vipfast.statistics.health.expected import Expected
from vipfast.statistics.health.faults import EVERY_SENSOR, Fault
from vipfast.statistics.health.patterns import FEWEST_FLAT
from vipfast.statistics.plausible import PlausibleRange

if TYPE_CHECKING:
    import pandas as pd

LIVE_FAULTS = ("silent", "stuck", "implausible", "level", "crossed", "clock")
_RARELY_FLAT = 0.002  # of the survey's windows
_OFF_COURSE = 2.0  # usual errors
_NAMED = 5


class _Findings(NamedTuple):
    beyond: NDArray[np.bool_]  # (history, m): far outside the survey's range
    stuck: NDArray[np.bool_]
    faults: list[Fault]
    is_unfinished: bool


class WindowHealth:
    """An ONNX file hides its profile, and so has only the checks that need none."""

    def __init__(self, model: BakedModel) -> None:
        self.model, self.plausible, self.ids = model, PlausibleRange(model), model.sensor_ids
        self.expected = Expected.of(model) if model.has_weights else None
        survey = model.training.survey
        self.rarely_flat = np.array(survey.flat if survey else 1, float) <= _RARELY_FLAT
        self.never_zero = np.array(survey.least if survey else 0, float) > 0

    def check(self, window: Floats, seconds: NDArray[np.int64], times: pd.DatetimeIndex) -> None:
        """`window` is (history, m), with NaN where missing."""
        beyond, stuck, faults, is_unfinished = self._examine(window, seconds)
        if beyond.any() or stuck.any():
            self._warn_of_patterns(window, beyond, stuck, _since(times))
        if faults:
            warn(self._describe(faults, _since(times)))
        elif is_unfinished:
            warn(
                f"the last row, of {times[len(window) - 1]:%H:%M}, looks unfinished: most sensors "
                "fell by over half. It was used as given; if it is still filling, leave it out"
            )

    def unwell(self, window: Floats, seconds: NDArray[np.int64]) -> dict[str, list[str]]:
        """The same as data: the sensors that have each of `LIVE_FAULTS`."""
        found = self._examine(window, seconds)
        has: dict[str, Any] = {kind: np.zeros(len(self.ids), bool) for kind in LIVE_FAULTS}
        has["silent"], has["stuck"] = np.isnan(window).all(0), found.stuck
        has["implausible"] = found.beyond.any(0)
        for fault in found.faults:
            has[fault.kind][np.s_[:] if fault.sensor == EVERY_SENSOR else fault.sensor] = True
        return {kind: [self.ids[i] for i in np.flatnonzero(each)] for kind, each in has.items()}

    def _examine(self, window: Floats, seconds: NDArray[np.int64]) -> _Findings:
        beyond, stuck = self.plausible.outside(window), self._stuck(window, seconds)
        if not self.expected:
            return _Findings(beyond, stuck, [], False)
        live = np.where(stuck, np.nan, window) if stuck.any() else window
        diagnosis = Diagnosis(live, seconds, self.expected)
        faults = diagnosis.faults()
        faults = [f for f in faults if f.kind != "level" or not beyond[:, f.sensor].any()]
        return _Findings(beyond, stuck, faults, diagnosis.is_unfinished() and not beyond.any())

    def names(self, chosen: NDArray[np.bool_] | np.bool_) -> str:
        return some([self.ids[index] for index in np.flatnonzero(chosen)])

    def _warn_of_patterns(
        self, window: Floats, beyond: NDArray[np.bool_], stuck: NDArray[np.bool_], since: str
    ) -> None:
        steps = np.diff(window, axis=0)
        rising = ((steps > 0).sum(0) >= FEWEST_FLAT) & ~(steps < 0).any(0)
        rising &= window[-1] > self.plausible.highest
        if rising.any():
            warn(
                f"the sensors {self.names(rising)} only rose {since}, as running totals do, and "
                "were used as given; if so, give each step's own count"
            )
        if (beyond := beyond & ~rising).any():
            row, column = np.argwhere(beyond)[0]
            advice = "check their units, and leave out what is no reading"
            if window[row, column] < 0 and not self.model.training.bounds_given:
                advice += ". If they can be negative, fit with --bounds none,none"
            warn(
                f"used readings far outside the survey's range from the sensors "
                f"{self.names(beyond.any(0))}, such as {window[row, column]:g}; {advice}"
            )
        if stuck.any():
            warn(
                f"the sensors {self.names(stuck)} seem stuck, with one value {since}, which was "
                "used as given; if so, give them empty readings"
            )

    def _stuck(self, window: Floats, seconds: NDArray[np.int64]) -> NDArray[np.bool_]:
        """A quiet road reads 0 for hours, and a gauge may rest at its limit. So one value all
        through counts only if the survey hardly had that, or if the profile is far from it."""
        value = np.fmax.reduce(window)
        flat: NDArray[np.bool_] = value == np.fmin.reduce(window)
        if not flat.any():
            return flat
        flat &= (~np.isnan(window)).sum(0) >= FEWEST_FLAT
        odd = np.where(value == 0, self.never_zero, self.rarely_flat)
        if self.expected:
            missed = np.nanmean(np.abs(self.expected.usual(seconds, flat) - window[:, flat]), 0)
            errors = self.model.arrays["scale"][self.model.arrays["sensors"][flat]]
            odd[flat] |= missed > _OFF_COURSE * errors
        return np.asarray(flat & odd)

    def _describe(self, faults: list[Fault], since: str) -> str:
        if faults[0].kind == "clock":
            return (
                f"the readings fit another time far better, as if the feed's clock "
                f"{faults[0].symptom(self.ids)} {since}. They were used as given; check the clock "
                "and --timezone"
            )
        once = [f for f in faults if f.kind != "crossed" or f.sensor < f.detail]
        parts = [f"{self.ids[fault.sensor]!r} {fault.symptom(self.ids)}" for fault in once[:_NAMED]]
        more = f", and {len(once) - _NAMED} more are unwell," * (len(once) > _NAMED)
        text = f"it seems that {', and '.join(parts)}{more} {since}. They were used as given"
        if crossed := [fault for fault in faults if fault.kind == "crossed"][:2]:
            swaps = (f"{self.ids[f.sensor]}={self.ids[int(f.detail)]}" for f in crossed)
            text += f"; to swap them back, give {rename_flags(swaps)}"
        return text


def _since(times: pd.DatetimeIndex) -> str:
    return f"since {times[0]:%Y-%m-%d %H:%M} or before"
