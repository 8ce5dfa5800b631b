"""The calling end of a connection: the handshake, and then calls and streams.

Calls beyond the window wait here, in order. The server can therefore always read on, and sees a
ping or a cancellation without delay. A connection never sends a call twice. It raises `NotSent`
only when the server cannot have taken the call, and any other loss means that it may have run.
"""

import asyncio
import math
from collections import OrderedDict, deque
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from quadpeer import limits
from quadpeer.api.addresses import Address, format_address
from quadpeer.errors import InvalidInput, Overloaded, QueryTimeout, Refused, Unreachable
from quadpeer.rpc.dial import dial
from quadpeer.rpc.dialects import dialect_of
from quadpeer.rpc.endpoint import ConnectionEnd
from quadpeer.rpc.errors import KeyRefused, Lost, NotSent, error_in
from quadpeer.rpc.keepalive import KeepAlive
from quadpeer.wire import Foreign, Rejected, WrongKey
from quadpeer.wire.channel import ClientChannel, Frame, id_of
from quadpeer.wire.chunks import CHUNK_BYTES, Download, later_chunks

_LEAST_SECONDS = 0.001
_MARGIN_SHARE = 0.1
_STREAM_BACKLOG = 64  # items, beyond which the connection is not read
# A tracked call that was queued until this last share of its time is not sent. It would probably
# be cut off, and "did not run" is more use to its caller than "may have run".
_LAST_SHARE = 0.2


@dataclass(slots=True, eq=False, repr=False)
class _OutgoingCall:
    head: Frame
    body: bytes | None
    answer: asyncio.Future[list[Frame]]
    download: Download | None  # None once the call is abandoned
    on_item: Callable[[Frame], None] | None
    deadline: float = math.inf
    send_by: float = math.inf
    margin: float = 0.0
    id: int = 0  # until it is sent
    size: int = 0

    def fail(self, error: Exception) -> None:
        if not self.answer.done():
            self.answer.set_exception(error)


class Credentials(NamedTuple):
    """How a caller presents itself. A peer calls from its own host, which a firewall may check."""

    keys: Sequence[bytes]
    cluster: str | None
    host: str | None = None

    async def open(self, address: Address, timeout: float, **hello: Any) -> "Connection":
        return await Connection.open(address, self.keys, self.cluster, timeout, self.host, **hello)


class Connection(ConnectionEnd):
    """Made by `open`. `hello` is what the peer says of itself, such as its `space` and `address`.

    `has_vanished` says that the connection was lost without the peer's host closing it. Each
    function in `on_close` is called with the reason when the connection closes.
    """

    _channel: ClientChannel

    def __init__(self, name: str, keys: Sequence[bytes]) -> None:
        super().__init__(ClientChannel(keys))
        self.name = name
        self.hello: Frame = {}
        self.round_trip = 0.0
        self.has_vanished = False
        self.on_close: list[Callable[[str], None]] = []
        self._dialect = dialect_of({})
        self._greeted: asyncio.Future[Exception | None] = self._loop.create_future()
        self._queued: OrderedDict[_OutgoingCall, None] = OrderedDict()
        self._sent: dict[int, _OutgoingCall] = {}
        self._sent_bytes = self._last_id = 0
        self._is_retired = False
        self._keep_alive = KeepAlive(lambda: self.send({"id": 0, "op": "ping"}), self._give_up)

    @classmethod
    async def open(
        cls,
        address: Address,
        keys: Sequence[bytes],
        cluster: str | None,
        timeout: float,
        from_host: str | None = None,
        /,
        **hello: Any,
    ) -> Self:
        """`hello` may ask for one of the `dialects`, and say who is calling."""
        deadline = asyncio.get_running_loop().time() + timeout
        self = await dial(address, lambda: cls(format_address(address), keys), timeout, from_host)
        try:
            async with asyncio.timeout_at(deadline):
                await self._shake_hands({"cluster": cluster, **hello}, timeout)
        except BaseException as error:
            self.close()
            if isinstance(error, TimeoutError):
                silent = f"{self.name} accepted a connection, but does not answer"
                raise Unreachable(silent) from None
            if isinstance(error, Lost | NotSent):  # these would have the user's call repeated
                raise Unreachable(*error.args) from None
            raise
        return self

    @property
    def edition(self) -> int:
        return edition if type(edition := self.hello.get("edition")) is int else 0

    @property
    def is_idle(self) -> bool:
        return not self._sent and not self._queued

    async def responds(self, patience: float) -> bool:
        """Whether the far end still answers. This waits only if there is cause to doubt it."""
        return await self._keep_alive.responds(patience)

    async def call(
        self,
        head: Frame,
        deadline: float,
        body: bytes | None = None,
        *,
        margin: float = 0.0,
        expects_many: bool = False,
        on_item: Callable[[Frame], None] | None = None,
    ) -> list[Frame]:
        """Return the items of the answer, of which the last has the `result`, or raise its error.

        The server is told the time that is left, less a tenth, but less at most `margin` seconds.
        Then its own account of a timeout, or its partial answer, still arrives. With `on_item`,
        the items before the last go there as they come.
        """
        download = Download(expects_many=expects_many)
        send_by = deadline - (deadline - self._loop.time()) * _LAST_SHARE
        call = _OutgoingCall(head, body, self._loop.create_future(), download, on_item, deadline)
        call.send_by, call.margin = send_by if self._dialect.tracks_calls else deadline, margin
        self._start(call)
        timer = self._loop.call_at(deadline, self._expire, call)
        try:
            return await call.answer
        except BaseException:
            self._abandon(call)
            raise
        finally:
            timer.cancel()

    def stream(self, head: Frame, body: bytes | None = None) -> AsyncIterator[Frame]:
        """Start a call with no deadline, and iterate over its items. To stop, close the connection.

        A slow consumer holds the server back, and so a stream needs a connection of its own.
        """
        backlog: deque[Frame] = deque()
        has_news = asyncio.Event()

        def on_item(item: Frame) -> None:
            backlog.append(item)
            has_news.set()
            if len(backlog) > _STREAM_BACKLOG:
                self._set_reading(False)

        def on_end(answer: asyncio.Future[list[Frame]]) -> None:
            answer.exception()  # the consumer may have gone, and asyncio would log it as lost
            has_news.set()

        async def items() -> AsyncIterator[Frame]:
            while backlog or not call.answer.done():
                if backlog:
                    yield backlog.popleft()
                else:
                    self._set_reading(True)
                    has_news.clear()
                    await has_news.wait()
            call.answer.result()

        call = _OutgoingCall(
            head, body, self._loop.create_future(), Download(expects_many=False), on_item
        )
        call.answer.add_done_callback(on_end)
        self._start(call)
        return items()

    def retire(self) -> None:
        """Close once the calls under way are over."""
        self._is_retired = True
        if self.is_idle:
            self.close()

    def close(self, fate: str = "was closed", last_taken: float = math.inf) -> None:
        """Fail every call. `last_taken` is the highest id that the server may have acted on."""
        if self.is_closed:
            return
        super().close()
        self._keep_alive.stop()
        self.transport.abort()
        loss = f"the connection to {self.name} {fate}"
        if not self._greeted.done():
            self._greeted.set_result(Unreachable(loss))
        for call in (*self._sent.values(), *self._queued):
            if not 0 < call.id <= last_taken:
                call.fail(NotSent(loss))
            elif self._dialect.tracks_calls:  # there, `Unreachable` would mean "did not run"
                call.fail(QueryTimeout(f"no reply will come: {loss}. The handler may have run"))
            else:
                call.fail(Lost(loss))
        self._sent.clear()
        self._queued.clear()
        for notify in self.on_close:
            notify(loss)

    def data_received(self, data: bytes) -> None:
        self._keep_alive.heard()
        self._channel.feed(data)
        try:
            while not self.is_closed and (frame := self._channel.next_frame()) is not None:
                self._take(frame)
        except (Rejected, Overloaded) as cause:
            if not self._greeted.done():
                self._greeted.set_result(self._explain(cause))
            self.close(f"is unusable ({cause})")
        if self._queued:
            self._send_queued()
        elif self._is_retired:
            self.retire()

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.is_closed:
            # A host that has restarted has forgotten the connection, and ends it when it is pinged.
            self.has_vanished = exc is not None or self._keep_alive.awaits_answer
            self.close("was lost" if self._dialect.tracks_calls else "was closed")

    def resume_writing(self) -> None:
        super().resume_writing()
        self._loop.call_soon(self._send_queued)

    async def _shake_hands(self, hello: Frame, timeout: float) -> None:
        self._write(self._channel.greet(timeout), at_once=True)
        if refusal := await self._greeted:
            raise refusal
        asked_at = self._loop.time()
        # The deadline is a formality: the timeout in `open` comes first.
        answer = (await self.call({"op": "hello", **hello}, asked_at + timeout + 1))[-1]
        self.hello, self.round_trip = answer["result"], self._loop.time() - asked_at
        if not self.hello.keys() >= {"space", "dimensions", "address"}:
            raise self._explain(Rejected("its hello is incomplete"))
        if self.is_closed or self.transport.is_closing():
            return  # its first call raises `NotSent`, and a pool then opens another
        self._dialect = dialect_of(hello)
        if self._dialect.tracks_calls:
            if not dialect_of(self.hello).tracks_calls:
                raise Refused(f"the peer at {self.name} is too old for requests: upgrade it")
            self._close_when_idle(limits.POOL_IDLE_SECONDS)
        self._keep_alive.start(self.round_trip)

    def _explain(self, cause: Exception) -> Exception:
        """The error for a handshake that failed."""
        for met, kind in (WrongKey, KeyRefused), (Foreign, Refused), (Overloaded, Overloaded):
            if isinstance(cause, met):
                return kind(f"cannot talk to {self.name}: {cause}")
        return Unreachable(f"{self.name} is not a working quadpeer: {cause}")

    def _take(self, frame: Frame) -> None:
        if not self._greeted.done():
            self._channel.accept(frame)
            return self._greeted.set_result(None)
        call_id = id_of(frame)
        if "closing" in frame:
            return self.close(last_taken=call_id)
        if not (call := self._sent.get(call_id)):
            return  # the answer to a ping, or to a call that was abandoned
        is_last = "result" in frame or "error" in frame
        if call.download and call.on_item and not is_last:
            call.on_item(frame)
        elif call.download:
            call.download.add(frame)
        if is_last:
            self._release(call)
            if "error" in frame:
                call.fail(error_in(frame))
            elif call.download and not call.answer.done():
                call.answer.set_result(call.download.items)

    def _start(self, call: _OutgoingCall) -> None:
        if self.is_closed or self.transport.is_closing():
            self.close()
            return call.fail(NotSent(f"the connection to {self.name} was closed"))
        call.size = len(call.body or b"")
        self._queued[call] = None
        self._send_queued()

    def _send_queued(self) -> None:
        while self._queued and self.writable.is_set() and len(self._sent) < self._dialect.window:
            call = next(iter(self._queued))
            if self._sent and self._sent_bytes + call.size > limits.WINDOW_BYTES:
                return
            del self._queued[call]
            if (now := self._loop.time()) < call.send_by and not call.answer.done():
                self._last_call_at = now
                self._keep_alive.sent(now)
                self._send_call(call, call.deadline - now)

    def _send_call(self, call: _OutgoingCall, left: float) -> None:
        head, body, call.body = {"id": self._last_id + 1, **call.head}, call.body, None
        if left < math.inf:
            left -= min(left * _MARGIN_SHARE, call.margin)
            head["timeout"] = min(max(left, _LEAST_SECONDS), limits.TIMEOUT_SECONDS_MAX)
        if body is not None:
            head["payload"] = body[:CHUNK_BYTES]
        if is_long := call.size > CHUNK_BYTES:
            head["size"] = call.size
        try:
            data = self._channel.pack(head, self._dialect.frame_bytes)
        except InvalidInput as error:
            return call.fail(error)
        call.id = self._last_id = head["id"]
        self._sent[call.id] = call
        self._sent_bytes += call.size
        self._write(data, at_once=len(self._sent) == 1 and not is_long)
        if body and is_long:
            for frame in later_chunks(call.id, body):
                self.send(frame)

    def _release(self, call: _OutgoingCall) -> None:
        del self._sent[call.id]
        self._sent_bytes -= call.size

    def _expire(self, call: _OutgoingCall) -> None:
        if not self._dialect.tracks_calls:
            call.fail(QueryTimeout(f"{self.name} did not answer in time"))
        elif call.id:
            call.fail(QueryTimeout(f"no reply from {self.name} in time"))
        else:
            call.fail(Overloaded(f"the request was not sent to {self.name}: others were ahead"))

    def _abandon(self, call: _OutgoingCall) -> None:
        call.download = None
        self._queued.pop(call, None)
        if call.id not in self._sent:
            return
        if self._dialect.tracks_calls:  # it keeps its place in the window until its last frame
            self.send({"id": call.id, "op": "cancel"})
            self._keep_alive.sent(self._loop.time())
        else:
            self._release(call)
            self._loop.call_soon(self._send_queued)

    def _set_reading(self, is_reading: bool) -> None:
        if is_reading != self._keep_alive.is_listening and not self.transport.is_closing():
            self._keep_alive.is_listening = is_reading
            (self.transport.resume_reading if is_reading else self.transport.pause_reading)()

    def _give_up(self) -> None:
        self.has_vanished = True
        self.close("has gone silent")
