"""What the simulated tests share. A query returns a list, which gets its result when it ends."""

import math

from quadpeer.geometry.division import Site
from quadpeer.geometry.regions import Ball, Box
from quadpeer.protocol.base.events import PayloadReceived
from quadpeer.query.filters import Filter
from quadpeer.query.question import Question
from quadpeer.sim.placement import random_position


def in_order(network):
    return sorted(network.hosts.values(), key=lambda host: host.ref.key)


def state_of(host):
    return host.core.context.state


def names(answer):
    return [match.name for match in answer.matches]


def new_host(network, name):
    return network.add(Site(name, random_position(network.space, network.rng)))


def cut_off(network, hosts):
    addresses = {host.ref.address for host in hosts}
    network.is_cut = lambda a, b: (a in addresses) != (b in addresses)


def deliveries_in(network):
    received = []
    network.on_event = lambda host, e: (
        isinstance(e, PayloadReceived) and received.append((host, e.payload))
    )
    return received


def ask(network, origin, timeout=5.0):
    """Every peer."""
    space, result = network.space, []
    with network.driving(origin) as core:
        core.walks.start(Question(Box(space, space.low, space.high)), timeout, result.append)
    return result


def send(network, origin, point, *, payload=b"job", radius=None, tags=None, timeout=5.0):
    region, result = Ball(network.space, point, radius or math.inf), []
    k, payload_id = None if radius else 1, network.rng.getrandbits(64)
    with network.driving(origin) as core:
        core.sending.start(
            Question(region, k, Filter(tags)), payload_id, payload, timeout, result.append
        )
    return result
