"""A line: a connection that, after its hello, carries only requests to handlers.

Both ends work in callbacks, and send the frames of one turn of the loop together. The calling end
queues what is past its window, so the answering end can always read on, and sees a cancellation.

A request that was sent is never sent again, unless the other end says that it did not take it.
"""

import asyncio
import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from quadpeer import limits
from quadpeer.client.connection import Connection, error_in
from quadpeer.client.heartbeat import Heartbeat
from quadpeer.errors import Overloaded, QuadpeerError, QueryTimeout, Unreachable
from quadpeer.wire import Rejected
from quadpeer.wire.channel import Channel, Frame, id_of
from quadpeer.wire.requests import PIECE_BYTES, Download, request_frames

_BATCH_BYTES = 64 << 10
_LEAST_SECONDS = 0.001
# A peer that passes a request on gives up earlier, so that its account of why still arrives.
_RELAY_MARGIN_SHARE, _RELAY_MARGIN_SECONDS = 0.1, 0.5
_LAST_SHARE = 0.2  # of its time, in which a queued call is not sent: it would only be cut off
_CANCEL_SECONDS = 0.25  # beyond a round trip, for the answer to a cancellation


class NotSent(Unreachable):
    """The line closed before the other end took the request."""


class LineEnd(asyncio.Protocol):
    def __init__(self, transport: asyncio.Transport, channel: Channel) -> None:
        self._loop = asyncio.get_running_loop()
        self._transport = transport
        self._channel = channel
        self._batch = bytearray()
        self._is_flush_due = False

    def _send(self, frame: Frame, *, at_once: bool = False) -> None:
        self._batch += self._channel.pack(frame)
        if at_once or len(self._batch) >= _BATCH_BYTES:
            self._flush()
        elif not self._is_flush_due:
            self._is_flush_due = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        batch, self._batch, self._is_flush_due = self._batch, bytearray(), False
        if batch and not self._transport.is_closing():
            self._transport.write(batch)


@dataclass(slots=True, eq=False)
class _Call:
    head: Frame
    payload: bytes
    deadline: float
    answer: asyncio.Future[list[Frame]]
    download: Download | None
    size: int
    send_by: float
    on_held: Callable[[float], None] | None
    id: int = 0  # until it is sent


class Line(LineEnd):
    """The calling end."""

    def __init__(self, connection: Connection, on_closed: Callable[["Line"], None]) -> None:
        super().__init__(*connection.hand_over(self))
        self.name = connection.name
        self.edition: int = connection.hello.get("edition", 0)
        self._answer_due_at = math.inf
        self._connection = connection  # its streams would close the socket if they were collected
        self._on_closed = on_closed
        self._queued: OrderedDict[_Call, None] = OrderedDict()
        # A call that was given up stays here until the other end has let go of it too.
        self._sent: dict[int, _Call] = {}
        self._sent_bytes = self._last_id = self._id_at_last_check = 0
        self._is_paused = self._is_retired = self.is_closed = False
        self._idle_check = self._loop.call_later(limits.LINE_IDLE_SECONDS, self._close_if_unused)
        self._heartbeat = Heartbeat(
            lambda: self._send({"id": 0, "op": "ping"}), lambda: self.close("has gone silent")
        )
        self._heartbeat.is_listening = True
        self._heartbeat.start(connection.round_trip)

    @property
    def is_idle(self) -> bool:
        return not self._sent and not self._queued

    @property
    def is_quiet(self) -> bool:
        """Whether a cancellation is overdue for its answer, with nothing else heard since."""
        return self._loop.time() > self._answer_due_at

    async def call(
        self,
        head: Frame,
        payload: bytes,
        deadline: float,
        on_held: Callable[[float], None] | None = None,
    ) -> list[Frame]:
        """`on_held` is for a reservation. It gets the time that a request needs, there and back."""
        if self.is_closed or self._transport.is_closing():
            self.close()
            raise NotSent(f"the connection to {self.name} was closed")
        download = Download(expects_many=head["op"] == "request_all")
        answer: asyncio.Future[list[Frame]] = self._loop.create_future()
        send_by = deadline - max(deadline - self._loop.time(), 0) * _LAST_SHARE
        call = _Call(head, payload, deadline, answer, download, len(payload), send_by, on_held)
        self._queued[call] = None
        self._send_queued()
        timer = self._loop.call_at(deadline, self._expire, call)
        try:
            items = await call.answer
        except BaseException:
            self._give_up(call)
            raise
        finally:
            timer.cancel()
        if "error" in items[-1]:
            raise error_in(items[-1])
        return items

    def retire(self) -> None:
        """Close once the calls that it has are over."""
        self._is_retired = True
        if self.is_idle:
            self.close()

    def close(self, fate: str = "was closed", last_taken: int | None = None) -> None:
        if self.is_closed:
            return
        self.is_closed = True
        self._heartbeat.stop()
        self._idle_check.cancel()
        self._transport.abort()
        loss = f"the connection to {self.name} {fate}"
        for call in (*self._sent.values(), *self._queued):
            if call.id and (last_taken is None or call.id <= last_taken):
                _fail(call, QueryTimeout(f"no reply will come: {loss}. The handler may have run"))
            else:
                _fail(call, NotSent(loss))
        self._sent.clear()
        self._queued.clear()
        self._on_closed(self)

    def data_received(self, data: bytes) -> None:
        self._heartbeat.heard()
        self._answer_due_at = math.inf
        self._channel.feed(data)
        try:
            while not self.is_closed and (frame := self._channel.next_frame()) is not None:
                self._take(frame)
        except Rejected as rejection:
            self.close(f"is unusable ({rejection})")
        if self._queued:
            self._send_queued()
        elif self._is_retired:
            self.retire()

    def connection_lost(self, exc: Exception | None) -> None:
        self.close("was lost")

    def pause_writing(self) -> None:
        self._is_paused = True

    def resume_writing(self) -> None:
        self._is_paused = False
        self._loop.call_soon(self._send_queued)

    def _take(self, frame: Frame) -> None:
        call_id = id_of(frame)
        if "closing" in frame:
            self.close(last_taken=call_id)
        elif call := self._sent.get(call_id):
            if call.on_held and type(needed := frame.get("held")) is float:
                call.on_held(needed + self._connection.round_trip)
            elif call.download:
                call.download.add(frame)
            if "result" in frame or "error" in frame:
                del self._sent[call_id]
                self._sent_bytes -= call.size
                if call.download and not call.answer.done():
                    call.answer.set_result(call.download.items)

    def _send_queued(self) -> None:
        while self._queued and not self._is_paused and len(self._sent) < limits.LINE_REQUESTS:
            call = next(iter(self._queued))
            if self._sent and self._sent_bytes + call.size > limits.LINE_BYTES:
                return
            del self._queued[call]
            if (now := self._loop.time()) < call.send_by and not call.answer.done():
                self._send_call(call, call.deadline - now)

    def _send_call(self, call: _Call, left: float) -> None:
        if call.head["op"] in ("request", "request_all"):
            left -= min(left * _RELAY_MARGIN_SHARE, _RELAY_MARGIN_SECONDS)
        call.id = self._last_id = self._last_id + 1
        self._sent[call.id] = call
        self._sent_bytes += call.size
        seconds = min(max(left, _LEAST_SECONDS), limits.TIMEOUT_SECONDS_MAX)
        head = {"id": call.id, "timeout": seconds, **call.head}
        if call.size <= PIECE_BYTES:
            head["payload"] = call.payload
            self._send(head, at_once=len(self._sent) == 1)
        else:
            for frame in request_frames(head, call.payload):
                self._send(frame)
        call.payload = b""

    def _expire(self, call: _Call) -> None:
        if call.id:
            _fail(call, QueryTimeout(f"no reply from {self.name} in time"))
        else:
            _fail(call, Overloaded(f"the request was not sent to {self.name}: others were ahead"))

    def _give_up(self, call: _Call) -> None:
        call.download = None
        self._queued.pop(call, None)
        if call.id in self._sent:
            self._send({"id": call.id, "op": "cancel"})
            due_at = self._loop.time() + self._connection.round_trip + _CANCEL_SECONDS
            self._answer_due_at = min(self._answer_due_at, due_at)

    def _close_if_unused(self) -> None:
        if self.is_idle and self._last_id == self._id_at_last_check:
            return self.close()
        self._id_at_last_check = self._last_id
        self._idle_check = self._loop.call_later(limits.LINE_IDLE_SECONDS, self._close_if_unused)


def _fail(call: _Call, error: QuadpeerError) -> None:
    if not call.answer.done():
        call.answer.set_exception(error)
