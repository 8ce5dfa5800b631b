"""Keeping the index current. A peer subscribes to each of its edges, which push every change.

A push is repeated until it is acknowledged, and follows the last one no sooner than a short pause.
Every other period a peer also tells one edge what it holds, and gets an answer only if that is
wrong. That mends whatever was lost or corrupted (invariant 4).
"""

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Subscribe, Summary
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.services.index import Held, Index
from quadpeer.protocol.services.names import ANY_NAME, digest


@struct
class Subscriber:
    peer: Ref
    heard_at: float
    sent: Summary | None = None
    send_at: float = 0.0  # no sooner
    tries: int = 0  # unacknowledged


class Summaries(Mechanism):
    def __init__(self, links: Links, index: Index) -> None:
        self._context = links.context
        self._table = links.table
        self._detector = links.detector
        self._round_trips = links.round_trips
        self._index = index
        self._subscribers: dict[int, Subscriber] = {}
        self._asked: dict[int, tuple[float, int]] = {}  # by an edge's incarnation: until, and tries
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
            subscriber = self._subscribers[peer.incarnation] = Subscriber(peer, context.now)
        subscriber.heard_at, sent = context.now, subscriber.sent
        if sent and subscribe.serial == sent.serial:
            subscriber.tries = 0
        elif not subscribe.serial and not (sent and self._agrees(subscribe, sent)):
            subscriber.sent = None
            self._serve(subscriber, self._index.summary_for(peer))

    def on_summary(self, summary: Summary) -> None:
        context = self._context
        if held := self._index.take(summary):
            self._index.activate()
            self._subscribe(summary.sender, held, summary.serial)
            context.wake_by(context.now)

    def tick(self) -> None:
        context, edges = self._context, self._table.quad
        if not self._index.is_active:
            return
        self._periods += 1
        if edges and self._periods % timing.SUMMARY_CHECK == 0:
            level = sorted(edges)[self._periods // timing.SUMMARY_CHECK % len(edges)]
            if edges[level].edition:
                self._subscribe(edges[level], self._index.held.get(level))
        self._asked = {
            w.incarnation: (context.no_later(asked[0], self._pause(w, asked[1])), asked[1])
            for w in edges.values()
            if (asked := self._asked.get(w.incarnation))
        }
        for incarnation, each in list(self._subscribers.items()):
            each.send_at = context.no_later(each.send_at, self._pause(each.peer, each.tries))
            is_recent = (
                0 <= context.now - each.heard_at <= timing.REVERSE_EDGE_LIFE * context.period
            )
            if not is_recent or not 0 <= each.tries <= timing.PUSHES_TO_GIVE_UP:
                del self._subscribers[incarnation]

    def poll(self) -> None:
        if not self._index.is_active or self._context.is_leaving:
            return
        for level, edge in self._table.quad.items():
            held = self._index.held.get(level)
            if edge.edition and (held is None or held.source != edge.incarnation):
                self._ask(edge)
        by_level: dict[int, tuple[int, bool]] = {}
        for subscriber in self._subscribers.values():
            level = self._table.level(subscriber.peer.key)
            if level not in by_level:
                by_level[level] = self._index.summary_for(subscriber.peer)
            self._serve(subscriber, by_level[level])

    def _agrees(self, subscribe: Subscribe, sent: Summary) -> bool:
        return subscribe.digest == digest(sent.names) or (
            subscribe.digest is not None and not sent.is_whole
        )

    def _serve(self, subscriber: Subscriber, current: tuple[int, bool]) -> None:
        context, sent, (names, is_whole) = self._context, subscriber.sent, current
        if sent is None:
            is_news = True
        elif is_whole:
            is_news = (names, is_whole) != (sent.names, sent.is_whole)
        else:
            is_news = bool(names & ~sent.names)
        if (is_news or subscriber.tries) and context.is_due(subscriber.send_at):
            if is_news or sent is None:
                sent = subscriber.sent = Summary(context.me, context.new_id(), names, is_whole)
            subscriber.tries += 1
            subscriber.send_at = context.now + self._pause(subscriber.peer, subscriber.tries)
            context.wake_by(subscriber.send_at)
            context.send(subscriber.peer, sent)
            if subscriber.tries == timing.TRIES_TO_SUSPECT + 1:
                self._detector.suspect(subscriber.peer)

    def _ask(self, edge: Ref) -> None:
        context = self._context
        ask_at, tries = self._asked.get(edge.incarnation, (context.now, 0))
        if context.is_due(ask_at):
            ask_at = context.now + self._pause(edge, tries + 1)
            self._asked[edge.incarnation] = ask_at, tries + 1
            context.wake_by(ask_at)
            self._subscribe(edge, None)
            if tries >= timing.TRIES_TO_SUSPECT:
                self._detector.suspect(edge)

    def _subscribe(self, edge: Ref, held: Held | None, serial: int = 0) -> None:
        is_whole = held and held.source == edge.incarnation and held.is_whole
        holding = digest(held.names) if held and is_whole else None
        self._context.send(edge, Subscribe(self._context.me, serial, holding))

    def _pause(self, peer: Ref, tries: int) -> float:
        timeout = self._round_trips.timeout(peer)
        if tries > timing.PINGS_TO_BE_UNREACHABLE:
            return max(timeout, self._context.period)
        return timeout * timing.backoff(tries)
