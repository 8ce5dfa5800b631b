"""The first stop for messages that show their sender to be alive: pings, heartbeats, envelopes.

Before such a message goes to its own mechanism, it ends any suspicion of its sender, and may lift
the sender's tombstone. If this peer is leaving, the sender gets a Leave instead of an answer.
"""

from quadpeer.protocol.acceleration.fast_list import FastList
from quadpeer.protocol.acceleration.fast_quad_tree import FastQuadTree
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.membership.joining import Joining
from quadpeer.protocol.membership.leaving import Leaving
from quadpeer.protocol.membership.losses import Losses
from quadpeer.protocol.membership.seedless import Seedless

_TAKEN_WHILE_LEAVING = m.Leave, m.MoveMarker, m.Invalidation, m.Update, m.Sublease, m.Announced


class Inbound(Mechanism):
    def __init__(
        self,
        links: Links,
        fast_list: FastList,
        quad_tree: FastQuadTree,
        joining: Joining,
        leaving: Leaving,
        seedless: Seedless,
        losses: Losses,
    ) -> None:
        self._context = links.context
        self._links = links
        self._list = fast_list
        self._quad_tree = quad_tree
        self._joining = joining
        self._leaving = leaving
        self._seedless = seedless
        self._losses = losses

    def handlers(self) -> Handlers:
        return {
            m.Envelope: self._on_envelope,
            m.Ack: self._on_ack,
            m.QLinearize: self._on_q_linearize,
            m.Ping: self._on_ping,
            m.Pong: self._on_ping,
            m.JoinRequest: self._on_join_request,
            m.Welcome: self._on_welcome,
        }

    def _heard(self, sender: Ref, asked_at: float | None = None) -> None:
        links = self._links
        was_barred = links.tombstones.bars(sender)
        if was_barred and not links.tombstones.revive(sender, asked_at):
            return
        links.detector.heard(sender)
        links.reverse_edges.heard(sender)
        self._losses.on_heard(sender)
        if was_barred:
            self._list.linearize(sender)

    def _turns_away(self, sender: Ref, asked_at: float | None = None) -> bool:
        """Note that the sender is alive. If this peer is leaving, say so, and return True. Even a
        leaver must note it, or it would take the sender for unreachable, and stop repeating its
        Leave to it."""
        if self._context.is_leaving:
            self._links.detector.heard(sender)
            self._leaving.turn_away(sender, is_needed=asked_at is None)
            return True
        self._heard(sender, asked_at)
        return False

    def _on_envelope(self, envelope: m.Envelope) -> None:
        if type(envelope.content) in _TAKEN_WHILE_LEAVING or not self._turns_away(envelope.sender):
            self._links.reliable.on_envelope(envelope)

    def _on_ack(self, ack: m.Ack) -> None:
        context = self._context
        if recipient := self._links.reliable.acknowledge(ack.ticket):
            self._heard(recipient)
            if self._links.placement.phase.joins and not self._links.reliable.is_delegating():
                context.wake_by(context.now + timing.GOOD_NEWS_WAIT * context.period)

    def _on_q_linearize(self, message: m.QLinearize) -> None:
        step, sender = message.step, message.peer
        if sender and (step is m.Step.ASK or step is m.Step.GREET) and self._turns_away(sender):
            return
        if not self._context.is_leaving:
            self._quad_tree.q_linearize(message)
        elif sender and step is m.Step.CHOOSE:  # the asker may hold this peer as its contact
            self._leaving.turn_away(sender)

    def _on_ping(self, message: m.Ping | m.Pong) -> None:
        links = self._links
        asked_at = message.stamp if isinstance(message, m.Pong) else None
        if self._turns_away(message.sender, asked_at):
            return
        if isinstance(message, m.Ping):
            links.detector.on_ping(message)
        if links.tombstones.bars(message.sender):
            return
        if isinstance(message, m.Pong):
            links.detector.time(message.sender, message.stamp)
            links.placement.on_pong(message.sender, message.stamp)
            if message.direct:
                links.detours.forget(message.sender)
        # An edge that this peer did not know of may be the only link between two parts of the
        # overlay, so give its holder to BuildList.
        if message.has_edge and links.reverse_edges.register(message.sender):
            self._list.linearize(message.sender)

    def _on_join_request(self, request: m.JoinRequest) -> None:
        if not self._context.is_leaving:
            self._joining.on_join_request(request)

    def _on_welcome(self, welcome: m.Welcome) -> None:
        if self._context.is_leaving:
            return
        self._heard(welcome.sender, welcome.stamp)
        if not self._links.tombstones.bars(welcome.sender):
            self._seedless.on_welcome(welcome)
            self._joining.on_welcome(welcome)
