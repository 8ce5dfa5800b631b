"""The peer's side of `quadpeer trace`: its messages, timeouts and changes of edges, as lines.

The driver is tapped only while someone reads. Each reader has a bounded queue, which loses its
oldest lines when the reader falls behind, so that the peer never waits for one. The text comes from
`protocol/notation.py`, which shows no payload.
"""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable

from quadpeer import limits
from quadpeer.api.addresses import Address, format_address
from quadpeer.client.tracing import TraceLine
from quadpeer.errors import InvalidInput, Overloaded
from quadpeer.node.incarnations import Incarnations
from quadpeer.protocol import notation
from quadpeer.protocol.base.events import EdgeChanged, Event
from quadpeer.protocol.base.messages import Envelope, Message, Relay
from quadpeer.protocol.base.refs import Ref
from quadpeer.wire.channel import Frame

KINDS = notation.MESSAGE_KINDS | {"ListTimeout", "QuadTimeout", EdgeChanged.__name__}

_LINES_IN_A_FRAME = 32
_FIELDS_WITH_A_PEER = "sender", "peer", "origin", "asker", "helper", "coordinator"


class _TraceReader:
    def __init__(self, kinds: frozenset[str]) -> None:
        self.kinds = kinds
        self.has_news = asyncio.Event()
        self._lines: deque[TraceLine] = deque(maxlen=limits.TRACE_BACKLOG)
        self._lost = 0

    def put(self, line: TraceLine) -> None:
        self._lost += len(self._lines) == self._lines.maxlen
        self._lines.append(line)
        self.has_news.set()

    def take(self) -> Frame | None:
        """The oldest lines, and the number that were lost before them."""
        if not self._lines:
            self.has_news.clear()
            return None
        lines = [self._lines.popleft() for _ in range(min(len(self._lines), _LINES_IN_A_FRAME))]
        lost, self._lost = self._lost, 0
        return {"lines": lines, "lost": lost}


class Tracing:
    """It is the driver's `Tap` for as long as it has a reader."""

    def __init__(self, incarnations: Incarnations) -> None:
        self._incarnations = incarnations
        self._readers: list[_TraceReader] = []
        self._wanted: frozenset[str] = frozenset()
        self._names: dict[Address, str] = {}  # a datagram does not always name its sender
        self._is_closed = False

    async def serve(self, kinds: object, push: Callable[[Frame], Awaitable[None]]) -> None:
        """Sends lines to one reader, until it goes or the peer has left."""
        reader = _TraceReader(_choose_kinds(kinds))
        name = self._incarnations.active().me.name
        if len(self._readers) >= limits.TRACE_READERS:
            raise Overloaded(f"{name} already has {limits.TRACE_READERS} traces, the limit")
        self._set_readers([*self._readers, reader])
        try:
            await push({"name": name})
            while (frame := reader.take()) or not self._is_closed:
                await (push(frame) if frame else reader.has_news.wait())
        finally:
            self._set_readers([other for other in self._readers if other is not reader])

    def close(self) -> None:
        self._is_closed = True
        for reader in self._readers:
            reader.has_news.set()

    def sent(self, address: Address, recipient: int, message: Message) -> None:
        self._show_message("sent", message, address)

    def received(self, message: Message, source: Address) -> None:
        self._show_message("received", message, source)

    def timeout(self, name: str) -> None:
        self._publish(TraceLine(time.time(), "timeout", name, name))

    def event(self, event: Event) -> None:
        if isinstance(event, EdgeChanged):
            self._learn([event.old, event.new])
            kind, text, new = (
                EdgeChanged.__name__,
                notation.describe_event(event),
                event.new,
            )
            other = (format_address(new.address), new.name) if new else ()
            self._publish(TraceLine(time.time(), "edges", kind, text or "", *other))

    def _set_readers(self, readers: list[_TraceReader]) -> None:
        self._readers = readers
        self._wanted = frozenset().union(*(reader.kinds for reader in readers))
        self._incarnations.use_tap(self if readers else None)
        if not readers:
            self._names.clear()

    def _show_message(self, event: str, message: Message, other: Address) -> None:
        self._learn_from(message)
        if (kind := notation.kind_of(message)) in self._wanted:
            # A socket for both IP versions gives an IPv4 sender's address in IPv6's form.
            other = other[0].removeprefix("::ffff:"), other[1]
            text, address = notation.describe(message), format_address(other)
            self._publish(TraceLine(time.time(), event, kind, text, address, self._name_at(other)))

    def _publish(self, line: TraceLine) -> None:
        for reader in self._readers:
            if line.kind in reader.kinds:
                reader.put(line)

    def _name_at(self, address: Address) -> str | None:
        if address not in self._names:
            core = self._incarnations.current.core
            self._learn([core.context.me, *core.table.known(), *core.links.reverse_edges])
        return self._names.get(address)

    def _learn_from(self, message: Message) -> None:
        self._learn(getattr(message, field, None) for field in _FIELDS_WITH_A_PEER)
        if isinstance(message, Envelope | Relay):
            self._learn_from(message.content)

    def _learn(self, peers: Iterable[Ref | None]) -> None:
        for peer in filter(None, peers):
            self._names[peer.address] = peer.name
            if len(self._names) > limits.TRACE_NAMES:
                del self._names[next(iter(self._names))]


def _choose_kinds(given: object) -> frozenset[str]:
    if not given:
        return KINDS - notation.HIDDEN_KINDS
    if not isinstance(given, list | tuple):
        raise InvalidInput("the kinds must be a list of names")
    known = {kind.lower(): kind for kind in KINDS}
    for word in given:
        if not isinstance(word, str) or word.lower() not in known:
            raise InvalidInput(
                f"there is no kind {word!r:.40}: choose from {', '.join(sorted(KINDS))}"
            )
    return frozenset(known[word.lower()] for word in given)
