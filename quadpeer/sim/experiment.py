"""One run from a start to the legitimate state, with the figures that `simulate` reports."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.core import Core, FastCore
from quadpeer.sim.checkers import Legitimacy
from quadpeer.sim.latency import LATENCIES
from quadpeer.sim.network import Host, Network
from quadpeer.sim.searches import Monotonicity, finish, search
from quadpeer.sim.starts import STARTS

PROTOCOLS: dict[str, type[Core]] = {"fast": FastCore, "paper": Core}

_WATCHED_PAIRS = 64
_SETTLING_PERIODS, _IDLE_PERIODS = 2, 5
_SEARCHES_MIN, _SEARCHES_MAX, _SEARCH_BATCH = 1000, 20_000, 1000


@dataclass
class Figures:
    peers: int
    legitimate: bool
    periods: float
    messages_per_peer: float
    idle_messages_per_peer_period: float
    hops_mean: float
    hops_max: int
    busiest_share: float
    searches_checked: int
    monotonic_violations: int


def simulate(
    space: Space,
    sites: list[Site],
    *,
    protocol: str = "fast",
    start: str = "star",
    loss: float = 0.0,
    latency: str = "lan",
    seed: int = 0,
    limit: float | None = None,
    observe: Callable[[float, Legitimacy], None] = lambda periods, state: None,
    report: Callable[[str], None] = lambda progress: None,
    step: float = 0.1,
) -> Figures:
    """`observe` is shown the overlay after every `step` periods, until it is legitimate."""
    network = Network(space, seed, PROTOCOLS[protocol], loss=loss)
    network.latency = LATENCIES[latency](network)
    hosts = [network.add(site) for site in sites]
    legitimacy = Legitimacy(space, hosts)
    report("preparing the start")
    STARTS[start](network, hosts)
    began_at, sent_before = network.now, network.messages_sent
    monotonicity = Monotonicity(network)
    monotonicity.watch(hosts, min(_WATCHED_PAIRS, len(hosts)))

    def is_done() -> bool:
        observe(network.now - began_at, legitimacy)
        report(f"stabilizing, period {network.now - began_at:.1f}")
        monotonicity.repeat()
        return legitimacy()

    limit = limit or (200 if protocol == "fast" else 200 + 4 * len(sites))
    periods = network.run_until(is_done, limit, step)
    messages = network.messages_sent - sent_before
    for _ in range(4 * _SETTLING_PERIODS):
        report("checking that searches keep working")
        monotonicity.repeat()
        network.run(0.25)
    checked, violations = monotonicity.verdict(legitimacy)
    report("counting idle messages")
    idle = idle_rate(network)
    report("measuring searches")
    hops_mean, hops_max, busiest_share = search_load(network, hosts)
    return Figures(
        peers=len(hosts),
        legitimate=periods is not None and legitimacy(),
        periods=limit if periods is None else periods,
        messages_per_peer=round(messages / len(hosts), 1),
        idle_messages_per_peer_period=round(idle, 2),
        hops_mean=round(hops_mean, 2),
        hops_max=hops_max,
        busiest_share=round(busiest_share, 4),
        searches_checked=checked,
        monotonic_violations=len(violations),
    )


def idle_rate(network: Network) -> float:
    before = network.messages_sent
    network.run(_IDLE_PERIODS)
    return (network.messages_sent - before) / _IDLE_PERIODS / len(network.hosts)


def search_load(network: Network, hosts: list[Host]) -> tuple[float, int, float]:
    """Between random peers: mean hops, most hops, and the share that touch the busiest peer."""
    rng = network.rng
    touched: Counter[int] = Counter()
    hops = []
    for _ in range(min(max(10 * len(hosts), _SEARCHES_MIN), _SEARCHES_MAX) // _SEARCH_BATCH):
        batch = [
            search(network, rng.choice(hosts), rng.choice(hosts).ref.position, trace=True)
            for _ in range(_SEARCH_BATCH)
        ]
        finish(network, batch)
        for outcome in batch:
            if outcome.found:
                hops.append(outcome.found.hops)
                touched.update(peer.incarnation for peer in outcome.path)
    if not hops:
        return 0.0, 0, 0.0
    return sum(hops) / len(hops), max(hops), max(touched.values()) / len(hops)
