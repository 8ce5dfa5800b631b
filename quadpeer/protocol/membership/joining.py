"""Getting into the overlay, and back into it after a partition.

A joiner knocks at its seeds until one welcomes it, and BuildList does the rest. It starts with
every area in doubt, and is ready when it has an edge or a proof of vacancy for each, and its
neighbours vouch for its place. A joiner that no seed answers holds back all that join it. Joiners
that are all each other's seeds found an overlay together.

Seeds and lost peers are knocked at for ever, slowly. A peer with e edges stands for about 2^e
peers, and knocks that much less often, so a seed hears from each component at a steady rate.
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
        self.lost: deque[Address] = deque(maxlen=limits.LOST_PEERS)
        self._joining_seeds: deque[int] = deque(maxlen=limits.SEEDS)  # seeds that are joining too
        self._placed_at = math.inf
        self._request_at = math.inf
        self._requests = 0
        self._was_welcomed = False
        self._found_at = math.inf
        self._periods = 0

    def found(self) -> None:
        """Start as an overlay of one, with no seed."""
        self._context.is_founder, self._context.founded_at = True, self._context.now

    def begin(self, *, may_found: bool) -> None:
        """With `may_found`, a peer that hears from no one starts an overlay of its own."""
        self._gap_proof.is_new, self._gap_proof.welcome_expires_at = True, self._context.now
        self._explore()
        self._request_eagerly()
        if may_found:
            self._allow_founding()

    def begin_beside(self, member: Ref, known: list[Ref]) -> None:
        """For another incarnation of a member, which hands over what it knows. It needs no seed."""
        self._gap_proof.is_new, self._gap_proof.welcome_expires_at = True, self._context.now
        self._gap_proof.knows_a_member_until = self._context.now + self._member_life()
        self._explore()
        for peer in sorted([member, *known], key=lambda w: abs(w.key - self._context.me.key)):
            self._list.learn(peer)

    def lean_on(self, member: Ref) -> None:
        """Such an incarnation's way in, should it lose all others."""
        if self._table.alone or not self._gap_proof.knows_a_member:
            self._gap_proof.knows_a_member_until = self._context.now + self._member_life()
            self._list.linearize(member)

    def resume(self, old: "Joining") -> None:
        """Go on where an incarnation that knows no one has got to."""
        self.lost = old.lost
        if old._gap_proof.is_new:
            self.begin(may_found=old._found_at < math.inf)
        else:
            self.isolate()

    def request_join(self, address: Address) -> None:
        self._context.request_join(
            address, again=self._request_at < math.inf and self._requests > 1
        )

    def on_join_request(self, knock: JoinRequest) -> None:
        context = self._context
        context.events.append(JoinRequested(knock.sender, knock.period, knock.is_new))
        welcome = Welcome(context.me, knock.stamp, self._gap_proof.knows_a_member, context.period)
        context.send(knock.sender, welcome)
        if knock.again:
            self._detector.suspect(knock.sender)  # the way back may need a detour

    def on_welcome(self, welcome: Welcome) -> None:
        context, peer = self._context, welcome.sender
        context.events.append(Welcomed(peer, welcome.period))
        if peer.incarnation == context.me.incarnation:
            context.is_founder = True  # it is one of its own seeds
            self._allow_founding()
            return
        if welcome.stamp is not None:
            self._detector.time(peer, welcome.stamp)
        if peer.address in self.lost:
            self.lost.remove(peer.address)
        self._request_at, self._requests, self._was_welcomed = math.inf, 0, True
        if (
            self._gap_proof.is_new
        ):  # until it has met a member, it checks that its way in stays open
            self._request_at = context.now + context.period / 2
            self._gap_proof.welcome_expires_at = context.now + self._welcome_life()
            context.wake_by(context.now)
            if welcome.knows_a_member:
                self._placed_at = math.inf
                self._gap_proof.knows_a_member_until = context.now + self._member_life()
            elif (
                peer.incarnation in self._joining_seeds
            ):  # passing it on again would disturb the calm
                return
            else:
                self._joining_seeds.append(peer.incarnation)
        self._list.linearize(peer)

    def seek_the_rest(self) -> None:
        """The overlay may have come apart here."""
        if self._request_at == math.inf:
            self._request_eagerly()

    def remember_lost(self, address: Address) -> None:
        if address not in self.lost:
            self.lost.append(address)

    def isolate(self) -> None:
        if self._context.state in (State.READY, State.JOINING) and not self._gap_proof.is_new:
            self._context.become(State.ISOLATED)
            self._request_eagerly()

    def tick(self) -> None:
        context = self._context
        if context.is_leaving:
            return
        self._mend()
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
        if not gap_proof.knows_a_member:  # long enough to hear of any of them whose seed has gone
            calm_at = max(calm_at, self._placed_at + self._welcome_life() + calm)
        if not table.doubts and not table.contacts and context.is_due(calm_at):
            self._become_ready()

    def _become_ready(self) -> None:
        self._gap_proof.is_new = False
        self._found_at = math.inf
        self._context.become(State.READY)
        self._context.wake_by(self._context.now)

    def _member_life(self) -> float:
        """Too short to notice that the member has crashed, and then sit out the quarantine."""
        return timing.QUARANTINE * self._context.period

    def _welcome_life(self) -> float:
        return timing.WELCOME_LIFE * self._context.period + 2 * self._context.retry

    def _explore(self) -> None:
        self._context.become(State.JOINING)
        self._table.doubts = (1 << self._context.bits) - 1
        for level in self._table.quad:
            self._table.doubts &= ~(1 << level)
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

    def _mend(self) -> None:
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
