"""An overlay under trial. Whatever befalls it goes through here, so the ground truth is kept.

Two rules keep out situations that no protocol could get right and that the oracle does not excuse:

- Each side of a split is connected by its own references. Peers that are not get a side of their
  own, and the network really cuts them off.
- A peer has one cut link at most, and the link is mended when no third member is in reach of both
  ends. Anything more is a partition.
"""

import heapq
import math
from collections.abc import Callable
from itertools import count
from random import Random

from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import Position
from quadpeer.protocol.base import events
from quadpeer.protocol.base.messages import Envelope, Leave, Message
from quadpeer.protocol.base.refs import Address
from quadpeer.sim.network import Host
from tests.trials.mixed.delays import Delay, Delays
from tests.trials.mixed.plan import Plan
from tests.trials.oracle.choices import ChoiceJudge
from tests.trials.oracle.judge import Oracle
from tests.trials.oracle.question import Question
from tests.trials.oracle.report import Report, Violation, Wrong
from tests.trials.oracle.rifts import Rifts, Split
from tests.trials.oracle.truth import Life, Stay, names
from tests.trials.scenarios import overlay

_SLOW_ROUND_TRIPS = 14  # an eviction takes six, and a quarantine eight more


class World:
    def __init__(self, plan: Plan, report: Report) -> None:
        self.report = report
        self.rng = Random(f"faults {plan.seed}")
        self.population = population = plan.population
        self.space = population.space
        self._names = (f"p{number}" for number in count())
        sites = [self.new_site() for _ in range(plan.peers)]
        self.network = network = overlay(sites, plan.seed, self.space, plan.latency)
        network.loss, network.duplication = plan.loss, plan.duplication
        network.on_event, network.on_incarnation = self._on_event, self._on_incarnation

        self.lives: dict[int, Life] = {}  # by incarnation
        self.rifts = Rifts(lambda: network.now, self.lives, self.present, self.log)
        network.on_lapse = self.rifts.lapses.on_lapse
        network.on_timely = self.rifts.lapses.on_timely
        self.oracle = Oracle(lambda: network.now, self.lives, self.rifts, report)
        self.choices = ChoiceJudge(lambda: network.now, self.lives, self.rifts, self.oracle, report)
        self.sends: dict[bytes, Question] = {}  # by payload
        self.cuts: list[tuple[Life, Life]] = []
        self.has_silenced_a_peer = False  # other than by a graceful leave
        self.on_change: Callable[[list[Life]], None] = lambda affected: None
        self.has_services = self.queries_name_services = self.has_corrupt_summaries = False
        self.is_reliable = plan.latency != "tail" and not plan.loss
        self.has_had_a_fault = False
        if not self.is_reliable:  # one hop alone may then take periods
            self.oracle.service_delay = 5.0
        self.last_checks: list[Callable[[], None]] = []  # for when the overlay is repaired
        self.faults_to_come = 0
        self._slowest_round_trip = 0.0  # that a slow peer has added
        self._delays = Delays(network)
        self._blocking: dict[Split, int | None] = {}  # with the side that can still send, if any
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()

        hosts = list(network.hosts.values())
        well_known = self.rng.sample(hosts, self.rng.choice([2, 3, 3]))
        for host in hosts:
            self._record(host).joined_at = -math.inf
            for edge in host.core.table.quad.values():
                self.rifts.duties.on_edge(host.ref, edge)
            host.seeds = [seed.ref.address for seed in well_known if seed is not host]

    @property
    def now(self) -> float:
        return self.network.now

    @property
    def extra_patience(self) -> float:
        """The periods that slow peers add to any deadline, as waits follow measured round trips."""
        return _SLOW_ROUND_TRIPS * self._slowest_round_trip

    def present(self) -> list[Life]:
        return [life for life in dict.fromkeys(self.lives.values()) if life.is_present]

    def members(self) -> list[Life]:
        return [life for life in self.present() if life.has_joined]

    def running(self) -> list[Life]:
        return [life for life in self.present() if life.host.stalled_until <= self.now]

    def log(self, text: str) -> None:
        self.report.timeline.append((self.now, text))

    def flag(self, kind: Wrong, detail: str) -> None:
        self.report.violations.append(Violation(self.now, kind, detail))

    def announce(self, text: str, affected: list[Life]) -> None:
        """A fault begins or ends."""
        self.log(text)
        self.on_change(affected)

    def later(self, delay: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (self.now + delay, next(self._order), action))

    def fault_later(self, delay: float, action: Callable[[], None]) -> None:
        """The time for the repair starts when the last of these has run."""

        def act() -> None:
            self.faults_to_come -= 1
            self.has_had_a_fault = True
            action()

        self.faults_to_come += 1
        self.later(delay, act)

    def step(self, longest: float) -> None:
        """Run the next action on the agenda, or for so many periods if that comes first."""
        if self._agenda and self._agenda[0][0] <= self.now + longest:
            at, _, action = heapq.heappop(self._agenda)
            self.network.run(max(at - self.now, 0.0))
            action()
        else:
            self.network.run(longest)

    def run(self, periods: float) -> None:
        end = self.now + periods
        while self.now < end:
            self.step(end - self.now)

    def new_site(self) -> Site:
        return Site(next(self._names), self.population.position())

    def join(self, site: Site, seeds: list[Life], address: Address | None = None) -> Life:
        life = self._record(self.network.add(site, address))
        self.network.join(life.host, [seed.host for seed in seeds])
        verb = "restarts" if address else "starts"
        self.announce(f"{life.name} {verb}, with the seeds {names(seeds)}", [life])
        return life

    def found(self, site: Site, address: Address) -> None:
        """A restart with no seed. The peer is an overlay of one until the others find it."""
        life = self._record(self.network.add(site, address))
        life.joined_at = self.now
        with self.network.driving(life.host):
            life.host.fast.joining.found()
        self.rifts.on_founding(life)
        self.announce(f"{life.name} restarts, with no seed", [life])

    def leave(self, life: Life) -> None:
        life.gone_at = self.now
        self.announce(f"{life.name} begins to leave", [life])
        self.network.on_send = self._on_send
        self.network.leave(life.host)
        self._after_a_loss()

    def crash(self, victims: list[Life]) -> None:
        self.has_silenced_a_peer = True
        for life in victims:
            life.gone_at, life.has_crashed = self.now, True
            self.network.crash(life.host)
        self.announce(f"crash of {names(victims)}", victims)
        self.rifts.on_crashes(victims + self._leavers())
        self._after_a_loss()

    def move(self, life: Life, position: Position) -> None:
        track = life.track
        track += [] if track else [Stay(life.position, -math.inf)]
        earlier = list(track)
        track.append(Stay(position, self.now))

        def arrived() -> None:
            for stay in earlier:
                stay.until = min(stay.until, self.now)

        def wait(patience: int) -> None:
            if patience and life.is_present and earlier[-1].until == math.inf:
                self.fault_later(0.25, lambda: wait(patience - 1))

        self.network.move(life.host, position, arrived)
        wait(120)  # a move that has to wait for a repair is itself a later fault

    def cut(self, a: Life, b: Life, periods: float, *, both_ways: bool = True) -> None:
        taken = [end.address for pair in self.cuts for end in pair]
        if a.address in taken or b.address in taken or not self._has_a_go_between(a, b):
            return
        self.has_silenced_a_peer = True
        self.cuts.append((a, b))
        self.network.cut(a.host, b.host, both_ways)
        self.announce(f"cut {a.name} {'<->' if both_ways else '->'} {b.name}", [a, b])
        self.fault_later(periods, lambda: self._mend(a, b))

    def split(self, kind: str, sides: list[list[Life]], periods: float) -> None:
        """Cut each of these groups off from the others, and from everyone else."""
        self._begin_split(kind, sides + self._strays(sides), periods, blocks=True)

    def split_one_way(self, group: list[Life], periods: float, *, can_send: bool) -> None:
        """The group can send to the others but not hear them, or the reverse."""
        kind = f"one-way partition ({'deaf' if can_send else 'mute'})"
        strays = self._strays([group])
        self._begin_split(kind, [group, *strays], periods, blocks=True, sending=int(can_send))

    def delay(self, what: str, delay: Delay, affected: list[Life], periods: float) -> None:
        """This fault lasts until the last datagram that it held up has arrived."""

        def end() -> None:
            self._delays.remove(delay)
            self.announce(f"end of: {what}", affected)
            self.fault_later(max(self._delays.last_arrival - self.now, 0.0), lambda: None)

        self.is_reliable = False
        self.oracle.service_delay = 5.0
        self._delays.add(delay)
        self.announce(what, affected)
        self.fault_later(periods, end)

    def slow_down(self, life: Life, lag: float, periods: float) -> None:
        """All that it sends and receives waits for up to `lag`, as on an overloaded machine."""

        def delay(sender: Host, recipient: Host) -> float:
            is_slow = life.address in (sender.ref.address, recipient.ref.address)
            return lag * self.network.rng.uniform(0.5, 1) if is_slow else 0.0

        self._slowest_round_trip = max(self._slowest_round_trip, 2 * lag)
        self.choices.allow_for(life, 2 * lag, periods)
        self.delay(f"{life.name} is slow, by up to {lag:g} periods", delay, [life], periods)

    def stall(self, life: Life, periods: float) -> None:
        if not self._strays([[life]]):
            for host in life.host.incarnations:
                host.stalled_until = self.now + periods
            self._begin_split("stall", [[life]], periods, blocks=False)

    def _strays(self, sides: list[list[Life]]) -> list[list[Life]]:
        """The groups that such a split would leave with no reference to the rest of their side."""
        side_of = {life: number for number, side in enumerate(sides, 1) for life in side}
        strays = []
        for part in self.rifts.reachable_parts(self.present()):
            for number in range(len(sides) + 1):
                together = [life for life in part if side_of.get(life, 0) == number]
                strays += self.rifts.reachable_parts(together)[1:]
        return strays

    def _begin_split(
        self,
        kind: str,
        sides: list[list[Life]],
        periods: float,
        *,
        blocks: bool,
        sending: int | None = None,
    ) -> None:
        split = Split({life.address: n for n, side in enumerate(sides, 1) for life in side})
        split.is_one_way = sending is not None
        affected = [life for side in sides for life in side]
        what = f"{kind} of {' | '.join(map(names, sides))}"

        def end() -> None:
            self._block(
                {other: side for other, side in self._blocking.items() if other is not split}
            )
            self.announce(f"end of the {what}", affected)
            self.rifts.end_split(split)
            self._mend_lonely_cuts()

        self.has_silenced_a_peer = True
        self.rifts.begin_split(split)
        self._block(self._blocking | ({split: sending} if blocks else {}))
        self.announce(what, affected)
        self._mend_lonely_cuts()
        self.fault_later(periods, end)

    def _block(self, splits: dict[Split, int | None]) -> None:
        def is_cut(a: Address, b: Address) -> bool:
            return any(
                split.separates(a, b) and split.sides.get(a, 0) != sending
                for split, sending in splits.items()
            )

        self._blocking = splits
        self.network.is_cut = is_cut if splits else None

    def _has_a_go_between(self, a: Life, b: Life) -> bool:
        apart = self.rifts.keeps_apart
        others = (life for life in self.members() if life.address not in (a.address, b.address))
        return apart(a, b) or any(not apart(a, life) for life in others)

    def _mend(self, a: Life, b: Life) -> None:
        if (a, b) in self.cuts:
            self.cuts.remove((a, b))
            self.network.mend(a.host, b.host)
            self.announce(f"mend {a.name} <-> {b.name}", [a, b])

    def _mend_lonely_cuts(self) -> None:
        for a, b in list(self.cuts):
            if not self._has_a_go_between(a, b):
                self._mend(a, b)

    def _leavers(self) -> list[Life]:
        return [life for life in self.lives.values() if life.host.alive and not life.is_present]

    def _after_a_loss(self) -> None:
        self.rifts.close_the_knit()
        self._mend_lonely_cuts()

    def _record(self, host: Host) -> Life:
        life = self.lives[host.ref.incarnation] = Life(host, self.population.tags())
        host.core.context.own.tags = dict(life.tags)
        return life

    def _on_send(self, sender: Host, message: Message) -> None:
        """A leaver may name a successor that has itself left and stopped. That leave is then
        repaired as a crash, which is a documented limit."""
        match message:
            case Envelope(content=Leave(successor=successor)) if successor:
                self.has_silenced_a_peer |= not self.lives[successor.incarnation].host.alive

    def _on_incarnation(self, old: Host, new: Host) -> None:
        self.lives[new.ref.incarnation] = self.lives[old.ref.incarnation]

    def _on_event(self, host: Host, event: events.Event) -> None:
        life = self.lives[host.ref.incarnation]
        match event:
            case events.TookOver():
                life.host = host
                self.log(f"  {life.name} has a new anchor")
            case events.EdgeChanged("left" | "right"):
                self.rifts.close_the_knit()
            case events.EdgeChanged("quad", _, edge) if edge:
                self.rifts.duties.on_edge(host.ref, edge)
            case events.StateChanged(state) if host is life.host:
                self.log(f"  {life.name} is {state}")
                if state is events.State.READY and not life.has_joined:
                    life.joined_at = self.now
                    self.rifts.place(life)
                    self.rifts.close_the_knit()
            case events.Evicted(peer):
                self.report.counts["evictions"] += 1
                self.rifts.on_eviction(life, self.lives[peer.incarnation])
            case events.PayloadReceived(_, payload):
                self.oracle.judge_delivery(self.sends[payload], life)
            case events.Departed() if self.rifts.splits:
                # To those who could not hear its Leave, it crashed.
                self.rifts.on_crashes(self._leavers())
            case events.Outranked() if life.is_present:
                life.gone_at = self.now
                self.flag(Wrong.STOPPED, f"{life.name} gave way to a duplicate that is not there")
