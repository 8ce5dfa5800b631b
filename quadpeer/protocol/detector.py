"""Failure detection. Only a peer's own unanswered pings condemn another; no one's word does.

A list neighbour that misses a heartbeat, the quad edge whose turn it is, and the recipient of an
unacknowledged parcel become *suspects*, and are pinged every retry interval:

    7 pings unanswered    shunned: messages go round it, and other peers are asked to reach it
    24 pings unanswered   dead

Any sign of life ends a suspicion. Counting pings, not seconds, means that a peer which was itself
not running has gathered no evidence.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from quadpeer import limits
from quadpeer.protocol import timing
from quadpeer.protocol.context import Context
from quadpeer.protocol.messages import Inquiry, Ping, Pong
from quadpeer.protocol.refs import Ref, same
from quadpeer.protocol.table import Table

_LAST_LEG = 3


@dataclass(slots=True)
class _Suspicion:
    peer: Ref
    ping_at: float
    pings: int = 0


class Detector:
    def __init__(self, context: Context, table: Table, *, enabled: bool) -> None:
        self._context = context
        self._table = table
        self._enabled = enabled
        self._suspicions: dict[int, _Suspicion] = {}
        self._heard_at: dict[int, float] = {}  # for list neighbours and quad edges
        self._round_trip = 0.0
        self._next_rise_at = self._reassure_at = context.now

    def __len__(self) -> int:
        return len(self._suspicions) + len(self._heard_at)

    def heard(self, peer: Ref) -> None:
        if peer.instance in self._heard_at:
            self._heard_at[peer.instance] = self._context.now
        self._suspicions.pop(peer.instance, None)

    def forget(self, peer: Ref) -> None:
        self._suspicions.pop(peer.instance, None)

    def suspect(self, peer: Ref) -> None:
        suspicions = self._suspicions
        if self._enabled and peer.instance not in suspicions and len(suspicions) < limits.PARCELS:
            suspicions[peer.instance] = suspicion = _Suspicion(peer, self._context.now)
            self._ping(suspicion)

    def suspects(self, peer: Ref) -> bool:
        return peer.instance in self._suspicions

    def shuns(self, peer: Ref) -> bool:
        suspicion = self._suspicions.get(peer.instance)
        return suspicion is not None and suspicion.pings > timing.PINGS_TO_SHUN

    def probe_an_edge(self) -> None:
        """Ping the quad edge that has been quiet for longest."""
        table, now = self._table, self._context.now
        watched = [*table.quad.values(), *filter(None, table.neighbours)]
        self._heard_at = {w.instance: self._heard_at.get(w.instance, now) for w in watched}
        if table.quad:
            self.suspect(min(table.quad.values(), key=lambda w: self._heard_at[w.instance]))

    def excuse_everyone(self) -> None:
        """This peer was stalled or overloaded, so the silence may be its own doing."""
        for suspicion in self._suspicions.values():
            suspicion.pings = min(suspicion.pings, timing.PINGS_TO_SHUN)

    def reassure(self, watchers: Iterable[Ref]) -> None:
        """A full socket drops pings with the rest, so an overloaded peer speaks up unasked."""
        context = self._context
        if context.now >= self._reassure_at:
            shortest_retry = timing.retry_interval(context.period, 0.0)
            self._reassure_at = context.now + timing.REASSURANCE * shortest_retry
            for peer in watchers:
                context.send(peer, Ping(context.me, context.now, self._follows(peer)))

    def poll(self) -> list[Ref]:
        """Returns the peers that are now taken for dead."""
        context = self._context
        for neighbour, flank in zip(self._table.neighbours, self._table.flanks, strict=True):
            if neighbour and self._enabled:
                heard_at = self._heard_at.setdefault(neighbour.instance, context.now)
                since = max(heard_at, flank.changed_at)
                if context.is_due(since + timing.SILENCE * context.period):
                    self.suspect(neighbour)
        dead = []
        for suspicion in self._suspicions.values():
            if not context.is_due(suspicion.ping_at):
                continue
            if suspicion.pings >= timing.PINGS_TO_EVICT:
                dead.append(suspicion.peer)
            else:
                self._ping(suspicion)
        return dead

    def on_ping(self, ping: Ping) -> None:
        pong = Pong(self._context.me, ping.stamp, self._follows(ping.sender))
        self._context.send(ping.sender, pong)

    def on_pong(self, pong: Pong) -> None:
        self.note_delay(self._context.now - pong.stamp)

    def note_delay(self, seconds: float) -> None:
        """A round trip, or the lateness of this peer's own timer."""
        context = self._context
        sample = min(max(seconds, 0.0), max(context.period, 1.0))
        if sample < self._round_trip:
            self._round_trip = (self._round_trip + sample) / 2
        elif context.now >= self._next_rise_at:  # a burst of late pongs is one observation
            self._next_rise_at = context.now + context.retry
            self._round_trip += (sample - self._round_trip) / 4
        context.retry = timing.retry_interval(context.period, self._round_trip)

    def on_inquiry(self, inquiry: Inquiry) -> None:
        asker, helper, suspect = inquiry.asker, inquiry.helper, inquiry.suspect
        if inquiry.leg >= _LAST_LEG:
            self.heard(suspect)
        else:
            onward = Inquiry(asker, helper, suspect, inquiry.leg + 1)
            self._context.send((suspect, helper, asker)[inquiry.leg], onward)

    def _ping(self, suspicion: _Suspicion) -> None:
        context, peer = self._context, suspicion.peer
        suspicion.pings += 1
        suspicion.ping_at = context.now + context.retry
        context.wake_by(suspicion.ping_at)
        context.send(peer, Ping(context.me, context.now, self._follows(peer)))
        # Only once it is shunned: behind a one-way link, parcels must bounce before it is cleared.
        if suspicion.pings > timing.PINGS_TO_SHUN + 2 and (
            helpers := [w for w in self._table.known() if not self.suspects(w)]
        ):
            helper = context.rng.choice(helpers)
            context.send(helper, Inquiry(context.me, helper, peer, 0))

    def _follows(self, peer: Ref) -> bool:
        return same(self._table.quad.get(self._table.level(peer.key)), peer)
