"""What the network's movement did to a short count, by the statistical model."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, Calendar
from vipfast.baked.model import Floats
from vipfast.baked.scale import Scale
from vipfast.baked.schema import STATISTICAL_LINKS
from vipfast.health.levels import witnesses
from vipfast.statistics.responses import fit_panel, fit_responses, weighed

_FURTHEST = 1.5  # departures: from a seventh of the usual to three and a half times it
_SMALL_DRIFT = 0.1  # the least that counts as the usual correction
_UNSURE = 4.0  # times the usual correction, at which a row counts half


class Drift:
    """The anchors stand in for the sensors. `readings` and `week` have a column for each."""

    def __init__(
        self,
        readings: Floats,
        seconds: NDArray[np.int64],
        calendar: Calendar,
        week: Floats,
        scale: Scale,
    ) -> None:
        step, usual = calendar.step_seconds, week[calendar.slots(seconds)]
        self.step, self.pulse, self.sureness = step, None, np.ones((len(readings), 1), np.float32)
        if not readings.size:
            return
        readings = witnesses(readings, seconds, calendar, week, scale)
        panel = fit_panel(scale, readings, usual, step)
        # A count is brought to the anchors' profile, which leans to the latest weeks, and not to
        # their mean over a survey of several seasons.
        self.pulse = replace(panel, bias=0 * panel.bias).pulse(readings, usual, step)
        # The further a row must be corrected, as on a holiday, the less sure the result is.
        sizes = np.abs(self.pulse.network.sum(1, keepdims=True))
        self.sureness = 1 / (1 + np.square(sizes / (_UNSURE * max(np.median(sizes), _SMALL_DRIFT))))

    def corrected(self, readings: Floats, usual: Floats, scale: Scale) -> Floats:
        """Both are (rows, locations): short counts, and what is usual going by them alone."""
        if self.pulse is None or not readings.size:
            return readings
        present = (~np.isnan(readings)).astype(np.float32)
        days = present.sum(0) * self.step / DAY
        responses = fit_responses(
            self.pulse,
            lambda block: weighed(scale.at(block), readings[:, block], usual[:, block]),
            days,
            np.full(len(days), -1),
            STATISTICAL_LINKS,
        )
        departures = responses.departures(self.pulse.network, self.pulse.own)
        # A count shows how its days follow the network's, but not how its whole week does.
        whole_count = self.pulse.network[:, 1] @ present / present.sum(0).clip(min=1)
        departures += (1 - responses.follows[:, 1]) * whole_count
        if scale.by_ratio:
            departures = departures.clip(-_FURTHEST, _FURTHEST)
        return np.asarray(scale.usual(departures, readings), np.float32)
