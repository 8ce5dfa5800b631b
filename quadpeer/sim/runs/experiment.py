"""One run from a start to the legitimate state, with the figures that `simulate` reports."""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from quadpeer.errors import InvalidInput
from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.core import PROTOCOLS as PROTOCOLS
from quadpeer.protocol.core import Core, FastCore
from quadpeer.sim.checkers import Legitimacy
from quadpeer.sim.latency import LATENCIES
from quadpeer.sim.network import Host, Network
from quadpeer.sim.runs.figures import Figures
from quadpeer.sim.runs.trace import Narrator, TracedNetwork
from quadpeer.sim.searches import Monotonicity, finish, search
from quadpeer.sim.start_file import StartFile
from quadpeer.sim.starts import start_named

DEFAULT_PEERS = 256
LOSS_MAX = 0.5

_WATCHED_PAIRS = 64
_SETTLING_PERIODS, _IDLE_PERIODS = 2, 5
_SEARCHES_MIN, _SEARCHES_MAX, _SEARCH_BATCH = 1000, 20_000, 1000


class SearchLoad(NamedTuple):
    hops: Counter[int]  # how many searches took each number of hops
    busiest_share: float  # of the searches, those that touch the busiest peer

    @property
    def hops_mean(self) -> float:
        return sum(hops * count for hops, count in self.hops.items()) / (self.hops.total() or 1)


def check_loss(loss: float, what: str) -> None:
    if not (isinstance(loss, int | float) and 0 <= loss <= LOSS_MAX):
        raise InvalidInput(f"{what} must be from 0 to {LOSS_MAX}, not {loss!r:.40}")


def check_limit(limit: float | None, what: str) -> None:
    if limit is not None and not (isinstance(limit, int | float) and 0 < limit < math.inf):
        raise InvalidInput(f"{what} must be a number of periods above 0, not {limit!r:.40}")


def simulate(
    space: Space,
    sites: list[Site],
    *,
    protocol: str | type[Core] = "fast",
    start: str | StartFile = "star",
    loss: float = 0.0,
    latency: str = "lan",
    seed: int = 0,
    limit: float | None = None,
    trace: Callable[[str], object] | None = None,
    observe: Callable[[float, Legitimacy], None] = lambda periods, state: None,
    report: Callable[[str], None] = lambda phase: None,
    step: float = 0.1,
) -> Figures:
    """`observe` is shown the overlay after every `step` periods, until it is legitimate. `report`
    is told of the phases before and after that."""
    core = PROTOCOLS[protocol] if isinstance(protocol, str) else protocol
    prepare = start_named(start, [site.name for site in sites])
    network = (TracedNetwork if trace else Network)(space, seed, core, loss=loss)
    narrator = Narrator(network, trace) if trace and isinstance(network, TracedNetwork) else None
    network.latency = LATENCIES[latency](network)
    hosts = [network.add(site) for site in sites]
    legitimacy = Legitimacy(space, hosts)
    report("preparing the start")
    prepare(network, hosts)
    began_at, sent_before = network.now, network.messages_sent
    monotonicity = Monotonicity(network)
    monotonicity.watch(hosts, min(_WATCHED_PAIRS, len(hosts)))

    patience = limit or (200 if issubclass(core, FastCore) else 200 + 4 * len(sites))

    def is_done() -> bool:
        observe(network.now - began_at, legitimacy)
        monotonicity.repeat()
        return legitimacy() or network.now - began_at >= patience

    if narrator:
        narrator.begin()
    periods = network.run_until(is_done, patience, step)
    if narrator:
        narrator.end(legitimacy)
    messages = network.messages_sent - sent_before
    problems = legitimacy.problems()
    if problems or periods is None:
        periods = patience
    for _ in range(4 * _SETTLING_PERIODS):
        report("checking that searches keep working")
        monotonicity.repeat()
        network.run(0.25)
    checked, violations = monotonicity.verdict(legitimacy)
    report("counting idle messages")
    idle = idle_rate(network)
    report("measuring searches")
    load = search_load(network, hosts)
    problems = problems or legitimacy.problems()
    if narrator:
        narrator.show_a_search(legitimacy)
    return Figures(
        peers=len(hosts),
        legitimate=not problems,
        periods=periods,
        messages_per_peer=round(messages / len(hosts), 1),
        idle_messages_per_peer_period=round(idle, 2),
        hops_mean=round(load.hops_mean, 2),
        hops_max=max(load.hops, default=0),
        busiest_share=round(load.busiest_share, 4),
        searches_checked=checked,
        monotonic_violations=len(violations),
        depth=max(cell.depth for cell in legitimacy.division.leaf.values()),
        hops=dict(sorted(load.hops.items())),
        problems=problems,
        violations=violations,
    )


def idle_rate(network: Network) -> float:
    before = network.messages_sent
    network.run(_IDLE_PERIODS)
    return (network.messages_sent - before) / _IDLE_PERIODS / len(network.hosts)


def search_load(network: Network, hosts: list[Host]) -> SearchLoad:
    """Searches between random peers."""
    rng = network.rng
    touched: Counter[int] = Counter()
    hops: Counter[int] = Counter()
    for _ in range(min(max(10 * len(hosts), _SEARCHES_MIN), _SEARCHES_MAX) // _SEARCH_BATCH):
        batch = [
            search(network, rng.choice(hosts), rng.choice(hosts).ref.position, trace=True)
            for _ in range(_SEARCH_BATCH)
        ]
        finish(network, batch)
        for outcome in batch:
            if outcome.found:
                hops[outcome.found.hops] += 1
                touched.update(peer.incarnation for peer in outcome.path)
    return SearchLoad(hops, max(touched.values(), default=0) / (hops.total() or 1))
