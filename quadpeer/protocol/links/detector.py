"""The failure detector, after SWIM: probe, suspect, probe indirectly, evict.

A peer becomes a *suspect* when it is a list neighbour and misses a heartbeat, when it leaves a
message unanswered, or when its turn comes in the probing of quad edges, one a period. A suspect is
pinged about once a round trip:

    3 pings unanswered    other peers are asked to reach it (see `Detours`)
    7 pings unanswered    it is *unreachable*, and messages are routed round it
    24 pings unanswered   it is dead, and `Repair` evicts it

Any message from it ends the suspicion. Unlike in SWIM, verdicts are not gossiped: a peer evicts
only on its own unanswered pings. Counting pings, not seconds, means that a peer which was itself
not running has gathered no evidence.
"""

import math
from collections.abc import Callable, Iterable

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.messages import Ping, Pong
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.base.table import Table
from quadpeer.protocol.links.round_trips import RoundTrips


@struct
class Suspicion:
    peer: Ref
    ping_at: float
    pings: int = 0


class Detector(Mechanism):
    def __init__(
        self, context: Context, table: Table, round_trips: RoundTrips, *, enabled: bool
    ) -> None:
        self._context = context
        self._table = table
        self._round_trips = round_trips
        self._enabled = enabled
        self._suspicions: dict[int, Suspicion] = {}
        self._heard_at: dict[int, float] = {}  # for list neighbours and quad edges
        self._probe: Suspicion | None = None  # of the quad edge whose turn it is
        self._reassure_at = context.now
        self.probe_indirectly: Callable[[Ref], None] = lambda suspect: None  # see `Detours`

    def __len__(self) -> int:
        return len(self._suspicions) + len(self._heard_at)

    def heard(self, peer: Ref) -> None:
        self._suspicions.pop(peer.incarnation, None)
        if peer.incarnation in self._heard_at:
            self._heard_at[peer.incarnation] = self._context.now
            self._set_expected_alarm()

    def forget(self, peer: Ref) -> None:
        self._suspicions.pop(peer.incarnation, None)

    def suspect(self, peer: Ref, *, is_probe: bool = False) -> None:
        if self._may_suspect(peer):
            self._suspicions[peer.incarnation] = suspicion = Suspicion(peer, self._context.now)
            if is_probe:
                self._probe = suspicion
            self._ping(suspicion)

    def suspect_everyone(self) -> None:
        """Probe every known peer. Machines and links tend to fail together."""
        for peer in self._table.known():
            self.suspect(peer)

    def suspects(self, peer: Ref) -> bool:
        return peer.incarnation in self._suspicions

    def is_unreachable(self, peer: Ref) -> bool:
        suspicion = self._suspicions.get(peer.incarnation)
        return suspicion is not None and suspicion.pings > timing.PINGS_TO_BE_UNREACHABLE

    def is_long_unreachable(self, peer: Ref) -> bool:
        suspicion = self._suspicions.get(peer.incarnation)
        return suspicion is not None and suspicion.pings > timing.PINGS_TO_BE_UNREACHABLE + 2

    def has_lost_touch(self) -> bool:
        """Whether so many known peers are silent that one crash cannot explain it. This peer may
        then be the one that is cut off."""
        known = {w.incarnation: w for w in self._table.known()}
        silent = sum(map(self.is_unreachable, known.values())) + self._table.doubts.bit_count()
        return silent >= max(2, timing.SHARE_TO_LOSE_TOUCH * len(known))

    def leeway(self, peer: Ref) -> float:
        """How much later than usual a heartbeat may come from this peer, if its link is slow."""
        return self._round_trips.timeout(peer) - self._round_trips.pace

    def probe_an_edge(self) -> None:
        """Ping the quad edge that has been quiet for longest."""
        table, now, heard_at = self._table, self._context.now, self._heard_at
        watched = [*table.quad.values(), *filter(None, table.neighbours)]
        # With `now` first, `min` also repairs a stored time that is in the future, or is NaN.
        self._heard_at = {
            w.incarnation: min(now, heard_at.get(w.incarnation, now)) for w in watched
        }
        if unprobed := [w for w in table.quad.values() if w.incarnation not in self._suspicions]:
            edge = min(unprobed, key=lambda w: self._heard_at[w.incarnation])
            self.suspect(edge, is_probe=True)

    def excuse_everyone(self) -> None:
        """Put off all evictions. This peer was stalled or overloaded, so it may have missed the
        replies to its pings."""
        for suspicion in self._suspicions.values():
            suspicion.pings = min(suspicion.pings, timing.PINGS_TO_BE_UNREACHABLE)

    def reassure(self, peers: Iterable[Ref]) -> None:
        """Ping these peers to show that this one is alive. While it is overloaded, its socket may
        drop their pings, and they would evict it."""
        context = self._context
        if context.now >= self._reassure_at:
            self._reassure_at = context.now + self._reassurance_pause()
            for peer in peers:
                self.ping_once(peer)

    def ping_once(self, peer: Ref) -> None:
        context = self._context
        context.send(peer, Ping(context.me, context.now, self._has_edge_to(peer)))

    def tick(self) -> None:
        context = self._context
        self._reassure_at = context.no_later(self._reassure_at, self._reassurance_pause())
        for incarnation, suspicion in list(self._suspicions.items()):
            suspicion.pings = max(suspicion.pings, 0)
            suspicion.ping_at = context.no_later(suspicion.ping_at, self._pause(suspicion))
            if incarnation != suspicion.peer.incarnation:
                del self._suspicions[incarnation]
        self.probe_an_edge()

    def examine(self) -> list[Ref]:
        """Ping those that are due. Returns the peers that are now taken for dead."""
        context = self._context
        for side, neighbour in enumerate(self._table.neighbours):
            if neighbour and self._overdue_at(side, neighbour) <= context.now:
                self.suspect(neighbour)
        dead = []
        for suspicion in list(self._suspicions.values()):
            if suspicion.ping_at > context.now:
                self._await_reply(suspicion)
            elif suspicion.pings >= timing.PINGS_TO_EVICT:
                dead.append(suspicion.peer)
            else:
                self._ping(suspicion)
        self._set_expected_alarm()
        return dead

    def on_ping(self, ping: Ping) -> None:
        context = self._context
        pong = Pong(context.me, ping.stamp, self._has_edge_to(ping.sender), ping.direct)
        (context.send_direct if ping.direct else context.send)(ping.sender, pong)

    def time(self, peer: Ref, sent_at: float) -> None:
        """Record a round trip, and ping again if the sample needs confirming."""
        if self._round_trips.note(peer, sent_at):
            self.ping_once(peer)

    def _may_suspect(self, peer: Ref) -> bool:
        suspicions = self._suspicions
        is_new = (
            peer.incarnation not in suspicions and peer.incarnation != self._context.me.incarnation
        )
        return is_new and self._enabled and len(suspicions) < limits.ENVELOPES

    def _overdue_at(self, side: int, neighbour: Ref) -> float:
        context, changed_at = self._context, self._table.neighbour_states[side].changed_at
        heard_at = self._heard_at.setdefault(neighbour.incarnation, context.now)
        return (changed_at if changed_at > heard_at else heard_at) + timing.SILENCE * context.period

    def _await_reply(self, suspicion: Suspicion) -> None:
        """Set an alarm for the next ping. A routine probe gets only an expected alarm."""
        if suspicion is not self._probe or suspicion.pings > 1:
            self._context.wake_by(suspicion.ping_at)

    def _set_expected_alarm(self) -> None:
        """Wake up if a neighbour's heartbeat, or the reply to the probe, does not come in time."""
        probe, suspicions = self._probe, self._suspicions
        due = (
            probe.ping_at if probe and suspicions.get(probe.peer.incarnation) is probe else math.inf
        )
        for side, neighbour in enumerate(self._table.neighbours):
            if neighbour and self._may_suspect(neighbour):
                due = min(due, self._overdue_at(side, neighbour))
        self._context.expect_by(due)

    def _ping(self, suspicion: Suspicion) -> None:
        context, peer = self._context, suspicion.peer
        suspicion.pings += 1
        suspicion.ping_at = context.now + self._pause(suspicion)
        self._await_reply(suspicion)
        self.ping_once(peer)
        if suspicion.pings > timing.PINGS_TO_PROBE_INDIRECTLY:
            self.probe_indirectly(peer)
        if suspicion.pings == timing.PINGS_TO_BE_UNREACHABLE + 1 and any(
            same(neighbour, peer) for neighbour in self._table.neighbours
        ):
            self.suspect_everyone()  # to learn, before any eviction, if this peer is cut off

    def _pause(self, suspicion: Suspicion) -> float:
        """The wait after a ping: a whole timeout after the first and the last. Those between follow
        faster, so that a distant peer's crash is detected in a few round trips."""
        round_trips, pings = self._round_trips, suspicion.pings
        timeout = round_trips.timeout(suspicion.peer)
        if not round_trips:  # nothing has been timed yet, so the network may be slow
            usual = timing.retry_interval(self._context.period, 0.0)
            return max(timeout, usual * timing.backoff(pings))
        if pings <= 1 or pings >= timing.PINGS_TO_EVICT:
            return timeout
        return max(round_trips.pace, timeout / timing.PINGS_IN_A_TIMEOUT)

    def _reassurance_pause(self) -> float:
        return timing.REASSURANCE * timing.retry_interval(self._context.period, 0.0)

    def _has_edge_to(self, peer: Ref) -> bool:
        return same(self._table.quad.get(self._table.level(peer.key)), peer)
