"""Models of one-way delay. A period is one second.

    lan    1 to 5 ms at random, which is the network's own `delay`
    geo    2 ms, plus the great circle at 133,333 km/s: 152 ms to the antipode
    tail   geo, plus a Pareto wait: 6 ms at the median, 0.2 s for one message in a hundred,
           1 s for one in a thousand, and 3 s at most

A space that is not geo is scaled so that its diagonal is half the way round the globe.
Any other function of sender and recipient can be assigned to `Network.latency`.
"""

import math
from collections.abc import Callable

from quadpeer.geometry.spaces import GeoSpace
from quadpeer.geometry.sphere import EARTH_RADIUS
from quadpeer.sim.network import Host, Latency, Network

_FLOOR = 0.002
_METRES_PER_SECOND = 133_333_000
_TAIL_SCALE, _TAIL_SHAPE, _TAIL_MAX = 0.01, 1.5, 3.0


def geo(network: Network) -> Latency:
    space, pace = network.space, 1 / _METRES_PER_SECOND
    if not isinstance(space, GeoSpace):
        pace *= math.pi * EARTH_RADIUS / space.distance(space.low, space.high)

    def delay(sender: Host, recipient: Host) -> float:
        return _FLOOR + pace * space.distance(sender.ref.position, recipient.ref.position)

    return delay


def tail(network: Network) -> Latency:
    travel, pareto = geo(network), network.rng.paretovariate

    def delay(sender: Host, recipient: Host) -> float:
        return travel(sender, recipient) + min(_TAIL_SCALE * (pareto(_TAIL_SHAPE) - 1), _TAIL_MAX)

    return delay


LATENCIES: dict[str, Callable[[Network], Latency | None]] = {
    "lan": lambda network: None,
    "geo": geo,
    "tail": tail,
}
