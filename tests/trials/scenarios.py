"""Seeded trials of the promises. The tests run them small, and `scripts/soak` at full size."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from random import Random

from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import Space, parse_space
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import Event, Evicted, State
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.core import Core, FastCore
from quadpeer.sim import starts
from quadpeer.sim.checkers import Legitimacy
from quadpeer.sim.latency import LATENCIES
from quadpeer.sim.network import Host, Latency, Network
from quadpeer.sim.placement import random_position, random_sites
from quadpeer.sim.searches import Monotonicity, Outcome, finish, search
from tests.trials.checks import Growth

PLANE = parse_space("unit")


@dataclass
class Trial:
    periods: float | None  # until legitimate; None if it never was
    searches: int
    violations: list[str]


def overlay(
    sites: list[Site] | int,
    seed: int,
    space: Space = PLANE,
    latency: str | Latency = "lan",
    start: starts.Start = starts.star,
) -> Network:
    """A legitimate overlay, formed from that start on a LAN. Then `latency` applies."""
    network = Network(space, seed)
    if isinstance(sites, int):
        sites = random_sites(space, sites, network.rng)
    hosts = [network.add(site) for site in sites]
    start(network, hosts)
    periods = periods_to_legitimate(network)
    assert periods is not None, f"seed {seed}: the overlay did not form"
    network.latency = LATENCIES[latency](network) if isinstance(latency, str) else latency
    network.run(3)  # for the spares to fill, and the round trips to be measured
    return network


settled_overlay = partial(overlay, start=starts.settled)  # a third of the cost


def periods_to_legitimate(network: Network, limit: float = 60) -> float | None:
    return network.run_until(Legitimacy(network.space, network.hosts.values()), limit)


def join_one_by_one(network: Network, sites: list[Site]) -> list[Host]:
    """Each peer joins through a random earlier one, when the one before it is ready."""
    hosts = [network.add(sites[0])]
    for site in sites[1:]:
        host = network.add(site)
        network.join(host, [network.rng.choice(hosts)])
        hosts.append(host)
        network.run_until(lambda: hosts[-1].core.context.state is State.READY, 30, step=0.05)
    return hosts


def stabilization(
    seed: int,
    start: str,
    peers: int,
    *,
    protocol: type[Core] = FastCore,
    space: Space = PLANE,
    loss: float = 0.0,
    joins: int = 0,
    pairs: int = 24,
    delay: tuple[float, float] = (0.001, 0.005),
    limit: float = 400,
) -> Trial:
    """Convergence, closure, growth of Q(v) and monotonic searches, from one start."""
    network = Network(space, seed, protocol, loss=loss, duplication=0.05, delay=delay)
    rng, sites = network.rng, random_sites(space, peers + joins, network.rng)
    hosts = [network.add(site) for site in sites[:peers]]
    starts.STARTS[start](network, hosts)
    monotonicity = Monotonicity(network)
    monotonicity.watch(hosts, pairs)
    for site in sites[peers:]:
        seed_host = rng.choice(hosts)
        hosts.append(network.add(site))
        network.later(rng.uniform(0, 3), hosts[-1], _joining(network, seed_host))
    monotonicity.watch(hosts, pairs // 3)
    legitimacy, growth = Legitimacy(space, hosts), Growth(space, hosts)

    def is_done() -> bool:
        monotonicity.repeat()
        growth.observe()
        return legitimacy()

    periods = network.run_until(is_done, limit, step=0.05 if protocol is FastCore else 0.5)
    edges, violations = legitimacy.edges(), []
    for _ in range(12):
        network.run(0.25)
        is_done()
        if periods is not None and legitimacy.edges() != edges:
            violations = ["an edge changed in the legitimate state"]
    searches, regressions = monotonicity.verdict(legitimacy)
    return Trial(periods, searches, violations + growth.violations + regressions)


def _joining(network: Network, seed: Host) -> Callable[[Host], None]:
    return lambda host: network.join(host, [seed])


def departures(network: Network, *, searches_per_step: int = 4) -> Trial:
    """Half the peers leave, under continuous searches between those that stay. Some go in runs
    of list neighbours at one moment, and the rest at random times."""
    rng = network.rng
    hosts = sorted(network.hosts.values(), key=lambda host: host.ref.key)
    leaving: dict[Host, float] = {}
    spread = rng.choice([0.0, 0.02, 0.3, 2.0])
    while len(leaving) < len(hosts) // 2:
        first, moment = rng.randrange(len(hosts)), rng.uniform(0, spread)
        run = min(rng.choice([1, 1, 2, 3, 8]), len(hosts) // 2 - len(leaving))
        leaving |= dict.fromkeys(hosts[first : first + run], moment)
    for host, moment in leaving.items():
        network.later(moment, host, network.leave)
    staying = [host for host in hosts if host not in leaving]
    legitimacy = Legitimacy(network.space, staying)
    sought: list[tuple[Host, Outcome]] = []

    def is_done() -> bool:
        sought.extend(_search_among(network, staying, searches_per_step))
        return len(network.hosts) == len(staying) and legitimacy()

    periods = network.run_until(is_done, 30, step=0.02)
    return Trial(periods, len(sought), _misses(network, sought))


def crash(network: Network, victims: list[Host], *, within: float = 5.0) -> Trial:
    """The victims crash at once, under continuous searches between the survivors."""
    for victim in victims:
        network.crash(victim)
    survivors = list(network.hosts.values())
    legitimacy = Legitimacy(network.space, survivors)
    sought: list[tuple[Host, Outcome]] = []

    def is_done() -> bool:
        sought.extend(_search_among(network, survivors, 8))
        return legitimacy()

    periods = network.run_until(is_done, 60)
    return Trial(periods, len(sought), _misses(network, sought, within))


def _twenty_neighbours(network: Network) -> list[Host]:
    first = network.rng.randrange(len(network.hosts) - 20)
    return sorted(network.hosts.values(), key=lambda host: host.ref.key)[first : first + 20]


MASS_CRASHES: dict[str, Callable[[Network], list[Host]]] = {
    "30% at random": lambda net: net.rng.sample(list(net.hosts.values()), len(net.hosts) * 3 // 10),
    "20 list neighbours": _twenty_neighbours,
    "a quadrant": lambda net: [host for host in net.hosts.values() if max(host.ref.position) < 0.5],
}


def partition(
    network: Network, side: set[Host], periods: float = 10 * timing.REVERSE_EDGE_LIFE
) -> float | None:
    """Cut the network, by default for ten times the longest timer. Returns the time to heal."""
    addresses = {host.ref.address for host in side}
    network.is_cut = lambda a, b: (a in addresses) != (b in addresses)
    network.run(periods)
    network.is_cut = None
    return periods_to_legitimate(network)


def evictions(network: Network, periods: int, stalling: Host | None = None) -> list[Ref]:
    """The healthy peers evicted in so many periods. One peer may run only a tenth of the time."""
    evicted = []

    def note(host: Host, event: Event) -> None:
        if isinstance(event, Evicted) and not (stalling and event.peer is stalling.ref):
            evicted.append(event.peer)

    network.on_event = note
    end = network.now + periods
    while network.now < end:
        cycle = network.rng.choice([0.1, 1.0, 3.0, 10.0])
        if stalling:
            stalling.stalled_until = network.now + 0.9 * cycle
        network.run(cycle)
    return evicted


def churn(network: Network, periods: int, rate: float = 0.01) -> tuple[Trial, Counter[str]]:
    """Each period, `rate` of the peers are replaced: half crash and half leave. Searches run
    between peers that have been ready for five periods. Also returns each table's peak size."""
    rng = network.rng
    ready_at = dict.fromkeys(network.hosts.values(), -5.0)
    sought: list[tuple[Host, Host, Outcome]] = []
    gone_at: dict[Host, float] = {}
    peaks: Counter[str] = Counter()
    replacements = rate * len(ready_at) / 4
    for _ in range(4 * periods):
        present = [host for host in network.hosts.values() if host not in gone_at]
        for host in present:
            if host.core.context.state is State.READY:
                ready_at.setdefault(host, network.now)
            peaks |= table_sizes(host.fast)
        settled = [host for host in present if ready_at.get(host, network.now) <= network.now - 5]
        for origin, target in (rng.choices(settled, k=2) for _ in range(8)):
            sought.append((origin, target, search(network, origin, target.ref.position)))
        for host in rng.sample(present, _round_randomly(replacements, rng)):
            gone_at[host] = network.now
            rng.choice([network.crash, network.leave])(host)
            site = Site(f"q{len(gone_at)}", random_position(network.space, rng))
            network.join(network.add(site), rng.sample(settled, 3))
        network.run(0.25)
    network.run(6)
    # A search counts if both its ends were there until it ended.
    counted = [
        (target, outcome)
        for origin, target, outcome in sought
        if all(gone_at.get(end, network.now) > outcome.ended_at for end in (origin, target))
    ]
    return Trial(periods_to_legitimate(network), len(counted), _misses(network, counted)), peaks


def table_sizes(core: FastCore) -> Counter[str]:
    return Counter(
        references=len(core.table.known()),
        envelopes=len(core.links.reliable),
        watched=len(core.links.detector),
        tombstones=len(core.links.tombstones),
        followers=len(core.links.reverse_edges),
        lost=len(core.joining.lost),
        searches=len(core.searches),
    )


def _round_randomly(value: float, rng: Random) -> int:
    return int(value + rng.random())


def _search_among(network: Network, hosts: list[Host], count: int) -> list[tuple[Host, Outcome]]:
    pairs = [network.rng.choices(hosts, k=2) for _ in range(count)]
    return [(target, search(network, origin, target.ref.position)) for origin, target in pairs]


def _misses(network: Network, sought: list[tuple[Host, Outcome]], within: float = 5.0) -> list[str]:
    finish(network, [outcome for _, outcome in sought])
    return [
        f"at {outcome.started_at:.3f} a search for {target.ref.name} got "
        f"{outcome.found.peer.name if outcome.found else 'no answer'} "
        f"after {outcome.ended_at - outcome.started_at:.2f} periods"
        for target, outcome in sought
        if not outcome.reached(target) or outcome.ended_at - outcome.started_at > within
    ]
