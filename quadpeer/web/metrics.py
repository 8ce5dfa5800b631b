"""A peer's status in Prometheus's text format.

The only label that a user chooses is a service's name, which is a DNS label.
"""

from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from quadpeer.api.results import COUNTERS, Status
from quadpeer.wire.layouts import KINDS

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_STATES = ("joining", "ready", "isolated", "leaving")
_INSTANCE_STATES = ("healthy", "unhealthy", "draining")
# A message in an Envelope or a Relay is counted under its own kind.
_KINDS = sorted({kind.__name__ for kind in KINDS} - {"Envelope", "Relay"})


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
        for name, meaning, value in (
            ("peers_lost", "Peers that it has evicted, and not seen since", status.peers_lost),
            ("seeds", "Seeds that it was given", status.seeds),
            ("seeds_answering", "Seeds that answered when last asked", status.seeds_answering),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"quadpeer_{name}", meaning, value)
        if status.peer.services or status.unhealthy:
            health = GaugeMetricFamily(
                "quadpeer_service_healthy", "1 if the service is healthy", labels=["service"]
            )
            for name in sorted([*status.peer.services, *status.unhealthy]):
                health.add_metric([name], name not in status.unhealthy)
            yield health
        if status.instances:
            instances = GaugeMetricFamily(
                "quadpeer_instances", "Instances that it offers", labels=["service", "state"]
            )
            counts = Counter((each.service, each.state) for each in status.instances)
            for name in sorted({name for name, _ in counts}):
                for each in _INSTANCE_STATES:
                    instances.add_metric([name, each], counts[name, each])
            yield instances
        sent = CounterMetricFamily("quadpeer_messages_sent", "Messages sent", labels=["kind"])
        for kind in _KINDS:
            sent.add_metric([kind], status.messages_sent.get(kind, 0))
        yield sent
        for name, meaning in COUNTERS.items():
            yield CounterMetricFamily(f"quadpeer_{name}", meaning, status.counters.get(name, 0))


def render(status: Status) -> bytes:
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
