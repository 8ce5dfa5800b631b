"""A peer's status in Prometheus's text format. No label holds a user's text."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from quadpeer.api.counters import COUNTERS
from quadpeer.api.results import Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_STATES = ("joining", "ready", "isolated", "leaving")


class _StatusCollector(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        state = GaugeMetricFamily("quadpeer_state", "1 for the peer's state", labels=["state"])
        for name in _STATES:
            state.add_metric([name], name == status.state)
        yield state
        neighbours = (status.left is not None) + (status.right is not None)
        yield GaugeMetricFamily("quadpeer_list_neighbours", "List neighbours held", neighbours)
        yield GaugeMetricFamily("quadpeer_quad_edges", "Quad edges held", len(status.quad))
        for name, meaning in COUNTERS.items():
            yield CounterMetricFamily(f"quadpeer_{name}", meaning, status.counters.get(name, 0))


def render(status: Status) -> bytes:
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
