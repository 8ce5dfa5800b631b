"""Five or six peers, of which some adjacent ones leave, under a random schedule.

The seed draws the layout, the quad edges, who leaves when, and each datagram's delay. Small
overlays are cheap, so thousands of orders can be tried. No peer crashes, and a round trip is
shorter than the linger.

A peer may still adopt a leaver too late to reach it. docs/internals/membership.md allows that leave
to be repaired as a crash, so an eviction is no violation, but it must be rare where nothing is
lost.
"""

from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from random import Random

from quadpeer.geometry.division import Site
from quadpeer.geometry.regions import Ball
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import Departed, Event, Evicted, State
from quadpeer.protocol.queries.collector import Answer
from quadpeer.query.question import Question
from quadpeer.sim import searches, starts
from quadpeer.sim.checkers import Legitimacy
from quadpeer.sim.network import PERIOD, Host, Network

_LINE = parse_space("unit", 1)
_LINGER = timing.LINGER * timing.retry_interval(PERIOD, 0.0)
_STEP = 0.04  # between searches, in periods
_REPAIR_LIMIT = 10
EVICTION_SHARE = 0.01  # of schedules, at most


@dataclass
class Report:
    seed: int
    plan: str
    searches: int = 0
    search_time: float = 0.0  # of them all, in periods
    messages: int = 0
    has_eviction: bool = False  # although no datagram was lost
    # Each has the name of the check that failed, and then the particulars.
    violations: list[tuple[str, str]] = field(default_factory=list)

    def __str__(self) -> str:
        lines = (f"  {check}: {particulars}" for check, particulars in self.violations[:5])
        return "\n".join([f"seed {self.seed}: {self.plan}", *lines])


def adjacent_leaves(seed: int) -> Report:
    return _Schedule(seed).run()


def _layout(rng: Random) -> list[Site]:
    """Raising to a power crowds the peers at one end, which makes the tree deep and lopsided."""
    power, is_mirrored = rng.choice([1, 1, 3]), rng.random() < 0.5
    xs = [rng.uniform(0.01, 0.99) ** power for _ in range(rng.choice([5, 6]))]
    xs = sorted(1 - x if is_mirrored else x for x in xs)
    return [Site(name, (x,)) for name, x in zip("abcdef", xs, strict=False)]


def _moments(rng: Random, hosts: list[Host]) -> dict[Host, float]:
    """A run of list neighbours, and at times one more peer. At least one peer stays."""
    length = rng.randint(2, len(hosts) - 1)
    first = rng.randint(0, len(hosts) - length)
    leavers = hosts[first : first + length]
    if length < len(hosts) - 2 and rng.random() < 0.3:
        leavers.append(rng.choice([host for host in hosts if host not in leavers]))
    spread = rng.choice([0.0, 0.02, 0.1, 0.3, 1.0])
    return {host: rng.uniform(0, spread) for host in leavers}


def _held_by(host: Host) -> set[int]:
    table = host.core.table
    return {w.incarnation for w in (*table.neighbours, *table.quad.values()) if w}


class _Schedule:
    def __init__(self, seed: int) -> None:
        self._network = network = Network(_LINE, seed)
        self._rng = rng = network.rng
        self._hosts = [network.add(site) for site in _layout(rng)]
        self._moments = _moments(rng, self._hosts)
        self._stayers = [host for host in self._hosts if host not in self._moments]
        self._share_held_up = rng.choice([0.1, 0.3, 0.6])
        self._longest_delay = _LINGER * rng.choice([0.1, 0.25, 0.45])
        self._first_held: dict[Host, set[int]] = {}
        self._have_evicted: set[Host] = set()
        self._began_at: dict[Host, float] = {}
        self._sought: list[tuple[Host, searches.Outcome]] = []
        layout = " ".join(f"{host.ref.name}={host.ref.position[0]:.3f}" for host in self._hosts)
        leaves = ", ".join(f"{host.ref.name} at {at:.3f}" for host, at in self._moments.items())
        self._report = Report(seed, f"{layout}; leaving: {leaves}")

    def run(self) -> Report:
        network = self._network
        starts.settled(network, self._hosts)
        network.run(2.5)  # for the spares to fill
        network.latency, network.on_event = self._delay, self._on_event
        network.duplication = self._rng.choice([0.0, 0.2])
        network.loss = self._rng.choice([0.0, 0.0, 0.0, 0.15])
        self._first_held = {host: _held_by(host) for host in self._stayers}
        for host, moment in self._moments.items():
            network.later(moment, host, self._leave)
        is_legitimate = Legitimacy(_LINE, self._stayers)

        def is_repaired() -> bool:
            self._check_the_list()
            self._ask()
            return len(network.hosts) == len(self._stayers) and is_legitimate()

        if network.run_until(is_repaired, _REPAIR_LIMIT, _STEP) is None:
            self._fail("repair", "; ".join(is_legitimate.problems()) or "a leaver is still there")
        network.run(4)  # a reference to a leaver that is still held ends in an eviction by then
        self._check_the_searches()
        self._check_the_end(is_legitimate)
        self._report.messages = network.messages_sent
        self._report.has_eviction = bool(self._have_evicted) and not network.loss
        return self._report

    def _delay(self, sender: Host, recipient: Host) -> float:
        is_held_up = self._rng.random() < self._share_held_up
        return self._rng.uniform(0.001, self._longest_delay if is_held_up else 0.005)

    def _leave(self, host: Host) -> None:
        self._began_at[host] = self._network.now
        self._network.leave(host)

    def _ask(self) -> None:
        network, rng = self._network, self._rng
        for target in rng.sample(self._hosts, 2):
            if target in self._stayers or target in self._began_at:
                outcome = searches.search(network, rng.choice(self._stayers), target.ref.position)
                self._sought.append((target, outcome))
        if rng.random() < 0.25:
            origin, everywhere = rng.choice(self._stayers), Ball(_LINE, (0.5,), 1.0)
            done = partial(self._check_an_answer, origin)
            with network.driving(origin):
                origin.fast.walks.start(Question(everywhere, None), searches.TIMEOUT, done)

    def _on_event(self, host: Host, event: Event) -> None:
        if type(event) is Evicted and event.held and host in self._stayers:
            self._have_evicted.add(host)
        elif type(event) is Departed:
            self._check_a_departure(host)

    def _check_a_departure(self, leaver: Host) -> None:
        name, network = leaver.ref.name, self._network
        for stayer, held in self._first_held.items():
            if leaver.ref.incarnation in held & _held_by(stayer):
                self._fail("farewell", f"{name} has gone, and {stayer.ref.name} was not told")
        if network.now >= self._began_at[leaver] + timing.LEAVE_DEADLINE and not network.loss:
            self._fail("deadline", f"{name} stayed until its deadline")

    def _check_the_list(self) -> None:
        for left, right in pairwise(self._stayers):
            for host, side, stayer in ((left, 1, right), (right, 0, left)):
                w, key = host.core.table.neighbours[side], host.ref.key
                if w is None or abs(w.key - key) > abs(stayer.ref.key - key):
                    self._fail("list", f"{host.ref.name} skips {stayer.ref.name}")

    def _check_an_answer(self, origin: Host, answer: Answer) -> None:
        missing = {host.ref.name for host in self._stayers} - {m.name for m in answer.matches}
        if answer.complete and missing:
            self._fail("query", f"a complete answer at {origin.ref.name} lacks {sorted(missing)}")

    def _check_the_searches(self) -> None:
        searches.finish(self._network, [outcome for _, outcome in self._sought])
        self._report.searches = len(self._sought)
        for target, outcome in self._sought:
            if target in self._stayers:
                self._report.search_time += outcome.ended_at - outcome.started_at
            # A stayer must be found, and a peer that had begun to leave must not.
            if outcome.reached(target) != (target in self._stayers):
                got = outcome.found.peer.name if outcome.found else "no answer"
                began = f"{outcome.started_at:.3f}"
                self._fail("search", f"one for {target.ref.name}, begun at {began}, got {got}")

    def _check_the_end(self, is_legitimate: Legitimacy) -> None:
        for problem in is_legitimate.problems():
            self._fail("repair", problem)
        for host in self._stayers:
            state = host.core.context.state
            may_be_isolated = self._stayers == [host] and host in self._have_evicted
            if state is not State.READY and not may_be_isolated:
                self._fail("repair", f"{host.ref.name} is {state.value}")

    def _fail(self, check: str, particulars: str) -> None:
        self._report.violations.append((check, f"at {self._network.now:.3f}, {particulars}"))
