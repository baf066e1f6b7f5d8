"""The server's Prometheus metrics. No label comes from a request, so their number is fixed."""

import numpy as np
from numpy.typing import NDArray
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from vipfast.baked.model import BakedModel, Floats
from vipfast.data.wild import WILD_GAP

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_WINDOWS = (1, 2, 4, 8, 16, 32, 64)
_SENSORS_AT_ONCE = 1024


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"vipfast_{name}", meaning, labels, registry=registry)

        self.requests = counter("requests", "Answers given", "route", "status")
        self.readings = counter("readings", "Readings in the windows that were forecast")
        self.missing = counter("missing_readings", "Those that were NaN or a missing code")
        self.implausible = counter("implausible_readings", "Those far outside their usual range")
        self.reloads = counter("reloads", "Changes of the model file", "outcome")
        for outcome in ("loaded", "refused"):
            self.reloads.labels(outcome)
        self.seconds = Histogram(
            "vipfast_request_seconds",
            "Time to answer",
            ["route"],
            buckets=_SECONDS,
            registry=registry,
        )
        self.batches = Histogram(
            "vipfast_batch_windows",
            "Windows that ran together",
            buckets=_WINDOWS,
            registry=registry,
        )
        self.queued = Gauge("vipfast_queued_requests", "Forecasts in flight", registry=registry)
        self.loaded_at = Gauge(
            "vipfast_model_loaded_timestamp_seconds", "When the model was loaded", registry=registry
        )


class ReadingCheck:
    """A reading is implausible if it lies WILD_GAP usual errors beyond all of its sensor's weekly
    profile, or is negative where the survey never was. An export has no profile to compare with."""

    def __init__(self, model: BakedModel) -> None:
        config = self.config = model.config
        self.lowest, self.highest = (
            np.full(config.sensors, x, np.float32) for x in (-np.inf, np.inf)
        )
        if model.has_weights:
            week = np.arange(7 * config.slots_per_day)
            for start in range(0, config.sensors, _SENSORS_AT_ONCE):
                part = slice(start, start + _SENSORS_AT_ONCE)
                sensors = model.arrays["sensors"][part]
                usual, reach = (
                    model.profile(week, sensors),
                    WILD_GAP * model.arrays["scale"][sensors],
                )
                self.lowest[part], self.highest[part] = usual.min(0) - reach, usual.max(0) + reach
        if config.never_negative or model.training.get("never_negative"):
            self.lowest = self.lowest.clip(min=0)

    def sort_out(self, values: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which readings are missing, and which implausible."""
        missing = self.config.missing(values)
        return missing, ((values < self.lowest) | (values > self.highest)) & ~missing

    def count(self, values: Floats, metrics: Metrics) -> None:
        missing, implausible = self.sort_out(values)
        metrics.readings.inc(values.size)
        metrics.missing.inc(int(np.count_nonzero(missing)))
        metrics.implausible.inc(int(np.count_nonzero(implausible)))
