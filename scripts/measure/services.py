"""The index of services in the simulator: what a query costs, and how soon a new name is found."""

import gc
from functools import partial
from statistics import median

from quadpeer.geometry.regions import Ball
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.queries.collector import Answer
from quadpeer.query.filters import Filter
from quadpeer.query.question import Question
from quadpeer.query.services import Offer
from quadpeer.sim.latency import geo
from quadpeer.sim.network import Host, Network
from quadpeer.sim.runs.experiment import idle_rate
from quadpeer.sim.searches import TIMEOUT
from scripts.measure.common import percentile, placed, verdict
from tests.trials.checks import brute_force
from tests.trials.scenarios import overlay

_QUERIES = 500
_PERIODS_TO_BE_FOUND = 2
_FOR_QUERIES = m.Ask, m.Results, m.Visit, m.Report, m.Search, m.Found


def is_for_queries(message: m.Message) -> bool:
    return isinstance(getattr(message, "content", message), _FOR_QUERIES)


def _offer(network: Network, hosts: list[Host], service: str) -> None:
    for host in hosts:
        with network.driving(host) as core:
            core.context.offer({**core.context.own.services, service: Offer(80)})


def _nearest(
    network: Network, origins: list[Host], service: str, providers: list[Host]
) -> tuple[list[float], int]:
    """Asks for the instance nearest to random peers. Returns each query's seconds, and the number
    of wrong answers."""
    hosts, sites = list(network.hosts.values()), [host.site for host in providers]
    began, seconds, right = network.now, [], []

    def note(ball: Ball, answer: Answer) -> None:
        seconds.append(network.now - began)
        names = [match.name for match in answer.matches]
        right.append(answer.complete and names == brute_force(sites, ball, 1))

    for origin in origins:
        ball = Ball(network.space, network.rng.choice(hosts).ref.position)
        with network.driving(origin):
            question = Question(ball, 1, Filter(service=service))
            origin.fast.walks.start(question, TIMEOUT, partial(note, ball))
    network.run_until(lambda: len(seconds) == len(origins), TIMEOUT + 1)
    return seconds, len(origins) - sum(right)


def _airports(peers: int, latency: str) -> Network:
    space, sites = placed("airports", peers, seed=1)
    return overlay(sites, seed=1, space=space, latency=latency)


def _with_a_service(peers: int, share: float, latency: str) -> tuple[Network, list[Host]]:
    print(
        f"\n{peers:,} peers at airports, {latency} latency; {share:.1%} offer a service", flush=True
    )
    network = _airports(peers, latency)
    providers = network.rng.sample(list(network.hosts.values()), round(share * peers))
    _offer(network, providers, "web")
    network.run(_PERIODS_TO_BE_FOUND)
    return network, providers


def _found_from_everywhere(network: Network, what: str) -> None:
    hosts = list(network.hosts.values())
    provider = [network.rng.choice(hosts)]
    _offer(network, provider, "new")
    network.run(_PERIODS_TO_BE_FOUND)
    _, wrong = _nearest(network, hosts, "new", provider)
    verdict(f"peers that miss {what} after {_PERIODS_TO_BE_FOUND} periods", wrong, at_most=0)


def _origins(network: Network) -> list[Host]:
    return network.rng.sample(list(network.hosts.values()), _QUERIES)


def _messages(network: Network, service: str, providers: list[Host], target: int) -> None:
    sent = 0

    def count(_sender: Host, message: m.Message) -> None:
        nonlocal sent
        sent += is_for_queries(message)

    network.on_send = count
    _, wrong = _nearest(network, _origins(network), service, providers)
    network.on_send = None
    verdict(f"mean messages to find the nearest {service!r}", sent / _QUERIES, at_most=target)
    verdict(f"of {_QUERIES} answers, incomplete or not exact", wrong, at_most=0)


def _latency(network: Network, providers: list[Host]) -> None:
    hosts, delay = list(network.hosts.values()), geo(network)
    round_trip = median(2 * delay(*network.rng.sample(hosts, 2)) for _ in range(100_000))
    seconds, wrong = _nearest(network, _origins(network), "web", providers)
    middle, p90 = (percentile(seconds, share) / round_trip for share in (0.5, 0.9))
    verdict(f"median round trips to find the nearest (p90 {p90:.2f})", round(middle, 2), at_most=4)
    verdict(f"of {_QUERIES} answers, incomplete or not exact", wrong, at_most=0)


def run() -> None:
    gc.disable()
    try:
        network, providers = _with_a_service(1024, 0.01, "geo")
        _latency(network, providers)
        _found_from_everywhere(network, "a new service")
        _found_from_everywhere(_airports(1024, "geo"), "an overlay's first service")
        network, providers = _with_a_service(10_000, 0.001, "lan")
        _messages(network, "web", providers, 60)
        _messages(network, "absent", [], 10)
        verdict("idle messages a peer a period", round(idle_rate(network), 2), at_most=5)
        _found_from_everywhere(network, "a new service")
    finally:
        gc.enable()
