"""One TCP connection to a peer, with many requests in flight."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, Self

from quadpeer import errors, limits
from quadpeer.errors import InvalidInput, Overloaded, QuadpeerError, Refused, Unreachable
from quadpeer.node.addresses import Address, family_of, format_address, resolve
from quadpeer.wire import UDP_TEST, UDP_TEST_REPLY, Foreign, Rejected, WrongKey
from quadpeer.wire.channel import Channel, ClientChannel, Frame
from quadpeer.wire.values import inert

_READ_BYTES = 1 << 14
_UDP_TEST_SECONDS = 0.25
_ERRORS = {error.__name__: error for error in errors.QuadpeerError.__subclasses__()}


class TcpBlocked(Unreachable):
    """A peer is there, but only UDP reaches it."""


async def read_frame(reader: asyncio.StreamReader, channel: Channel) -> Frame:
    while (frame := channel.next_frame()) is None:
        if not (data := await reader.read(_READ_BYTES)):
            raise EOFError
        channel.feed(data)
    return frame


@dataclass(slots=True)
class _Call:
    reply: asyncio.Future[Frame]
    parts: dict[str, list[Any]] = field(default_factory=dict)


class Connection:
    """`hello` is the peer's own `space`, `dimensions`, `cluster` and `address`."""

    def __init__(
        self,
        name: str,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        keys: Sequence[bytes],
    ) -> None:
        self._name = name
        self._reader = reader
        self._writer = writer
        self._channel = ClientChannel(keys)
        self._ids = count(1)
        self._calls: dict[int, _Call] = {}
        self._reading: asyncio.Task[None] | None = None
        self.hello: Frame = {}

    @classmethod
    async def open(
        cls, address: Address, keys: Sequence[bytes], cluster: str | None, timeout: float
    ) -> Self:
        name = format_address(address)
        deadline = asyncio.get_running_loop().time() + timeout
        connection = cls(name, *await _connect(address, timeout), keys)
        try:
            async with asyncio.timeout_at(deadline):
                await connection._shake_hands(cluster)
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
        self._writer.transport.abort()  # requests not yet sent are not wanted any more
        if self._reading:
            self._reading.cancel()
            await asyncio.wait([self._reading])

    def start_reading(self) -> None:
        """From now on replies go to their calls, and `is_closed` notices the peer hanging up."""
        self._reading = self._reading or asyncio.create_task(self._read_replies())

    async def call(self, op: str, **arguments: Any) -> Frame:
        if self.is_closed:
            raise self._lost()
        if self.is_backed_up:
            raise Overloaded(f"{self._name} is not reading requests")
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
        if size > limits.REQUEST_BYTES - 100:
            raise InvalidInput(
                f"the request is longer than the limit of {limits.REQUEST_BYTES} bytes"
            )
        self._writer.write(self._channel.pack({"id": call_id, "op": op, **arguments}))
        return call_id

    async def next_frame(self) -> Frame:
        """For a connection that makes no `call`. Not reading holds the peer back."""
        try:
            return await read_frame(self._reader, self._channel)
        except (EOFError, OSError):
            raise self._lost() from None
        except Rejected as rejection:
            raise Unreachable(f"{self._name} is not a working quadpeer: {rejection}") from None

    async def _shake_hands(self, cluster: str | None) -> None:
        self._writer.write(self._channel.greet())
        try:
            self._channel.accept(await self.next_frame())
        except (WrongKey, Foreign, Overloaded) as cause:
            kind = Overloaded if isinstance(cause, Overloaded) else Refused
            raise kind(f"cannot talk to {self._name}: {cause}") from None
        except Rejected as rejection:
            raise Unreachable(f"{self._name} is not a working quadpeer: {rejection}") from None
        self.request("hello", cluster=cluster)
        self.hello = self._result_of(await self.next_frame())

    async def _read_replies(self) -> None:
        try:
            with contextlib.suppress(Unreachable, TypeError, AttributeError):
                while True:
                    frame = await self.next_frame()
                    call = self._calls.get(frame.get("id", 0))
                    if call and "part" in frame:
                        for key, items in frame["part"].items():
                            call.parts.setdefault(key, []).extend(items)
                    elif call and not call.reply.done():
                        call.reply.set_result(frame)
        finally:
            self._writer.close()
            for call in self._calls.values():
                if not call.reply.done():
                    call.reply.set_result({})

    def _result_of(self, frame: Frame) -> Frame:
        if "error" in frame:
            raise _ERRORS.get(str(frame["error"]), QuadpeerError)(inert(str(frame.get("message"))))
        if not isinstance(result := frame.get("result"), dict):
            raise self._lost()
        return result

    def _lost(self) -> Unreachable:
        return Unreachable(f"the connection to {self._name} was closed")


async def _connect(
    address: Address, timeout: float
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    name, test_seconds = format_address(address), min(_UDP_TEST_SECONDS, timeout / 4)
    deadline = asyncio.get_running_loop().time() + timeout - test_seconds
    try:
        async with asyncio.timeout_at(deadline):
            candidates = await resolve(address)
    except TimeoutError:
        raise Unreachable(f"the name {address[0]} did not resolve in time") from None
    for index, candidate in enumerate(candidates):
        share = (deadline - asyncio.get_running_loop().time()) / (len(candidates) - index)
        try:
            async with asyncio.timeout(share):
                return await asyncio.open_connection(*candidate)
        except OSError as error:
            cause = "no answer" if isinstance(error, TimeoutError) else _describe(error)
    if await _answers_udp(candidates[0], test_seconds):
        raise TcpBlocked(f"{name} answers on UDP, but TCP does not get through ({cause})")
    raise Unreachable(f"no peer at {name} ({cause})")


def _describe(error: OSError) -> str:
    return os.strerror(error.errno).lower() if error.errno else str(error)


async def _answers_udp(address: Address, seconds: float) -> bool:
    try:
        with socket.socket(family_of(address[0]), socket.SOCK_DGRAM) as udp:
            udp.setblocking(False)
            udp.connect(address)
            udp.send(UDP_TEST)
            async with asyncio.timeout(seconds):
                return await asyncio.get_running_loop().sock_recv(udp, 16) == UDP_TEST_REPLY
    except OSError:
        return False
