"""Look-ups in the simulator, at the size of a fleet: their cost, their balance and their delay."""

import gc
import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from random import Random
from statistics import mean
from typing import NamedTuple

from quadpeer import limits
from quadpeer.geometry.division import Site
from quadpeer.geometry.regions import Ball
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base import timing
from quadpeer.protocol.choosing.choosing import Choice
from quadpeer.protocol.choosing.resolving import Breadth, Lookup, Resolution
from quadpeer.protocol.queries.collector import Match
from quadpeer.query.filters import Filter
from quadpeer.query.question import Question
from quadpeer.query.services import Offer
from quadpeer.sim.network import PERIOD, Host, Network
from quadpeer.sim.searches import TIMEOUT
from scripts.measure.common import percentile, verdict
from scripts.measure.services import is_for_queries
from tests.trials.checks import brute_force
from tests.trials.scenarios import settled_overlay

_SEED = 1
_SERVICES = [f"s{number}" for number in range(20)]
_ADDRESSES = [Lookup(service) for service in _SERVICES]
_INTERVAL = 0.2  # periods between one peer's queries for one name
_WARM_UP = timing.LOOKUP_ROUND
_MEASURED = 2 * timing.LOOKUP_ROUND
_MESSAGES_A_PERIOD = 100
_REQUESTS_AN_ASKER = 8
# The latitudes and longitudes of 20 cities, on every inhabited continent.
_LATITUDES = 51, 50, 59, 40, 39, 42, 37, 46, 19, -23, -33, -26, 6, 25, 19, 1, 22, 36, 37, -34
_LONGITUDES = 0, 9, 18, -4, -77, -88, -122, -120, -99, -46
_LONGITUDES += -70, 28, 3, 55, 73, 104, 114, 140, 127, 151


class _Answer(NamedTuple):
    asker: Host
    lookup: Lookup
    resolution: Resolution
    periods: float


class _Askers:
    """Peers that ask for their names all the time, as their DNS servers would."""

    def __init__(self, network: Network, lookups: dict[Host, list[Lookup]]) -> None:
        self._network, self._lookups = network, lookups
        self._on_answer: Callable[[_Answer], None] = lambda _: None
        for host in lookups:
            network.later(network.rng.random(), host, self._ask)
        network.run(_WARM_UP)

    def measure(self, on_answer: Callable[[_Answer], None]) -> dict[Host, float]:
        """Returns the messages of every kind that each peer has sent a period."""
        network = self._network
        sent = dict.fromkeys(network.hosts.values(), 0)

        def count(sender: Host, _: object) -> None:
            sent[sender] += 1

        network.on_send, self._on_answer = count, on_answer
        network.run(_MEASURED)
        network.on_send, self._on_answer = None, lambda _: None
        return {host: messages / _MEASURED for host, messages in sent.items()}

    def _ask(self, host: Host) -> None:
        network = self._network
        for lookup in self._lookups[host]:
            if ready := host.fast.resolving.current(lookup, network.now):
                self._on_answer(_Answer(host, lookup, ready, 0))
            else:
                with network.driving(host):
                    done = partial(self._answer, host, lookup, network.now)
                    host.fast.resolving.start(network.space, lookup, done)
        network.later(_INTERVAL, host, self._ask)

    def _answer(self, host: Host, lookup: Lookup, began: float, resolution: Resolution) -> None:
        self._on_answer(_Answer(host, lookup, resolution, self._network.now - began))


def _at_one_position(peers: int) -> list[Site]:
    return [Site(f"p{number}", (0.3, 0.3)) for number in range(peers)]


def _overlay(sites: list[Site] | int) -> tuple[Network, list[Host]]:
    gc.collect()  # the last network is full of cycles
    network = settled_overlay(sites, _SEED)
    return network, list(network.hosts.values())


def _offer(network: Network, offers: dict[Host, dict[str, Offer]]) -> None:
    for host, services in offers.items():
        with network.driving(host) as core:
            core.context.offer(services)
    network.run(timing.SERVICE_SPREADING)


def _offer_each_on_a_third(network: Network, hosts: list[Host]) -> None:
    offers: dict[Host, dict[str, Offer]] = {host: {} for host in hosts}
    for service in _SERVICES:
        for host in network.rng.sample(hosts, len(hosts) // 3):
            offers[host][service] = Offer(80)
    _offer(network, offers)


def _fail_everywhere(network: Network) -> None:
    for host in network.hosts.values():
        with network.driving(host) as core:
            core.context.offer({}, list(core.context.own.services))
    network.run(timing.confirmation_life(PERIOD))


def _cost(askers: _Askers, layout: str, *, are_healthy: bool = True) -> float:
    """A peer that is cheap by failing must not pass, so the answers are checked too."""
    right: Counter[bool] = Counter()

    def check(answer: _Answer) -> None:
        right[answer.resolution.complete and bool(answer.resolution.groups) == are_healthy] += 1

    sent = askers.measure(check).values()
    what = f"{layout}: mean messages a peer a period (the busiest sends {max(sent):.0f})"
    verdict(what, round(mean(sent), 1), at_most=_MESSAGES_A_PERIOD)
    verdict(f"{layout}: of {right.total():,} answers, failed or wrong", right[False], at_most=0)
    return mean(sent)


def _everyone_asks(sites: list[Site] | int) -> tuple[Network, _Askers]:
    network, hosts = _overlay(sites)
    _offer_each_on_a_third(network, hosts)
    return network, _Askers(network, dict.fromkeys(hosts, _ADDRESSES))


def _costs() -> None:
    print(f"\nEvery peer resolves {len(_SERVICES)} names, and each name is on a third of the peers")
    costs = {}
    for peers in 30, 300:
        network, askers = _everyone_asks(_at_one_position(peers))
        costs["at one position", peers] = _cost(askers, f"{peers} at one position")
        _fail_everywhere(network)
        costs["all unhealthy", peers] = _cost(askers, f"{peers} all unhealthy", are_healthy=False)
    for peers in 30, 300, 1000:
        costs["spread out", peers] = _cost(_everyone_asks(peers)[1], f"{peers:,} spread out")
    for layout in "at one position", "all unhealthy", "spread out":
        growth = round(costs[layout, 300] / costs[layout, 30], 2)
        verdict(f"{layout}: messages at 300 peers over those at 30", growth, at_most=2)


def _singleton() -> None:
    network, (instance, *others) = _overlay(300)
    print(f"\nA name has one instance, and the {len(others)} other peers all resolve it")
    _offer(network, {instance: {"web": Offer(80)}})
    found: Counter[bool] = Counter()
    askers = _Askers(network, {host: [Lookup("web")] for host in others})
    sent = askers.measure(lambda answer: found.update([bool(answer.resolution.groups)]))
    load = sent.pop(instance)
    print(f"  it sends {load:.0f} messages a period, or {load / len(others):.1f} for each asker")
    print(f"  another peer sends {mean(sent.values()):.1f}, and at most {max(sent.values()):.0f}")
    verdict(f"of {found.total():,} answers, without the instance", found[False], at_most=0)


def _choose(network: Network, askers: Sequence[Host], spread: float = 0.0) -> list[list[Match]]:
    """Each asker makes the choice for one request. Returns the instances that each draws from."""
    choices: list[Choice] = []
    for asker in askers:
        ball, wanted = Ball(network.space, asker.ref.position), Filter(service="web", handler=True)
        with network.driving(asker):
            question = Question(ball, 1, wanted, spread=spread)
            asker.fast.choosing.start(question, TIMEOUT, choices.append)
    network.run_until(lambda: len(choices) == len(askers), TIMEOUT + 1, step=0.01)
    assert len(choices) == len(askers) and all(each.complete and each.groups for each in choices)
    return [choice.groups[0] for choice in choices]


def _messages_to_choose(network: Network, asker: Host, spread: float = 0.0) -> int:
    sent: list[bool] = []
    network.on_send = lambda _, message: sent.append(is_for_queries(message))
    _choose(network, [asker], spread)
    network.run(0.02)  # replies that the choice did not wait for count too
    network.on_send = None
    return sum(sent)


def _lone_requests() -> None:
    print("\nA lone request among 300 instances at one position, from each of 50 peers in turn")
    network, hosts = _overlay(_at_one_position(300))
    _offer(network, {host: {"web": Offer(80, True)} for host in hosts})
    costs = [_messages_to_choose(network, asker) for asker in network.rng.sample(hosts, 50)]
    verdict(f"the most messages for a choice (mean {mean(costs):.0f})", max(costs), at_most=80)


def _judge_balance(what: str, groups: Iterable[list[Match]], weights: dict[str, int]) -> None:
    """An instance is drawn from its group by weight, so its expected share is added up."""
    load = dict.fromkeys(weights, 0.0)
    for group in groups:
        total = sum(weights[match.name] for match in group)
        for match in group:
            load[match.name] += weights[match.name] / total
    whole, heaviest = sum(load.values()), max(weights.values())
    due = {name: weight / sum(weights.values()) for name, weight in weights.items()}
    heavy = [name for name in weights if weights[name] == heaviest]
    got, wanted = sum(load[name] for name in heavy) / whole, sum(due[name] for name in heavy)
    error = round(100 * abs(got - wanted), 1)
    verdict(f"{what}: points off the heavy ones' {wanted:.0%}", error, at_most=5)
    ratios = sorted(load[name] / whole / due[name] for name in weights)
    extremes = f"each gets {ratios[0]:.2f} to {ratios[-1]:.2f} of its due"
    verdict(f"{what}: instances without traffic ({extremes})", ratios.count(0), at_most=0)


def _balance() -> None:
    print("\n100 askers, and 100 instances at their position with weights of 1 and 3")
    for who, peers in ("the instances", 100), ("other peers", 200):
        network, hosts = _overlay(_at_one_position(peers))
        instances, askers = hosts[:100], hosts[-100:]
        weights = {host.ref.name: (1, 3)[number % 2] for number, host in enumerate(instances)}
        _offer(network, {h: {"web": Offer(80, True, weights[h.ref.name])} for h in instances})
        chosen = (group for _ in range(_REQUESTS_AN_ASKER) for group in _choose(network, askers))
        _judge_balance(f"requests by {who}", chosen, weights)
        answers: list[_Answer] = []
        _Askers(network, {host: [Lookup("web")] for host in askers}).measure(answers.append)
        _judge_balance(f"look-ups by {who}", (a.resolution.groups[0] for a in answers), weights)


def _worldwide() -> None:
    print("\n200 peers round 20 cities, geo latency; each resolves two A names and one SRV name")
    gc.collect()
    rng, cities = Random(_SEED), zip(_LATITUDES, _LONGITUDES, strict=True)
    sites = [
        Site(f"p{number}", (latitude + rng.uniform(-4, 4), longitude + rng.uniform(-4, 4)))
        for number, ((latitude, longitude), _) in enumerate(product(cities, range(10)))
    ]
    network = settled_overlay(sites, _SEED, parse_space("geo"), "geo")
    hosts = list(network.hosts.values())
    common, rare = [f"common{n}" for n in range(300)], [f"rare{n}" for n in range(20)]
    offers = {host: dict.fromkeys(rng.sample(common, 20), Offer(80)) for host in hosts}
    for service in rare:
        for host in rng.sample(hosts, 3):
            offers[host][service] = Offer(80)
    _offer(network, offers)
    lookups = {
        host: [
            Lookup(rng.choice(common)),
            Lookup(rng.choice(rare)),
            Lookup(rng.choice(common), Breadth.NEAREST),
        ]
        for host in hosts
    }
    expected = {
        (host, lookup): brute_force(
            [each.site for each in hosts if lookup.service in offers[each]],
            Ball(network.space, host.ref.position),
            1 if lookup.breadth is Breadth.ONE else limits.DNS_RECORDS,
        )
        for host in hosts
        for lookup in lookups[host]
    }
    answers: list[_Answer] = []
    _Askers(network, lookups).measure(answers.append)
    for kind, breadth in ("A", Breadth.ONE), ("SRV", Breadth.NEAREST):
        seen = [answer for answer in answers if answer.lookup.breadth is breadth]
        wrong = sum(_names(answer) != expected[answer.asker, answer.lookup] for answer in seen)
        verdict(f"of {len(seen):,} {kind} answers, not those of brute force", wrong, at_most=0)
        waits = [1000 * PERIOD * answer.periods for answer in seen]
        what = f"{kind}: p99 in ms ({sum(map(bool, waits))} wait, up to {math.ceil(max(waits))} ms)"
        verdict(what, round(percentile(waits, 0.99), 1), at_most=20)


def _names(answer: _Answer) -> list[str]:
    return [match.name for group in answer.resolution.groups for match in group]


def run() -> None:
    gc.disable()
    try:
        for measure in _lone_requests, _balance, _worldwide, _singleton, _costs:
            measure()
    finally:
        gc.enable()
