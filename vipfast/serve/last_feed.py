"""A window that was forecast, for the metrics and the access log.

It is examined only when one of them asks, so a request pays nothing for it.
"""

import time
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from vipfast.baked.calendar import parse_zone
from vipfast.baked.model import Floats
from vipfast.health.window import WindowHealth

NAMED_SENSORS = 20  # for each fault, in the metrics and in the log


@dataclass(frozen=True)
class LastFeed:
    health: WindowHealth
    values: Floats  # (history, m)
    last: int  # the wall-clock seconds of its last row
    instant: float | None = None  # of that row, if its time came with an offset

    @property
    def age(self) -> float:
        """In seconds. A model without a zone is taken to live by the server's clock."""
        if self.instant is not None:
            return time.time() - self.instant
        zone, wall = self.health.model.reading.timezone, timedelta(seconds=self.last)
        local = (datetime(1970, 1, 1) + wall).replace(tzinfo=parse_zone(zone) if zone else None)
        return time.time() - local.timestamp()

    @cached_property
    def unwell(self) -> dict[str, list[str]]:
        """The sensors that have each fault."""
        config = self.health.model.config
        seconds = self.last + config.step_seconds * np.arange(1 - config.history, 1)
        window = np.where(config.missing(self.values), np.nan, self.values)
        with np.errstate(all="ignore"):  # a reading may be as large as float32 allows
            return self.health.unwell(window, seconds)
