"""Joining the overlay, and rejoining it after a partition.

A joiner sends join requests to its seeds until one answers with a Welcome. BuildList then carries
it to its place in the list, and `Placement` decides when it has arrived. This module only says when
to send join requests, and to whom.

To heal partitions, a member goes on sending occasional join requests to its seeds and to the peers
that it has evicted. A peer with e edges is one of about 2^e, and sends to its seeds that much less
often. So a seed hears from each partition at a steady rate, whatever its size.
"""

import math
from collections import deque

from quadpeer import limits
from quadpeer.protocol.acceleration.fast_list import FastList
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import JoinRequested, SeedsDue, State, Welcomed
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.messages import JoinRequest, Welcome
from quadpeer.protocol.base.refs import Address, Ref
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.links.placement import Trigger


class Joining(Mechanism):
    def __init__(self, links: Links, build_list: FastList) -> None:
        self._context = links.context
        self._table = links.table
        self._list = build_list
        self._placement = links.placement
        self._detector = links.detector
        self.lost: deque[Address] = deque(maxlen=limits.LOST_PEERS)  # evicted, and still tried
        self._joining_seeds: deque[int] = deque(maxlen=limits.SEEDS)  # seeds that are joining too
        self._request_at = math.inf  # of the next round of join requests
        self._requests = 0
        self._was_welcomed = False
        self._periods = 0
        links.placement.on_isolation = self._request_eagerly

    @property
    def is_new(self) -> bool:
        return self._placement.is_new

    @property
    def may_found(self) -> bool:
        return self._placement.may_found

    @property
    def knows_a_member(self) -> bool:
        return self._placement.knows_a_member

    def found(self) -> None:
        """Start as an overlay of one, with no seed."""
        self._context.own.is_seedless = True
        self._placement.fire(Trigger.FOUND)

    def begin(self, *, may_found: bool) -> None:
        """With `may_found`, a peer that hears from no one starts an overlay of its own."""
        self._placement.fire(Trigger.JOIN)
        self._request_eagerly()
        if may_found:
            self._placement.allow_founding()

    def begin_beside(self, member: Ref, known: list[Ref]) -> None:
        """Join as the next incarnation of `member`, a peer that moves. The references that it knows
        take the place of seeds."""
        self._placement.fire(Trigger.JOIN)
        self._placement.on_member_known()
        for peer in sorted([member, *known], key=lambda w: abs(w.key - self._context.me.key)):
            self._list.learn(peer)

    def lean_on(self, member: Ref) -> None:
        """Use the previous incarnation as a way into the overlay, if there is no other."""
        if self._table.alone or not self._placement.knows_a_member:
            self._placement.on_member_known()
            self._list.linearize(member)

    def resume(self, old: "Joining") -> None:
        """Take over from an earlier incarnation that knew no other peer."""
        self.lost = old.lost
        if old.is_new:
            self.begin(may_found=old.may_found)
        else:
            self._placement.fire(Trigger.CUT_OFF)

    def request_join(self, address: Address) -> None:
        self._context.request_join(
            address, again=self._request_at < math.inf and self._requests > 1
        )

    def on_join_request(self, request: JoinRequest) -> None:
        context = self._context
        context.events.append(JoinRequested(request.sender, request.period, request.is_new))
        # It does not pass on what it has only heard. Joiners could otherwise keep each other
        # believing in a member that has crashed, and become an overlay of their own.
        welcome = Welcome(context.me, request.stamp, self._placement.sees_a_member, context.period)
        context.send(request.sender, welcome)
        if request.again:
            self._detector.suspect(request.sender)  # its earlier Welcomes were lost: try a detour

    def on_welcome(self, welcome: Welcome) -> None:
        context, peer = self._context, welcome.sender
        context.events.append(Welcomed(peer, welcome.period))
        if peer.incarnation == context.me.incarnation:
            context.own.is_seedless = True  # it is one of its own seeds
            self._placement.allow_founding()
            return
        if welcome.stamp is not None:
            self._detector.time(peer, welcome.stamp)
        if peer.address in self.lost:
            self.lost.remove(peer.address)
        self._request_at, self._requests, self._was_welcomed = math.inf, 0, True
        if self._placement.is_new:
            # Until it has met a member, it keeps checking that its seed is alive.
            self._request_at = context.now + context.period / 2
            context.wake_by(context.now)
            self._placement.on_welcome(knows_a_member=welcome.knows_a_member)
            if not welcome.knows_a_member:
                if peer.incarnation in self._joining_seeds:
                    return  # delegating it again would restart the wait for a calm list
                self._joining_seeds.append(peer.incarnation)
        self._list.linearize(peer)

    def look_for_other_partitions(self) -> None:
        """Send join requests to the seeds now: several peers were lost, which may be a
        partition."""
        if self._request_at == math.inf:
            self._request_eagerly()

    def remember_lost(self, address: Address) -> None:
        if address not in self.lost:
            self.lost.append(address)

    def tick(self) -> None:
        context = self._context
        if context.is_leaving:
            return
        self._repair_state()
        self._periods += 1
        if self.lost and (self._periods % timing.LOST_RETRY == 0 or self._table.alone):
            self.request_join(self.lost[-1])
            self.lost.rotate()
        if context.draws(4 << len(self._table.quad)):
            context.events.append(SeedsDue())

    def poll(self) -> None:
        context = self._context
        if context.is_leaving or self._request_at == math.inf:
            return
        gives_up = (
            context.state is State.READY and self._requests >= timing.JOIN_REQUESTS_WHEN_READY
        )
        if gives_up or (self._was_welcomed and self._placement.knows_a_member):
            self._request_at = math.inf
        if context.is_due(self._request_at):
            context.events.append(SeedsDue())
            self._requests += 1
            self._request_at = context.now + timing.next_tick(self._request_pause(), context.rng)
            context.wake_by(self._request_at)

    def _request_eagerly(self) -> None:
        self._request_at, self._requests, self._was_welcomed = self._context.now, 0, False
        self._context.wake_by(self._request_at)

    def _request_pause(self) -> float:
        shortest, longest = timing.JOIN_BACKOFF
        doublings = min(max(self._requests - 1, 0), 16)
        return min(shortest * (1 << doublings), longest) * self._context.period

    def _repair_state(self) -> None:
        context = self._context
        self._requests = max(self._requests, 0)
        if self._request_at != math.inf:
            self._request_at = context.no_later(self._request_at, 2 * self._request_pause())
        elif not self._placement.knows_a_member or context.state is State.ISOLATED:
            self._request_eagerly()
