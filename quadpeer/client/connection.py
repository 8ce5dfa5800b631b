"""One TCP connection to a peer, with many requests in flight."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count
from time import monotonic
from typing import Any, Self, cast

from quadpeer import errors, limits
from quadpeer.api.addresses import Address, family_of, format_address, resolve
from quadpeer.client.heartbeat import Heartbeat
from quadpeer.errors import InvalidInput, Overloaded, QuadpeerError, Refused, Unreachable
from quadpeer.query.values import inert
from quadpeer.wire import UDP_TEST, UDP_TEST_REPLY, Foreign, Rejected, WrongKey
from quadpeer.wire.channel import Channel, ClientChannel, Frame

_READ_BYTES = 1 << 14
_UDP_TEST_SECONDS_MIN = 0.25
_UDP_TEST_ROUND_TRIPS = 3
_PING_ID = 0
_ERRORS = {error.__name__: error for error in errors.QuadpeerError.__subclasses__()}


class TcpBlocked(Unreachable):
    """A peer is there, but only UDP reaches it."""


class AtCapacity(Overloaded):
    """Every slot of the handler is taken. One can be reserved."""


class WasDeclined(Overloaded):
    """The handler raised `Declined`."""


_CASES = {error.__name__: error for error in (AtCapacity, WasDeclined)}


def error_frame(request_id: int, error: QuadpeerError) -> Frame:
    """Under the name of the public error that it is a case of, which every release knows."""
    names = (kind.__name__ for kind in type(error).__mro__ if kind.__name__ in _ERRORS)
    frame = {"id": request_id, "error": next(names, "QuadpeerError"), "message": str(error)}
    return frame | {"case": case} if (case := type(error).__name__) in _CASES else frame


def error_in(frame: Frame) -> QuadpeerError:
    kind = _CASES.get(str(frame.get("case"))) or _ERRORS.get(str(frame["error"]), QuadpeerError)
    return kind(inert(str(frame.get("message"))))


async def read_frame(
    reader: asyncio.StreamReader, channel: Channel, on_data: Callable[[], None] = lambda: None
) -> Frame:
    while (frame := channel.next_frame()) is None:
        if not (data := await reader.read(_READ_BYTES)):
            raise EOFError
        on_data()
        channel.feed(data)
    return frame


@dataclass(slots=True)
class _Call:
    reply: asyncio.Future[Frame]
    parts: dict[str, list[Any]] = field(default_factory=dict)


class Connection:
    """`hello` is the peer's own `space`, `dimensions`, `cluster` and `address`.

    `has_vanished` says that the connection was lost without the peer's host closing it.
    """

    def __init__(
        self,
        name: str,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        keys: Sequence[bytes],
    ) -> None:
        self.name = name
        self._reader = reader
        self._writer = writer
        self._channel = ClientChannel(keys)
        self._ids = count(1)
        self._calls: dict[int, _Call] = {}
        self._reading: asyncio.Task[None] | None = None
        self._heartbeat = Heartbeat(self._ping, self._give_up)
        self._fate = "was closed"
        self.has_vanished = False
        self.hello: Frame = {}
        self._request_bytes = limits.REQUEST_BYTES

    @classmethod
    async def open(
        cls,
        address: Address,
        keys: Sequence[bytes],
        cluster: str | None,
        timeout: float,
        **hello: Any,
    ) -> Self:
        name = format_address(address)
        deadline = asyncio.get_running_loop().time() + timeout
        connection = cls(name, *await _connect(address, timeout), keys)
        try:
            async with asyncio.timeout_at(deadline):
                await connection._shake_hands({"cluster": cluster, **hello}, timeout)
        except BaseException as error:
            connection._writer.close()
            if isinstance(error, TimeoutError):
                raise Unreachable(f"{name} accepted a connection, but does not answer") from None
            raise
        return connection

    @property
    def is_closed(self) -> bool:
        return self._writer.is_closing()

    @property
    def is_backed_up(self) -> bool:
        """Whether the peer has stopped reading requests."""
        return self._writer.transport.get_write_buffer_size() > limits.FRAME_BYTES

    async def close(self) -> None:
        self._abort()  # requests not yet sent are not wanted any more
        if self._reading:
            self._reading.cancel()
            await asyncio.wait([self._reading])

    def hand_over(self, protocol: asyncio.Protocol) -> tuple[asyncio.Transport, Channel]:
        """From now on the protocol reads and writes in this object's place."""
        self._heartbeat.stop()
        transport = cast(asyncio.Transport, self._writer.transport)
        if self._reader.at_eof():
            transport.abort()
        if not transport.is_closing():
            transport.set_protocol(protocol)
        return transport, self._channel

    def start_reading(self, on_vanished: Callable[[Unreachable], None] | None = None) -> None:
        """From now on replies go to their calls, and `is_closed` notices a peer that is gone."""
        self._reading = self._reading or asyncio.create_task(self._read_replies(on_vanished))

    async def call(self, op: str, **arguments: Any) -> Frame:
        if self.is_closed:
            raise self._lost()
        if self.is_backed_up:
            raise Overloaded(f"{self.name} is not reading requests")
        self.start_reading()
        call_id = self.request(op, **arguments)
        call = self._calls[call_id] = _Call(asyncio.get_running_loop().create_future())
        try:
            return self._result_of(await call.reply) | call.parts
        finally:
            del self._calls[call_id]

    def request(self, op: str, **arguments: Any) -> int:
        call_id = next(self._ids)
        # Checked on a copy: a sealed frame that is not sent would break the connection's count.
        try:
            size = len(Channel((), 0).pack(arguments))
        except (TypeError, ValueError, OverflowError) as error:
            raise InvalidInput(f"an argument cannot be sent: {error}") from None
        if size > (most := self._request_bytes) - 100:
            raise InvalidInput(f"the request is longer than the limit of {most} bytes")
        self._writer.write(self._channel.pack({"id": call_id, "op": op, **arguments}))
        return call_id

    async def next_frame(self) -> Frame:
        """For a connection that makes no `call`. Not reading holds the peer back."""
        heartbeat = self._heartbeat
        heartbeat.is_listening = True
        try:
            while True:
                frame = await read_frame(self._reader, self._channel, heartbeat.heard)
                if frame.get("id") != _PING_ID:
                    return frame
        except (EOFError, OSError) as error:
            heartbeat.stop()
            # A host that is back has forgotten the connection, and ends it when it is pinged.
            self.has_vanished |= heartbeat.awaits_answer or isinstance(error, OSError)
            raise self._lost() from None
        except Rejected as rejection:
            raise Unreachable(f"{self.name} is not a working quadpeer: {rejection}") from None
        finally:
            heartbeat.is_listening = False

    def _ping(self) -> None:
        # The first release answers that it knows no such request, which serves as well.
        if not self.is_closed:
            self._writer.write(self._channel.pack({"id": _PING_ID, "op": "ping"}))

    def _give_up(self) -> None:
        self._fate, self.has_vanished = "has gone silent", True
        self._writer.transport.abort()

    async def _shake_hands(self, hello: Frame, timeout: float) -> None:
        self._writer.write(self._channel.greet(timeout))
        try:
            self._channel.accept(await self.next_frame())
        except (WrongKey, Foreign, Overloaded) as cause:
            kind = Overloaded if isinstance(cause, Overloaded) else Refused
            raise kind(f"cannot talk to {self.name}: {cause}") from None
        except Rejected as rejection:
            raise Unreachable(f"{self.name} is not a working quadpeer: {rejection}") from None
        asked_at = monotonic()
        self.request("hello", **hello)
        self.hello = self._result_of(await self.next_frame())
        if not self.hello.keys() >= {"space", "dimensions", "address"}:
            raise Unreachable(f"{self.name} is not a working quadpeer: its hello is incomplete")
        if hello.get("polygon"):
            self._request_bytes = limits.FRAME_BYTES
        self.round_trip = monotonic() - asked_at
        self._heartbeat.start(self.round_trip)

    async def _read_replies(self, on_vanished: Callable[[Unreachable], None] | None) -> None:
        try:
            while True:
                frame = await self.next_frame()
                call = self._calls.get(frame.get("id", 0))
                if call and "part" in frame:
                    for key, items in frame["part"].items():
                        call.parts.setdefault(key, []).extend(items)
                elif call and not call.reply.done():
                    call.reply.set_result(frame)
        except Unreachable as error:
            if self.has_vanished and on_vanished:
                on_vanished(error)
        except Exception as error:  # the next call opens a new connection
            logging.getLogger("quadpeer").warning("unusable reply from %s: %r", self.name, error)
        finally:
            self._abort()

    def _abort(self) -> None:
        self._heartbeat.stop()
        self._writer.transport.abort()
        for call in self._calls.values():
            if not call.reply.done():
                call.reply.set_result({})

    def _result_of(self, frame: Frame) -> Frame:
        if "error" in frame:
            raise error_in(frame)
        if not isinstance(result := frame.get("result"), dict):
            raise self._lost()
        return result

    def _lost(self) -> Unreachable:
        return Unreachable(f"the connection to {self.name} {self._fate}")


async def _connect(
    address: Address, timeout: float
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    name, loop = format_address(address), asyncio.get_running_loop()
    deadline = loop.time() + timeout
    try:
        async with asyncio.timeout_at(deadline):
            candidates = await resolve(address)
    except TimeoutError:
        raise Unreachable(f"the name {address[0]} did not resolve in time") from None
    udp_test = _UdpTest(candidates[0])
    # If TCP stays silent, the test runs beside it, so that each has time for a long round trip.
    halfway = loop.call_at((loop.time() + deadline) / 2, udp_test.start)
    try:
        for index, candidate in enumerate(candidates):
            began = loop.time()
            try:
                async with asyncio.timeout((deadline - began) / (len(candidates) - index)):
                    return await asyncio.open_connection(*candidate)
            except OSError as error:
                cause = "no answer" if isinstance(error, TimeoutError) else _describe(error)
        # A refusal took one round trip.
        patience = max(_UDP_TEST_SECONDS_MIN, _UDP_TEST_ROUND_TRIPS * (loop.time() - began))
        if await udp_test.passes_within(min(patience, deadline - loop.time())):
            raise TcpBlocked(f"{name} answers on UDP, but TCP does not get through ({cause})")
        raise Unreachable(f"no peer at {name} ({cause})")
    finally:
        halfway.cancel()
        udp_test.cancel()


def _describe(error: OSError) -> str:
    return os.strerror(error.errno).lower() if error.errno else str(error)


class _UdpTest:
    def __init__(self, address: Address) -> None:
        self._address = address
        self._task: asyncio.Task[bool] | None = None

    def start(self) -> asyncio.Task[bool]:
        self._task = self._task or asyncio.create_task(self._ask())
        return self._task

    def cancel(self) -> None:
        if self._task:
            self._task.cancel()

    async def passes_within(self, seconds: float) -> bool:
        task = self.start()
        await asyncio.wait([task], timeout=max(seconds, 0))
        return task.done() and task.result()

    async def _ask(self) -> bool:
        try:
            with socket.socket(family_of(self._address[0]), socket.SOCK_DGRAM) as udp:
                udp.setblocking(False)
                udp.connect(self._address)
                udp.send(UDP_TEST)
                return await asyncio.get_running_loop().sock_recv(udp, 16) == UDP_TEST_REPLY
        except OSError:
            return False
