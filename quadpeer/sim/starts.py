"""Initial states. Each start makes the given peers one weakly connected graph."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import TypeAlias

from quadpeer.errors import InvalidInput
from quadpeer.protocol.base.messages import Linearize, QLinearize, Step
from quadpeer.protocol.base.table import LEFT, RIGHT, SIDES
from quadpeer.protocol.core import FastCore
from quadpeer.sim.checkers import Legitimacy
from quadpeer.sim.corruption import corrupt_added_state
from quadpeer.sim.network import Host, Network
from quadpeer.sim.start_file import StartFile, normal_name
from quadpeer.text.files import quoted

Start: TypeAlias = Callable[[Network, list[Host]], None]
Link: TypeAlias = Callable[[Network, Host, Host], None]


def star(network: Network, hosts: list[Host]) -> None:
    for host in hosts[1:]:
        _join_within_a_period(network, host, hosts[0])


def random_tree(network: Network, hosts: list[Host]) -> None:
    hosts = network.rng.sample(hosts, len(hosts))
    for index, host in enumerate(hosts[1:], 1):
        _join_within_a_period(network, host, hosts[network.rng.randrange(index)])


def line(network: Network, hosts: list[Host]) -> None:
    hosts = network.rng.sample(hosts, len(hosts))
    for seed, host in pairwise(hosts):
        _join_within_a_period(network, host, seed)


def merge(network: Network, hosts: list[Host]) -> None:
    """Two settled overlays whose peers are interleaved, and then one introduction."""
    hosts = network.rng.sample(hosts, len(hosts))
    halves = [half for half in (hosts[::2], hosts[1::2]) if half]
    for half in halves:
        star(network, half)
    for half in halves:
        network.run_until(Legitimacy(network.space, half), limit=10 * len(half) + 100)
    network.run(1)
    network.place_in_channel(halves[0][0], Linearize(halves[-1][0].ref), 0.0)


def settled(network: Network, hosts: list[Host]) -> None:
    """A legitimate state with random quad edges, written straight into the tables."""
    division = Legitimacy(network.space, hosts).division
    ordered = [hosts[index] for index in division.order]
    for index, host in enumerate(hosts):
        table, rank = host.core.table, division.rank[index]
        for side, step in zip(SIDES, (-1, 1), strict=True):
            if 0 <= rank + step < len(hosts):
                table.neighbours[side] = ordered[rank + step].ref
                beyond = ordered[rank + 2 * step].ref if 0 <= rank + 2 * step < len(hosts) else None
                with network.driving(host) as core:
                    core.links.placement.on_heartbeat(side, 0, 0, beyond)
        for level, area in enumerate(division.areas(index)):
            if area.stop > area.start:
                edge = ordered[network.rng.randrange(area.start, area.stop)]
                table.quad[level] = edge.ref
                if isinstance(edge.core, FastCore):
                    edge.core.links.reverse_edges.register(host.ref)


def corrupt(network: Network, hosts: list[Host]) -> None:
    """A tree of every kind of link, and wrong values in every variable on top of it."""
    rng = network.rng
    _span(network, hosts, lambda *link: rng.choice(_LINKS)(*link))
    for host in hosts:
        for link in rng.choices(_LINKS, k=3):
            link(network, host, rng.choice(hosts))
        if isinstance(host.core, FastCore):
            corrupt_added_state(network, host, hosts)


def swapped(network: Network, hosts: list[Host]) -> None:
    """The legitimate state, but with left and right exchanged and no quad edges."""
    settled(network, hosts)
    for host in hosts:
        host.core.table.neighbours.reverse()
        host.core.table.quad.clear()


def crowded(network: Network, hosts: list[Host]) -> None:
    """The legitimate state, but with several quad edges into one area."""
    settled(network, hosts)
    for host in hosts:
        for other in network.rng.choices(hosts, k=4):
            _by_quad_edge(network, host, other)


def _from_file(file: StartFile, network: Network, hosts: list[Host]) -> None:
    named = {normal_name(host.ref.name): host for host in hosts}
    for source, target, role, _ in file.edges:
        host, other = named[source], named[target]
        if role == "message":
            network.place_in_channel(host, Linearize(other.ref), network.rng.random())
        elif role != "quad":
            host.core.table.neighbours[LEFT if role == "left" else RIGHT] = other.ref
        elif other.ref not in host.core.table.quad.values():
            _by_quad_edge(network, host, other)


def _join_within_a_period(network: Network, host: Host, seed: Host) -> None:
    network.later(network.rng.random(), host, lambda host: network.join(host, [seed]))


def _span(network: Network, hosts: list[Host], link: Link) -> None:
    rng = network.rng
    hosts = rng.sample(hosts, len(hosts))
    for index, host in enumerate(hosts[1:], 1):
        link(network, *rng.sample([host, hosts[rng.randrange(index)]], 2))


def _by_list_edge(network: Network, host: Host, other: Host) -> None:
    neighbours, side = host.core.table.neighbours, network.rng.choice(SIDES)
    if neighbours[side] is None:
        neighbours[side] = other.ref
    else:
        _by_message(network, host, other)


def _by_quad_edge(network: Network, host: Host, other: Host) -> None:
    table = host.core.table
    level = table.level(other.ref.key)
    while level in table.quad:
        level += 1
    table.quad[level] = other.ref


def _by_message(network: Network, host: Host, other: Host) -> None:
    rng = network.rng
    step = rng.choice([step for step in Step if step is not Step.HINT])
    false_request = QLinearize(step, other.ref, 1 << rng.randrange(8), careful=True)
    message = Linearize(other.ref) if rng.random() < 0.5 else false_request
    network.place_in_channel(host, message, rng.random())


_LINKS: list[Link] = [_by_list_edge, _by_quad_edge, _by_message]


STARTS: dict[str, Start] = {
    "star": star,
    "random": random_tree,
    "line": line,
    "merge": merge,
    "corrupt": corrupt,
    "swapped": swapped,
    "crowded": crowded,
    "quad-edges": partial(_span, link=_by_quad_edge),
    "messages": partial(_span, link=_by_message),
}


def read_start(kind_or_file: str) -> str | StartFile:
    """A kind as it is, or the content of a file. A kind wins over a file of the same name."""
    if kind_or_file in STARTS:
        return kind_or_file
    if kind_or_file.replace("-", "").isalnum() and not os.path.exists(kind_or_file):
        raise InvalidInput(
            f"the start {quoted(kind_or_file)} is neither a file nor one of {', '.join(STARTS)}"
        )
    return StartFile.read(kind_or_file)


def start_named(kind_or_file: str | StartFile, names: Sequence[str]) -> Start:
    """The start of that kind or in that file, for the peers with these names."""
    start = read_start(kind_or_file) if isinstance(kind_or_file, str) else kind_or_file
    if isinstance(start, str):
        return STARTS[start]
    start.check(names)
    return partial(_from_file, start)
