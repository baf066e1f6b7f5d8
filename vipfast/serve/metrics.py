"""The server's Prometheus metrics. No label comes from a request, and their number is bounded."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from vipfast.baked.model import Floats
from vipfast.health.window import WindowHealth
from vipfast.host.installation import VERSION
from vipfast.serve.last_feed import NAMED_SENSORS, LastFeed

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
        self.implausible = counter("implausible_readings", "Those past their sensor's limits")
        self.reloads = counter("reloads", "Changes of the model file", "outcome")
        for outcome in ("loaded", "refused"):
            self.reloads.labels(outcome)
        self.lost_log_lines = counter("lost_log_lines", "Those that could not be written in time")
        self.dropped = counter("dropped_connections", "Connections that were cut off", "cause")
        histogram, gauge = partial(Histogram, registry=registry), partial(Gauge, registry=registry)
        self.seconds = histogram(
            "vipfast_request_seconds", "Time to answer", ["route"], buckets=_SECONDS
        )
        self.batches = histogram("vipfast_batch_windows", "Windows run together", buckets=_WINDOWS)
        self.queued = gauge("vipfast_queued_requests", "Forecasts in flight")
        self.loaded_at = gauge("vipfast_model_loaded_timestamp_seconds", "When it was loaded")
        self.written_at = gauge("vipfast_model_file_timestamp_seconds", "When its file was written")
        self.file_refused = gauge("vipfast_model_file_refused", "1 while the file is not served")
        self.connections = gauge("vipfast_open_connections", "Connections of clients")
        self.model = Info("vipfast_model", "The model that answers", registry=registry)
        self.feeds = _FeedMetrics()
        registry.register(self.feeds)

    def show_model(self, fingerprint: str, backend: str, written_at: float) -> None:
        self.model.info({"fingerprint": fingerprint, "backend": backend, "version": VERSION})
        self.loaded_at.set_to_current_time()
        self.written_at.set(written_at)
        self.file_refused.set(0)

    def count_readings(self, values: Floats, health: WindowHealth) -> None:
        missing = health.model.config.missing(values)
        implausible = health.impossible(values) & ~missing
        self.readings.inc(values.size)
        self.missing.inc(int(np.count_nonzero(missing)))
        self.implausible.inc(int(np.count_nonzero(implausible)))


class _FeedMetrics(Collector):
    last: LastFeed | None = None

    def collect(self) -> Iterator[GaugeMetricFamily]:
        if not (feed := self.last):
            return
        yield GaugeMetricFamily("vipfast_feed_age_seconds", "Of the last feed's last row", feed.age)
        counts = GaugeMetricFamily("vipfast_unwell_sensors", "In the last feed", labels=["fault"])
        named = GaugeMetricFamily(
            "vipfast_sensor_unwell", "The first few", labels=["fault", "sensor"]
        )
        for fault, sensors in feed.unwell.items():
            counts.add_metric([fault], len(sensors))
            for sensor in sensors[:NAMED_SENSORS]:
                named.add_metric([fault, sensor.encode(errors="replace").decode()], 1)
        yield from (counts, named)
