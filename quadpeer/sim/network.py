"""The virtual network: delay, reordering, duplication, loss, cuts, stalls and crashes."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from itertools import count
from random import Random
from typing import Any, TypeAlias

from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import Event, Outranked, SeedsDue
from quadpeer.protocol.base.messages import Message
from quadpeer.protocol.base.peer_state import PeerState
from quadpeer.protocol.base.refs import ANYONE, Address, Ref
from quadpeer.protocol.core import Core, FastCore
from quadpeer.protocol.succession import Succession

PERIOD = 1.0
# The clock moves in whole instants, so that the queue is a calendar, which needs no sorting.
_INSTANTS_PER_PERIOD = 4096
_LATE = _INSTANTS_PER_PERIOD // 4  # more than any distance explains

_Action: TypeAlias = Callable[["Host", Any], None]
# One message's delay in periods, from its sender and its recipient.
Latency: TypeAlias = Callable[["Host", "Host"], float]


@dataclass(slots=True, eq=False)
class Host:
    """One incarnation of a peer."""

    core: Core
    ref: Ref
    seeds: list[Address] = field(default_factory=list)
    alive: bool = True
    stalled_until: float = 0.0
    alarm: float = math.inf
    succession: "_HostSuccession" = field(init=False, repr=False)

    @property
    def incarnations(self) -> "list[Host]":
        """All of its peer's that run."""
        return self.succession.running

    @property
    def fast(self) -> FastCore:
        assert isinstance(self.core, FastCore), "the paper's protocol has no membership"
        return self.core

    @property
    def site(self) -> Site:
        return Site(self.ref.name, self.ref.position)


class Network:
    def __init__(
        self,
        space: Space,
        seed: int,
        protocol: type[Core] = FastCore,
        *,
        loss: float = 0.0,
        duplication: float = 0.0,
        delay: tuple[float, float] = (0.001, 0.005),
    ) -> None:
        self.space = space
        self.protocol = protocol
        self.loss = loss
        self.duplication = duplication
        self._delay_min = _instants(delay[0])
        self._delay_spread = _instants(delay[1]) - self._delay_min
        self.rng = Random(seed)
        self.now = 0.0
        self.messages_sent = 0
        self.hosts: dict[Address, Host] = {}
        self.other_incarnations: dict[int, Host] = {}  # of peers that move: joining, or lingering
        self.latency: Latency | None = None  # takes the place of `delay`
        self.is_cut: Callable[[Address, Address], bool] | None = None
        self.on_event: Callable[[Host, Event], None] | None = None
        self.on_incarnation: Callable[[Host, Host], None] | None = None  # the old one, and the new
        self.on_send: Callable[[Host, Message], None] | None = None
        # Told of each datagram that is dropped or late, by sender and recipient, and of each delay
        # at a stalled peer, by its address twice. Last comes the time until which it has effect.
        self.on_lapse: Callable[[Address, Address, float], None] = lambda *_: None
        self.on_timely: Callable[[Address, Address], None] = lambda *_: None  # of every other one
        self._cut_links: set[tuple[Address, Address]] = set()
        self._instant = 0
        self._calendar: defaultdict[int, list[tuple[_Action, Host, Any]]] = defaultdict(list)
        self._addresses = count(1)

    def add(self, site: Site, address: Address | None = None) -> Host:
        """Start a peer that knows no one. Its two timers tick out of phase with all others."""
        if address is None:
            number = next(self._addresses)
            address = f"10.{number >> 16}.{number >> 8 & 255}.{number & 255}", 7420
        self.hosts[address] = host = self.start_core(site, address)
        host.succession = _HostSuccession(self, host)
        return host

    def move(self, host: Host, position: Position, done: Callable[[], None] = lambda: None) -> None:
        """Any incarnation stands for its peer."""
        host.succession.move(position, done)

    def join(self, host: Host, seeds: Iterable[Host]) -> None:
        with self.driving(host) as core:
            if isinstance(core, FastCore):
                host.seeds = [seed.ref.address for seed in seeds]
                core.joining.begin(may_found=False)
            else:
                for seed in seeds:
                    core.build_list.linearize(seed.ref)

    def leave(self, host: Host) -> None:
        host.succession.leave()

    def crash(self, host: Host) -> None:
        while host.incarnations:
            self.stop_core(host.incarnations.pop())

    def cut(self, a: Host, b: Host, both_ways: bool = True) -> None:
        """Drop what a sends to b from now on. A link is two addresses, so it outlasts a restart."""
        self._cut_links.add((a.ref.address, b.ref.address))
        if both_ways:
            self._cut_links.add((b.ref.address, a.ref.address))

    def mend(self, a: Host, b: Host) -> None:
        """Restore the link in both directions."""
        self._cut_links -= {(a.ref.address, b.ref.address), (b.ref.address, a.ref.address)}

    def place_in_channel(self, host: Host, message: Message, delay: float) -> None:
        """A message that is already on its way, and so cannot be lost."""
        self._schedule(self.now + delay, self._receive, host, message)

    def later(self, delay: float, host: Host, action: Callable[[Host], None]) -> None:
        self._schedule(self.now + delay, lambda host, _: action(host), host, None)

    @contextmanager
    def driving(self, host: Host) -> Iterator[Core]:
        """For calling into a core from outside, as an application would."""
        host.core.advance(self.now)
        yield host.core
        host.core.settle()
        self._flush(host)

    def run(self, periods: float) -> None:
        calendar = self._calendar
        for instant in range(self._instant, self._instant + _instants(periods) + 1):
            self._instant, self.now = instant, instant / _INSTANTS_PER_PERIOD
            while instant in calendar:
                for action, host, argument in calendar.pop(instant):
                    if host.stalled_until > self.now:
                        self.on_lapse(host.ref.address, host.ref.address, host.stalled_until)
                        self._schedule(host.stalled_until, action, host, argument)
                    elif host.alive:
                        action(host, argument)

    def run_until(self, done: Callable[[], bool], limit: float, step: float = 0.1) -> float | None:
        """The periods that it took, or None if the limit came first."""
        for steps in range(math.ceil(limit / step) + 1):
            if done():
                return round(steps * step, 6)
            self.run(step)
        return None

    def start_core(self, site: Site, address: Address, own: PeerState | None = None) -> Host:
        key = self.space.peer_key(site.position, site.name)
        ref = Ref(key, self.rng.randrange(1, 1 << 63), site.name, site.position, address)
        host = Host(self.protocol(ref, self.space.bits, PERIOD, self.rng, self.now, own), ref)
        for timeout in (host.core.list_timeout, host.core.quad_timeout):
            self._schedule(self.now + self.rng.random(), self._tick, host, timeout)
        return host

    def stop_core(self, host: Host) -> None:
        host.alive = False
        if not self.other_incarnations.pop(host.ref.incarnation, None):
            del self.hosts[host.ref.address]

    def _schedule(self, time: float, action: _Action, host: Host, argument: Any) -> None:
        self._calendar[_instants(time)].append((action, host, argument))

    def _receive(self, host: Host, message: Message) -> None:
        host.core.receive(message, self.now)
        self._flush(host)

    def _tick(self, host: Host, timeout: Callable[[float], None]) -> None:
        timeout(self.now)
        self._schedule(self.now + timing.next_tick(PERIOD, self.rng), self._tick, host, timeout)
        self._flush(host)

    def _wake(self, host: Host, alarm: float) -> None:
        if alarm != host.alarm:
            return
        host.alarm = math.inf
        if host.core.context.alarm <= self.now:
            host.core.wake(self.now)
        self._flush(host)

    def _flush(self, host: Host) -> None:
        context = host.core.context
        while context.events:
            self._handle(host, context.events.pop(0))
        if context.outbox:
            self._transmit(host, context.outbox)
            context.outbox.clear()
        if context.alarm < host.alarm:
            host.alarm = context.alarm
            self._schedule(max(host.alarm, self.now), self._wake, host, host.alarm)

    def _handle(self, host: Host, event: Event) -> None:
        if self.on_event:
            self.on_event(host, event)
        if type(event) is SeedsDue:
            for seed in host.seeds:
                host.fast.joining.request_join(seed)
        elif type(event) is Outranked and host is host.succession.current:
            self.crash(host)
        elif host.alive:
            host.succession.handle(host, event)

    def _transmit(self, sender: Host, outbox: list[tuple[Address, int, Message]]) -> None:
        random, cut_links, latency = self.rng.random, self._cut_links, self.latency
        self.messages_sent += len(outbox)
        for address, recipient, message in outbox:
            if self.on_send:
                self.on_send(sender, message)
            host = self.hosts.get(address)
            if self.other_incarnations:
                host = self.other_incarnations.get(recipient, host)
            if host is None or (recipient != host.ref.incarnation and recipient != ANYONE):
                continue
            if (
                (self.loss and random() < self.loss)
                or (self.is_cut and self.is_cut(sender.ref.address, address))
                or (cut_links and (sender.ref.address, address) in cut_links)
            ):
                self.on_lapse(sender.ref.address, address, self.now)
                continue
            if latency:
                for _ in range(2 if self.duplication and random() < self.duplication else 1):
                    arrival = self._instant + max(1, _instants(latency(sender, host)))
                    self._carry(sender, host, message, arrival)
                continue
            arrival = self._instant + self._delay_min + int(self._delay_spread * random())
            self._carry(sender, host, message, arrival)
            if self.duplication and random() < self.duplication:
                self._carry(sender, host, message, arrival + int(self._delay_spread * random()))

    def _carry(self, sender: Host, host: Host, message: Message, arrival: int) -> None:
        """Every datagram that arrives goes through here, so that no late one goes unreported."""
        if arrival > self._instant + _LATE or host.stalled_until > self.now:
            read_at = max(arrival / _INSTANTS_PER_PERIOD, host.stalled_until)
            self.on_lapse(sender.ref.address, host.ref.address, read_at)
        else:
            self.on_timely(sender.ref.address, host.ref.address)
        self._calendar[arrival].append((self._receive, host, message))


class _HostSuccession(Succession[Host]):
    def __init__(self, network: Network, first: Host) -> None:
        super().__init__(network.space, first)
        self._network = network

    def _core(self, run: Host) -> Core:
        return run.core

    def _driving(self, run: Host) -> AbstractContextManager[Core]:
        return self._network.driving(run)

    def _start_successor(self, old: Host, anchor: Position) -> Host:
        network = self._network
        new = network.start_core(Site(old.ref.name, anchor), old.ref.address, old.core.context.own)
        new.seeds, new.succession = old.seeds, self
        network.other_incarnations[new.ref.incarnation] = new
        if network.on_incarnation:
            network.on_incarnation(old, new)
        return new

    def _stop(self, run: Host) -> None:
        self._network.stop_core(run)

    def _on_takeover(self, old: Host) -> None:
        network, new = self._network, self.current
        network.hosts[new.ref.address] = network.other_incarnations.pop(new.ref.incarnation)
        network.other_incarnations[old.ref.incarnation] = old

    def _on_anchor_taken(self, twin: Ref) -> None:
        pass

    def _on_departure(self) -> None:
        self._network.crash(self.current)


def _instants(periods: float) -> int:
    return math.ceil(periods * _INSTANTS_PER_PERIOD)
