"""Megabytes a day, as a metered link would count them: simulated messages, encoded and sealed."""

import math
from collections import Counter
from functools import partial
from random import Random
from statistics import mean

from quadpeer.cli.shell.output import print_table
from quadpeer.geometry.division import Site
from quadpeer.geometry.regions import Ball
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base.messages import Message
from quadpeer.protocol.base.refs import Address
from quadpeer.query.question import Question
from quadpeer.sim import starts
from quadpeer.sim.network import Host, Network
from quadpeer.wire.datagrams import Codec
from quadpeer.wire.seal import DatagramSeal
from scripts.measure.scaling import in_parallel

_VANS = 15
_DEPOT = 59.9, 10.7
_SPEED = 15.0  # metres a second
_CIRCLE = 5000.0  # the radius of a van's route
_METRES_PER_DEGREE = 111_195
_IP_AND_UDP_BYTES = 28
_WARM_UP, _PERIODS = 24, 240
_SECONDS_A_DAY = 86_400


class _MeteredNetwork(Network):
    def meter(self) -> None:
        self.bytes: Counter[Address] = Counter()
        self._codec, self._seal = Codec("default", self.space, 1), DatagramSeal([bytes(32)])

    def _carry(self, sender: Host, host: Host, message: Message, arrival: int) -> None:
        datagram = self._seal.seal(self._codec.encode(host.ref.incarnation, message))
        for end in (sender, host):
            self.bytes[end.ref.address] += len(datagram) + _IP_AND_UDP_BYTES
        super()._carry(sender, host, message, arrival)


def _megabytes(period: float, is_moving: bool, is_watched: bool) -> tuple[float, float]:
    """Of the mean van, and of the depot."""
    rng, space = Random(1), parse_space("geo", 2, 10 * _SPEED * period)
    network = _MeteredNetwork(space, seed=1)
    network.meter()

    def place(centre: tuple[float, float], angle: float) -> tuple[float, float]:
        north, east = _CIRCLE * math.sin(angle), _CIRCLE * math.cos(angle) * 2  # at 60° north
        return centre[0] + north / _METRES_PER_DEGREE, centre[1] + east / _METRES_PER_DEGREE

    def drive(centre: tuple[float, float], angle: float, _: Host, address: Address) -> None:
        network.move(network.hosts[address], place(centre, angle))
        step = partial(drive, centre, angle + _SPEED / _CIRCLE, address=address)
        network.later(1 / period, depot, step)

    depot, vans = network.add(Site("depot", _DEPOT)), []
    for number in range(_VANS):
        centre, angle = place(_DEPOT, rng.uniform(0, math.tau)), rng.uniform(0, math.tau)
        vans.append(van := network.add(Site(f"van{number}", place(centre, angle))))
        if is_moving:
            setting_out = partial(drive, centre, angle, address=van.ref.address)
            network.later(rng.uniform(1, _WARM_UP - 1), depot, setting_out)
    starts.settled(network, [depot, *vans])
    if is_watched:
        with network.driving(depot):
            question = Question(Ball(space, _DEPOT, 30e3))
            depot.fast.watches.start(lambda _: question, 0.0, lambda _: None)
    network.run(_WARM_UP)
    network.meter()
    network.run(_PERIODS)
    scale = _SECONDS_A_DAY / (_PERIODS * period) / 1e6
    of_a_van = mean(network.bytes[van.ref.address] for van in vans)
    return of_a_van * scale, network.bytes[depot.ref.address] * scale


def run() -> None:
    print(f"\nMegabytes a day, sent and received, for a depot and {_VANS} vans", flush=True)
    rows = []
    for is_moving, is_watched in (False, False), (False, True), (True, False), (True, True):
        fast, slow = in_parallel(_megabytes, [(p, is_moving, is_watched) for p in (1.0, 10.0)])
        case = ("driving" if is_moving else "parked") + ", watched" * is_watched
        rows.append([case, *(f"{x:,.0f}" for x in (fast[0], slow[0], fast[1], slow[1]))])
    print_table(rows, ["THE VANS", "A VAN, 1 S", "10 S", "THE DEPOT, 1 S", "10 S"])
