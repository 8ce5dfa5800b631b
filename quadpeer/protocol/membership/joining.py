"""Joining the overlay, and rejoining it after a partition.

A joiner sends join requests to its seeds until one answers with a Welcome. BuildList then carries
it to its place in the list. It starts with every area in doubt, and is ready when each area has an
edge or is proven empty, and its own place is proven (see `GapProof`). So a joiner that no seed
answers holds back all that join through it. Joiners that are all each other's seeds found an
overlay together.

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
from quadpeer.protocol.base.table import SIDES
from quadpeer.protocol.links.links import Links


class Joining(Mechanism):
    def __init__(self, links: Links, build_list: FastList) -> None:
        self._context = links.context
        self._table = links.table
        self._list = build_list
        self._gap_proof = links.gap_proof
        self._detector = links.detector
        self.lost: deque[Address] = deque(maxlen=limits.LOST_PEERS)  # evicted, and still tried
        self._joining_seeds: deque[int] = deque(maxlen=limits.SEEDS)  # seeds that are joining too
        self._placed_at = math.inf  # since when its place in the list has been proven
        self._request_at = math.inf  # of the next round of join requests
        self._requests = 0
        self._was_welcomed = False
        self._found_at = math.inf  # when to found an overlay, if no one has answered
        self._periods = 0

    @property
    def is_new(self) -> bool:
        """Whether it has never been a member."""
        return self._gap_proof.is_new

    @property
    def may_found(self) -> bool:
        return self._found_at < math.inf

    @property
    def knows_a_member(self) -> bool:
        return self._gap_proof.knows_a_member

    def found(self) -> None:
        """Start as an overlay of one, with no seed."""
        self._context.own.is_founder, self._context.founded_at = True, self._context.now

    def begin(self, *, may_found: bool) -> None:
        """With `may_found`, a peer that hears from no one starts an overlay of its own."""
        self._gap_proof.is_new, self._gap_proof.welcome_expires_at = True, self._context.now
        self._explore()
        self._request_eagerly()
        if may_found:
            self._allow_founding()

    def begin_beside(self, member: Ref, known: list[Ref]) -> None:
        """Join as the next incarnation of `member`, a peer that moves. The references that it knows
        take the place of seeds."""
        self._gap_proof.is_new, self._gap_proof.welcome_expires_at = True, self._context.now
        self._gap_proof.knows_a_member_until = self._context.now + self._member_life()
        self._explore()
        for peer in sorted([member, *known], key=lambda w: abs(w.key - self._context.me.key)):
            self._list.learn(peer)

    def lean_on(self, member: Ref) -> None:
        """Use the previous incarnation as a way into the overlay, if there is no other."""
        if self._table.alone or not self._gap_proof.knows_a_member:
            self._gap_proof.knows_a_member_until = self._context.now + self._member_life()
            self._list.linearize(member)

    def resume(self, old: "Joining") -> None:
        """Take over from an earlier incarnation that knew no other peer."""
        self.lost = old.lost
        if old.is_new:
            self.begin(may_found=old.may_found)
        else:
            self.isolate()

    def request_join(self, address: Address) -> None:
        self._context.request_join(
            address, again=self._request_at < math.inf and self._requests > 1
        )

    def on_join_request(self, request: JoinRequest) -> None:
        context = self._context
        context.events.append(JoinRequested(request.sender, request.period, request.is_new))
        welcome = Welcome(context.me, request.stamp, self._gap_proof.knows_a_member, context.period)
        context.send(request.sender, welcome)
        if request.again:
            self._detector.suspect(request.sender)  # its earlier Welcomes were lost: try a detour

    def on_welcome(self, welcome: Welcome) -> None:
        context, peer = self._context, welcome.sender
        context.events.append(Welcomed(peer, welcome.period))
        if peer.incarnation == context.me.incarnation:
            context.own.is_founder = True  # it is one of its own seeds
            self._allow_founding()
            return
        if welcome.stamp is not None:
            self._detector.time(peer, welcome.stamp)
        if peer.address in self.lost:
            self.lost.remove(peer.address)
        self._request_at, self._requests, self._was_welcomed = math.inf, 0, True
        if self._gap_proof.is_new:
            # Until it has met a member, it keeps checking that its seed is alive.
            self._request_at = context.now + context.period / 2
            self._gap_proof.welcome_expires_at = context.now + self._welcome_life()
            context.wake_by(context.now)
            if welcome.knows_a_member:
                self._placed_at = math.inf
                self._gap_proof.knows_a_member_until = context.now + self._member_life()
            elif peer.incarnation in self._joining_seeds:
                return  # delegating it again would restart the wait for a calm list
            else:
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

    def isolate(self) -> None:
        """This peer has lost its last neighbour. Go back to the seeds."""
        if self._context.state in (State.READY, State.JOINING) and not self._gap_proof.is_new:
            self._context.become(State.ISOLATED)
            self._request_eagerly()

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
        context, table = self._context, self._table
        if context.is_leaving or (self._request_at == math.inf and context.state is State.READY):
            return
        if context.state is State.ISOLATED and not table.alone:
            self._explore()
        if context.state is State.JOINING:
            self._become_ready_if_due()
        if context.state is State.JOINING and table.alone:
            self.isolate()
        gives_up = (
            context.state is State.READY and self._requests >= timing.JOIN_REQUESTS_WHEN_READY
        )
        if gives_up or (self._was_welcomed and self._gap_proof.knows_a_member):
            self._request_at = math.inf
        if context.is_due(self._request_at):
            context.events.append(SeedsDue())
            self._requests += 1
            self._request_at = context.now + timing.next_tick(self._request_pause(), context.rng)
            context.wake_by(self._request_at)

    def _become_ready_if_due(self) -> None:
        context, table, gap_proof = self._context, self._table, self._gap_proof
        if gap_proof.is_new and context.is_due(self._found_at):
            if table.alone:
                table.doubts, context.founded_at = 0, context.now
                self._become_ready()
                return
            gap_proof.welcome_expires_at = context.now + self._welcome_life()
        if table.alone or any(map(gap_proof.first_unproven, SIDES)):
            self._placed_at = math.inf
            return
        self._placed_at = min(self._placed_at, context.now)
        calm = timing.CALM_TO_JOIN_RETRIES * context.retry
        calm_at = max(table.changed_at, self._placed_at)
        calm_at += max(timing.CALM_TO_JOIN * context.period, calm)
        if not gap_proof.knows_a_member:
            # All are joiners. Wait long enough to hear if one of them has lost its seed.
            calm_at = max(calm_at, self._placed_at + self._welcome_life() + calm)
        if not table.doubts and not table.contacts and context.is_due(calm_at):
            self._become_ready()

    def _become_ready(self) -> None:
        self._gap_proof.is_new = False
        self._found_at = math.inf
        self._context.become(State.READY)
        self._context.wake_by(self._context.now)

    def _member_life(self) -> float:
        """How long hearing of a member counts for. It must end before that member's crash could be
        detected and the quarantine be over."""
        return timing.QUARANTINE * self._context.period

    def _welcome_life(self) -> float:
        return timing.WELCOME_LIFE * self._context.period + 2 * self._context.retry

    def _explore(self) -> None:
        """Start joining, with every area in doubt that has no edge."""
        self._context.become(State.JOINING)
        self._table.doubt_areas_without_an_edge()
        self._context.wake_by(self._context.now)

    def _request_eagerly(self) -> None:
        self._request_at, self._requests, self._was_welcomed = self._context.now, 0, False
        self._context.wake_by(self._request_at)

    def _request_pause(self) -> float:
        shortest, longest = timing.JOIN_BACKOFF
        doublings = min(max(self._requests - 1, 0), 16)
        return min(shortest * (1 << doublings), longest) * self._context.period

    def _allow_founding(self) -> None:
        context = self._context
        self._found_at = min(context.now + timing.FOUNDING_WAIT * context.period, self._found_at)
        context.wake_by(context.now)

    def _repair_state(self) -> None:
        context, gap_proof = self._context, self._gap_proof
        if self._found_at != math.inf:
            self._allow_founding()
        gap_proof.welcome_expires_at = context.no_later(
            gap_proof.welcome_expires_at, self._welcome_life()
        )
        gap_proof.knows_a_member_until = context.no_later(
            gap_proof.knows_a_member_until, self._member_life()
        )
        if not self._placed_at <= context.now:
            self._placed_at = math.inf
        self._requests = max(self._requests, 0)
        context.founded_at = context.no_later(context.founded_at)
        if self._request_at != math.inf:
            self._request_at = context.no_later(self._request_at, 2 * self._request_pause())
        elif not gap_proof.knows_a_member or context.state is State.ISOLATED:
            self._request_eagerly()
