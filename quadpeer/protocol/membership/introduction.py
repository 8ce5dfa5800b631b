"""All the membership that a peer has under the paper's rules.

The paper begins with a weakly connected graph, and does not say where it comes from. A real peer
knows only the address of a seed, and BuildList needs a reference. So the peer sends join requests
until another peer answers, and gives that peer's reference to BuildList. Then it asks no more.

The paper has no crashes or leaves, so nothing here repairs one. A peer only notices that a list
neighbour has stopped, so that its user can be told why the overlay stays broken.
"""

import math

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.events import FellSilent, JoinRequested, SeedsDue, State, Welcomed
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import JoinRequest, QLinearize, Step, Welcome
from quadpeer.protocol.base.refs import Address, Ref, same
from quadpeer.protocol.base.table import SIDES, Table
from quadpeer.protocol.paper.build_list import BuildList
from quadpeer.protocol.paper.build_quad_tree import BuildQuadTree


class Introduction(Mechanism):
    """It has the interface of `Joining`, which is the accelerated protocol's way of joining, so
    that the daemon need not know which protocol it runs."""

    lost: tuple[Address, ...] = ()  # the evicted peers, of which the paper's rules have none
    knows_a_member = True  # any peer that answers is as good a way in as any other

    def __init__(
        self, context: Context, table: Table, build_list: BuildList, quad_tree: BuildQuadTree
    ) -> None:
        self._context = context
        self._table = table
        self._list = build_list
        self._quad_tree = quad_tree
        self._founding_due_at = math.inf  # it founds an overlay if no one has answered by then
        self._silent_periods = [0, 0]  # of each list neighbour

    @property
    def is_new(self) -> bool:
        return self._context.state is State.JOINING

    @property
    def may_found(self) -> bool:
        return self.is_new and self._founding_due_at < math.inf

    def handlers(self) -> Handlers:
        return {
            JoinRequest: self._on_join_request,
            Welcome: self._on_welcome,
            QLinearize: self._on_q_linearize,
        }

    def found(self) -> None:
        """Start a new overlay. There is nothing to do, as a lone peer is in a legitimate state."""

    def begin(self, *, may_found: bool) -> None:
        """With `may_found`, a peer that hears from no one starts an overlay of its own."""
        self._context.become(State.JOINING)
        self._context.events.append(SeedsDue())
        if may_found:
            self._allow_founding()

    def request_join(self, address: Address) -> None:
        self._context.request_join(address)

    def silent_neighbours(self) -> list[Ref]:
        pairs = zip(self._table.neighbours, self._silent_periods, strict=True)
        return [w for w, periods in pairs if w and periods >= timing.SILENCE_TO_REPORT]

    def tick(self) -> None:
        context, table = self._context, self._table
        if self.is_new:
            if context.now >= self._founding_due_at:
                context.become(State.READY)
            else:
                context.events.append(SeedsDue())
        # A live neighbour sends a QLinearize each period, or else a closer peer soon replaces it.
        for side in SIDES:
            neighbour, changed_at = table.neighbours[side], table.neighbour_states[side].changed_at
            has_had_time = neighbour and context.now - changed_at > context.period
            self._silent_periods[side] = self._silent_periods[side] + 1 if has_had_time else 0
            if neighbour and self._silent_periods[side] == timing.SILENCE_TO_REPORT:
                context.events.append(FellSilent(neighbour))

    def _on_join_request(self, request: JoinRequest) -> None:
        context = self._context
        context.events.append(JoinRequested(request.sender, request.period, request.is_new))
        welcome = Welcome(context.me, request.stamp, self.knows_a_member, context.period)
        context.send(request.sender, welcome)

    def _on_welcome(self, welcome: Welcome) -> None:
        context = self._context
        context.events.append(Welcomed(welcome.sender, welcome.period))
        if same(welcome.sender, context.me):  # it is one of its own seeds
            self._allow_founding()
            return
        self._list.linearize(welcome.sender)
        if self.is_new:
            context.become(State.READY)

    def _on_q_linearize(self, message: QLinearize) -> None:
        if message.peer and message.step is Step.ASK:
            side = self._table.side(message.peer.key)
            if same(self._table.neighbours[side], message.peer):
                self._silent_periods[side] = 0
        self._quad_tree.q_linearize(message)

    def _allow_founding(self) -> None:
        context = self._context
        self._founding_due_at = min(
            self._founding_due_at, context.now + timing.FOUNDING_WAIT * context.period
        )
