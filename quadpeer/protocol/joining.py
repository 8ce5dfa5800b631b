"""Getting into the overlay, and back into it after a partition.

A joiner knocks at its seeds until one welcomes it, and BuildList does the rest. It starts with
every area in doubt, and is ready when it has an edge or a proof of vacancy for each.

Seeds and lost peers are knocked at for ever, slowly. A peer with e edges stands for about 2^e
peers, and knocks that much less often, so a seed hears from each component at a steady rate.
"""

import math
from collections import deque

from quadpeer import limits
from quadpeer.protocol import timing
from quadpeer.protocol.build_list import BuildList
from quadpeer.protocol.context import Context
from quadpeer.protocol.events import SeedsDue, State, Welcomed
from quadpeer.protocol.messages import Knock, Welcome
from quadpeer.protocol.refs import ANYONE, Address
from quadpeer.protocol.table import Table


class Joining:
    def __init__(self, context: Context, table: Table, build_list: BuildList) -> None:
        self._context = context
        self._table = table
        self._list = build_list
        self.lost: deque[Address] = deque(maxlen=limits.LOST_PEERS)
        self._knock_at = math.inf
        self._backoff = 0.0
        self._found_at = math.inf
        self._periods = 0

    def begin(self, *, may_found: bool) -> None:
        """With `may_found`, a peer that hears from no one starts an overlay of its own."""
        self._explore()
        self._knock_eagerly()
        if may_found:
            self._allow_founding()

    def knock(self, address: Address) -> None:
        self._context.outbox.append((address, ANYONE, Knock(self._context.me)))

    def on_knock(self, knock: Knock) -> None:
        self._context.send(knock.sender, Welcome(self._context.me))

    def on_welcome(self, welcome: Welcome) -> None:
        context, peer = self._context, welcome.sender
        context.events.append(Welcomed(peer))
        if peer.instance == context.me.instance:
            self._allow_founding()  # it is one of its own seeds
            return
        if peer.address in self.lost:
            self.lost.remove(peer.address)
        self._knock_at = math.inf
        self._list.linearize(peer)

    def remember_lost(self, address: Address) -> None:
        if address not in self.lost:
            self.lost.append(address)

    def isolate(self) -> None:
        if self._context.state is State.READY:
            self._context.become(State.ISOLATED)
            self._knock_eagerly()

    def retry_the_absent(self) -> None:
        """Called once a period."""
        context = self._context
        self._periods += 1
        if self.lost and (self._periods % timing.LOST_RETRY == 0 or self._table.alone):
            self.knock(self.lost[-1])
            self.lost.rotate()
        if context.rng.randrange(4 << len(self._table.quad)) == 0:
            context.events.append(SeedsDue())

    def poll(self) -> None:
        context, table = self._context, self._table
        if context.state is State.ISOLATED and not table.alone:
            self._explore()
        if context.state is State.JOINING:
            self._become_ready_if_due()
            if table.alone and self._knock_at == math.inf:
                self._knock_eagerly()
        if context.is_due(self._knock_at):
            context.events.append(SeedsDue())
            self._knock_at = context.now + timing.next_tick(self._backoff, context.rng)
            self._backoff = min(2 * self._backoff, timing.KNOCK_BACKOFF[1] * context.period)
            context.wake_by(self._knock_at)

    def _become_ready_if_due(self) -> None:
        context, table = self._context, self._table
        if table.alone:
            if context.is_due(self._found_at):
                table.doubts = 0
                context.become(State.READY)
        elif not table.doubts and not table.contacts:
            calm_at = table.changed_at + timing.CALM_TO_JOIN * context.period
            if context.is_due(calm_at):
                context.become(State.READY)

    def _explore(self) -> None:
        self._context.become(State.JOINING)
        self._table.doubts = (1 << self._context.bits) - 1
        for level in self._table.quad:
            self._table.doubts ^= 1 << level
        self._context.wake_by(self._context.now)

    def _knock_eagerly(self) -> None:
        self._knock_at = self._context.now
        self._backoff = timing.KNOCK_BACKOFF[0] * self._context.period
        self._context.wake_by(self._knock_at)

    def _allow_founding(self) -> None:
        context = self._context
        self._found_at = min(self._found_at, context.now + timing.FOUNDING_WAIT * context.period)
        context.wake_by(context.now)
