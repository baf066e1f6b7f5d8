"""The faults in a live feed's window. This needs only NumPy, as a server may have no more."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from vipfast.backends.base import Backend
from vipfast.baked import sensor_limits as rule
from vipfast.baked.model import BakedModel, Floats
from vipfast.data.moments import USUAL_CODES
from vipfast.health.diagnosis import Diagnosis
from vipfast.health.expected import OWN_RISE, Expected, Seconds, median
from vipfast.health.faults import Fault, Indices, leave_out
from vipfast.health.impossible import faults_at
from vipfast.health.patterns import accumulated

# The server's label for each kind of fault that it shows.
_LABELS = {
    "dead": "stuck",
    **dict.fromkeys(("impossible", "running total", "accumulated"), "implausible"),
}
_LABELS |= {"unit": "level", "level": "level", "crossed": "crossed", "clock": "clock"}
_CLEARLY = 2.0  # times the usual, from when on readings are in the other unit
_ODD_WIDTHS = 3.0  # of the survey's range, above it
_PEERS = 3  # sensors
_TOTAL_PEAKS = 3.0  # times the survey's highest reading


class WindowHealth:
    """An ONNX file is slow to show its profile, and so has only the checks that seldom need it."""

    def __init__(self, model: BakedModel, backend: Backend) -> None:
        self.model, self.backend, survey = model, backend, model.training.survey
        self.expected = Expected.of(model, model.arrays["sensors"]) if model.has_weights else None
        limits = model.as_run().arrays["sensor_limits"]
        self.lowest, self.highest, self.code, self.dead, self.stuck, self.full = limits.T.copy()
        if self.expected and not model.config.seasonal:
            self.dead = np.fmin(self.dead, rule.sensor_limits(model, sees_profile=True)[:, 3])
        seen = np.array([survey.least, survey.most] if survey else [[np.nan]] * 2, np.float32)
        self.least, self.most = np.broadcast_to(seen, (2, len(limits)))

    def usual(self, seconds: Seconds) -> Floats:
        """Return the (*seconds.shape, m) profile. An ONNX file shows it when it has no readings,
        but for the sensors outside a subset, which get NaN."""
        if self.expected:
            return self.expected.usual(seconds)
        config, (distinct, places) = self.model.config, np.unique(seconds, return_inverse=True)
        nothing = np.full((len(distinct), config.history, config.sensors), np.nan, np.float32)
        usual = np.full((len(distinct), config.places), np.nan, np.float32)
        usual[:, : config.locations] = self.backend.run(nothing, distinct - config.step_seconds)[
            :, 0
        ]
        return usual[:, self.model.arrays["sensors"]][places]

    def impossible(self, values: Floats) -> NDArray[np.bool_]:
        """Return which of (..., m) readings lie past their sensor's limits."""
        return np.asarray((values < self.lowest) | (values > self.highest) | (values == self.code))

    def faults(self, window: Floats, seconds: Seconds) -> list[Fault]:
        """Judge a (history, m) window, NaN where missing. This finds all that `run` drops."""
        if not self.model.checks_health:
            return []
        window, faults = window.copy(), []
        for check in (self._beyond_the_survey, self._flat, self._diagnosed):
            found = check(window, seconds)
            leave_out(window, found)
            faults += found
        return faults

    def unwell(self, window: Floats, seconds: Seconds) -> dict[str, list[str]]:
        """Return the ids of the sensors that have each of the server's labels."""
        has: dict[str, set[int]] = {label: set() for label in _LABELS.values()}
        for fault in self.faults(window, seconds):
            has.get(_LABELS.get(fault.kind, ""), set()).add(fault.column)
        has["silent"], ids = set(np.flatnonzero(np.isnan(window).all(0))), self.model.sensor_ids
        return {label: [ids[i] for i in sorted(columns)] for label, columns in has.items()}

    def _beyond_the_survey(self, window: Floats, seconds: Seconds) -> list[Fault]:
        top, bottom, rows = np.fmax.reduce(window), np.fmin.reduce(window), len(window)
        is_high = top > np.fmin(self.most, self.highest)
        if not (is_high | (bottom < np.fmax(self.least, self.lowest))).any():
            return []
        impossible, width = self.impossible(window), self.most - self.least
        is_far = (window > self.most + width) | (window < self.least - 4 * width)
        impossible[is_far] |= np.isin(window[is_far], USUAL_CODES)
        steps = np.diff(window, axis=0)
        is_total = ((steps > 0).sum(0) >= rule.FLAT_ROWS) & ~(steps < 0).any(0)
        is_count = self.lowest >= 0
        is_total &= (top > self.highest) | (is_count & (bottom > _TOTAL_PEAKS * self.most))
        faults = [Fault(int(i), "running total", 0, rows) for i in np.flatnonzero(is_total)]
        others = np.where(is_total | np.isin(window, USUAL_CODES), np.nan, window)
        if self.expected and self.expected.scale.by_ratio:
            usual, step = self.expected.usual(seconds), self.model.config.step_seconds
            factors = others / self.expected.scale.unit(usual)
            faults += self._other_unit(others, factors, self.expected.largest_rise)
            leave_out(others, faults)
            faults += accumulated(np.where(impossible, np.nan, others), usual, self.most, step)
        else:
            columns = np.flatnonzero((others > self.highest).sum(0) > 2).tolist()
            faults += [Fault(column, "unit", 0, rows) for column in columns]
        for fault in faults:
            impossible[fault.cells] = False
        faults += faults_at(impossible, window)
        # Degrees Fahrenheit lie so far out, and so may a heat wave.
        is_odd = 2 * (others > self.most + _ODD_WIDTHS * width).sum(0) > rows
        odd = np.setdiff1d(np.flatnonzero(is_odd), [fault.column for fault in faults]).tolist()
        return faults + [Fault(column, "unit", 0, rows).doubted() for column in odd]

    def _other_unit(self, window: Floats, factors: Floats, largest: float) -> list[Fault]:
        """Find the rows since a sensor, or most of them, began to read impossibly much."""
        is_read, is_sure = ~np.isnan(window), (factors > largest) & (window > self.most)
        is_changed = (is_sure & ((window > self.highest) | (factors > OWN_RISE))).sum(0) > 1
        if (2 * is_sure.sum(1) > is_read.sum(1)).sum() > 1:
            is_changed = is_read.any(0)
        votes = np.where(factors > _CLEARLY, 1, -1 * (window > 0))[:, is_changed].sum(1)
        start = int(np.cumsum(votes[::-1])[::-1].argmax())
        columns = np.flatnonzero(is_changed & is_read[start:].any(0)).tolist()
        return [
            Fault(i, "unit", start, len(window), float(median(factors[start:, i]))) for i in columns
        ]

    def _flat(self, window: Floats, seconds: Seconds) -> list[Fault]:
        """The rule of `Reference.with_failed`."""
        latest, recent = window[-rule.FLAT_ROWS :], np.s_[-rule.EVIDENCE_ROWS :]
        value = np.fmax.reduce(latest)
        is_flat = (value == np.fmin.reduce(latest)) & (value != self.full)
        if len(window) < rule.FLAT_ROWS or not is_flat.any():
            return []
        same, is_zero = window == value, value == 0
        fewest = np.where(is_zero, rule.FLAT_ROWS, min(rule.STUCK_READINGS, len(window)))
        if not (is_flat := is_flat & (same[recent].sum(0) >= fewest)).any():
            return []
        evidence = (np.abs(value - self.usual(seconds[recent])) * same[recent]).sum(0)
        is_far = evidence > np.where(is_zero, self.dead, self.stuck)
        if self.expected and not self.model.config.seasonal:  # a backend goes by the offset
            offset = self.model.arrays["offset"][self.model.arrays["sensors"]]
            by_offset = np.abs(value - offset) * same[recent].sum(0)
            is_far |= by_offset > np.where(
                is_zero, self.model.arrays["sensor_limits"][:, 3], self.stuck
            )
        votes = np.where(is_zero, 1, -rule.ALIVE_VOTES * ~np.isnan(value))
        is_closed = votes[:: rule.witness_stride(len(votes))].sum() >= rule.CLOSED_VOTES
        is_alone = bool((votes != 0).sum() == 1)
        faults = []
        for column in np.flatnonzero(is_flat & is_far):
            rows: Indices = np.flatnonzero(same[:, column])
            fault = Fault.at(column, "dead", rows, value[column])
            if is_zero[column] and is_closed:
                fault = replace(fault, kind="closure", is_kept=True)
            faults.append(
                replace(fault, is_doubtful=bool(is_zero[column] and (is_closed or is_alone)))
            )
        return faults

    def _diagnosed(self, window: Floats, seconds: Seconds) -> list[Fault]:
        """A few rows cannot tell another level or another clock from a real change."""
        if not self.expected:
            return []
        diagnosis = Diagnosis(window, seconds, self.expected)
        return [
            fault if fault.kind == "crossed" or fault.detail > OWN_RISE else fault.doubted()
            for fault in diagnosis.faults()
            if fault.kind == "clock" or not self._has_company(fault.column, diagnosis)
        ] or diagnosis.unfinished()

    def _has_company(self, sensor: int, diagnosis: Diagnosis) -> bool:
        """Whether a sensor that this one follows has gone half as far the same way."""
        links, place = (
            self.model.arrays.get("statistics_links"),
            self.model.arrays["sensors"][sensor],
        )
        if links is None or place >= len(links) or links.shape[1] <= _PEERS:
            return False
        apart = diagnosis.apart(links[place, : _PEERS + 1])  # its own comes first
        return bool((apart[1:] * apart[0] > apart[0] ** 2 / 2).any())
