"""Keeps the service index current. A peer subscribes to each of its edges, which push changes.

A pushed summary is retransmitted until it is acknowledged, and pushes to one peer are rate-limited.
Every other period a peer also sends one edge a digest of what it holds, and gets an answer only if
that is wrong. This anti-entropy repairs whatever was lost or corrupted (invariant 4).
"""

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Subscribe, Summary
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.links.retransmission import BackgroundRetransmitter, Timer
from quadpeer.protocol.services.index import Held, Index
from quadpeer.protocol.services.names import ANY_NAME, digest, from_wire, to_wire


@struct
class Subscriber:
    peer: Ref
    heard_at: float
    timer: Timer
    sent: Summary | None = None


class Summaries(Mechanism):
    def __init__(self, links: Links, index: Index) -> None:
        self._context = links.context
        self._table = links.table
        self._retransmitter = BackgroundRetransmitter(
            links.context, links.detector, links.round_trips
        )
        self._index = index
        self._subscribers: dict[int, Subscriber] = {}
        self._asked: dict[int, Timer] = {}  # by incarnation: peers that were sent a first Subscribe
        self._periods = 0

    def __len__(self) -> int:
        return len(self._subscribers)

    def handlers(self) -> Handlers:
        return {Subscribe: self.on_subscribe, Summary: self.on_summary}

    def on_subscribe(self, subscribe: Subscribe) -> None:
        context, peer = self._context, subscribe.sender
        self._index.activate()
        subscriber = self._subscribers.get(peer.incarnation)
        if peer.key == context.me.key:
            return
        if subscriber is None:
            if len(self._subscribers) >= limits.REVERSE_EDGES:
                if subscribe.digest != digest(ANY_NAME):
                    context.send(peer, Summary(context.me, context.new_id(), ANY_NAME, True))
                return
            subscriber = self._subscribers[peer.incarnation] = Subscriber(
                peer, context.now, Timer()
            )
        subscriber.heard_at, sent = context.now, subscriber.sent
        # An acknowledgement of an earlier push, with none outstanding, shows what is held now.
        is_check = not subscribe.serial or not subscriber.timer.tries
        if sent and subscribe.serial == sent.serial:
            subscriber.timer.tries = 0
        elif is_check and not (sent and self._agrees(subscribe, sent)):
            subscriber.sent = None
            self._serve(subscriber, self._index.summary_for(peer))

    def on_summary(self, summary: Summary) -> None:
        context = self._context
        if held := self._index.take(summary):
            self._index.activate()
            context.send(summary.sender, self._subscription(summary.sender, held, summary.serial))
            context.wake_by(context.now)

    def tick(self) -> None:
        context, edges = self._context, self._table.quad
        if not self._index.is_active:
            return
        self._periods += 1
        if edges and self._periods % timing.SUMMARY_CHECK == 0:
            level = sorted(edges)[self._periods // timing.SUMMARY_CHECK % len(edges)]
            if (edge := edges[level]).edition:
                context.send(edge, self._subscription(edge, self._index.held.get(level)))
        asked, self._asked = self._asked, {}
        for supplier in self._index.suppliers().values():
            if timer := asked.get(supplier.incarnation):
                self._retransmitter.repair(timer, supplier)
                self._asked[supplier.incarnation] = timer
        for incarnation, each in list(self._subscribers.items()):
            self._retransmitter.repair(each.timer, each.peer)
            is_recent = (
                0 <= context.now - each.heard_at <= timing.REVERSE_EDGE_LIFE * context.period
            )
            if not is_recent or not 0 <= each.timer.tries <= timing.PUSHES_TO_GIVE_UP:
                del self._subscribers[incarnation]

    def poll(self) -> None:
        if not self._index.is_active or self._context.is_leaving:
            return
        for level, supplier in self._index.suppliers().items():
            held = self._index.held.get(level)
            if supplier.edition and (held is None or held.source != supplier.incarnation):
                self._ask(supplier)
        by_level: dict[int, tuple[int, bool]] = {}
        for subscriber in self._subscribers.values():
            level = self._table.level(subscriber.peer.key)
            if level not in by_level:
                by_level[level] = self._index.summary_for(subscriber.peer)
            self._serve(subscriber, by_level[level])

    def _agrees(self, subscribe: Subscribe, sent: Summary) -> bool:
        if subscribe.digest is not None and not sent.is_whole:
            return True
        has_the_health = subscribe.unhealthy_digest in (None, digest(sent.unhealthy))
        return subscribe.digest == digest(sent.names) and has_the_health

    def _serve(self, subscriber: Subscriber, current: tuple[int, bool]) -> None:
        """Push the current summary if it is news to the subscriber, or is unacknowledged."""
        context, sent, (summary, is_whole) = self._context, subscriber.sent, current
        names, unhealthy = to_wire(summary)
        if sent is None:
            is_news = True
        elif is_whole:
            is_news = not sent.is_whole or names != sent.names or unhealthy != sent.unhealthy
        else:
            is_news = bool(from_wire(names, unhealthy) & ~from_wire(sent.names, sent.unhealthy))
        timer = subscriber.timer
        if (is_news or timer.tries) and context.is_due(timer.due_at):
            if is_news or sent is None:
                sent = Summary(context.me, context.new_id(), names, is_whole, unhealthy)
                subscriber.sent = sent
            # Suspect it only once: a live peer that has dropped its edge to this one is silent too.
            is_unsuspected = timer.tries <= timing.TRIES_TO_SUSPECT
            self._retransmitter.send(timer, subscriber.peer, sent, may_suspect=is_unsuspected)

    def _ask(self, supplier: Ref) -> None:
        timer = self._asked.setdefault(supplier.incarnation, Timer(self._context.now))
        if self._context.is_due(timer.due_at):
            self._retransmitter.send(timer, supplier, self._subscription(supplier, None))

    def _subscription(self, edge: Ref, held: Held | None, serial: int = 0) -> Subscribe:
        if held and held.source == edge.incarnation and held.is_whole:
            names, unhealthy = to_wire(held.names)
            return Subscribe(self._context.me, serial, digest(names), digest(unhealthy))
        return Subscribe(self._context.me, serial, None)
