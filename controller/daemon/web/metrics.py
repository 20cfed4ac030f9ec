"""Render the table of metrics. Each scrape reads the daemon afresh, so no value can freeze."""

from collections.abc import Iterator, Mapping
from itertools import chain

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.core import Metric as Family
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from controller.daemon.tick import Daemon
from controller.daemon.web.status import METRICS
from controller.daemon.web.topics.metric import PREFIX, Metric


class Metrics(Collector):
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Family]:
        ticking = self._daemon.ticking
        for metric in chain(*METRICS.values()):
            if (ticking or not metric.live) and (family := self._family(metric)).samples:
                yield family

    def _family(self, metric: Metric) -> Family:
        found = metric.value(self._daemon)
        series = [
            ([str(part) for part in (key if isinstance(key, tuple) else [key])], value)
            for key, value in (found if isinstance(found, Mapping) else {(): found}).items()
            if value is not None
        ]
        name = PREFIX + metric.name
        if metric.kind == "histogram":
            histogram = HistogramMetricFamily(name, metric.help, labels=metric.labels)
            for labels, tally in series:
                buckets = [(floatToGoString(bound), count) for bound, count in tally.buckets]  # type: ignore[no-untyped-call]
                histogram.add_metric(labels, buckets, tally.sum_s)
            return histogram
        kind = CounterMetricFamily if metric.kind == "counter" else GaugeMetricFamily
        family = kind(name, metric.help, labels=metric.labels)
        for labels, value in series:
            family.add_metric(labels, float(value) * metric.scale)
        return family
