"""The server's Prometheus metrics. No label comes from a request, so their number is fixed."""

from functools import partial

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from vipfast.baked.model import Floats
from vipfast.statistics.plausible import PlausibleRange

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_WINDOWS = (1, 2, 4, 8, 16, 32, 64)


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
        histogram, gauge = partial(Histogram, registry=registry), partial(Gauge, registry=registry)
        self.seconds = histogram(
            "vipfast_request_seconds", "Time to answer", ["route"], buckets=_SECONDS
        )
        self.batches = histogram("vipfast_batch_windows", "Windows run together", buckets=_WINDOWS)
        self.queued = gauge("vipfast_queued_requests", "Forecasts in flight")
        self.loaded_at = gauge("vipfast_model_loaded_timestamp_seconds", "When it was loaded")

    def count_readings(self, values: Floats, plausible: PlausibleRange) -> None:
        missing, implausible = plausible.sort_out(values)
        self.readings.inc(values.size)
        self.missing.inc(int(np.count_nonzero(missing)))
        self.implausible.inc(int(np.count_nonzero(implausible)))
