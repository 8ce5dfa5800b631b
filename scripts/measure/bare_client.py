"""A client that sends frames as it is told to, with no window, deadline or keep-alive.

Floods and tests use it to do what `Connection` never would.
"""

import asyncio
from typing import Any, Self

from quadpeer import limits
from quadpeer.api.addresses import parse_address
from quadpeer.wire.channel import ClientChannel, Frame


class BareClient:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.reader, self.writer = reader, writer
        self._channel = ClientChannel(())
        self._last_id = 0

    @classmethod
    async def open(cls, address: str, **hello: Any) -> Self:
        self = cls(*await asyncio.open_connection(*parse_address(address)))
        self.writer.write(self._channel.greet())
        self._channel.accept(await self.next_frame())
        self.request("hello", **hello)
        await self.next_frame()
        return self

    @property
    def is_backed_up(self) -> bool:
        return self.writer.transport.get_write_buffer_size() > limits.FRAME_BYTES

    def send(self, frame: Frame) -> None:
        self.writer.write(self._channel.pack(frame))

    def request(self, op: object, **arguments: Any) -> int:
        self._last_id += 1
        self.send({"id": self._last_id, "op": op, **arguments})
        return self._last_id

    async def next_frame(self) -> Frame:
        """Raises `ConnectionError` once the peer has closed the connection."""
        while (frame := self._channel.next_frame()) is None:
            if not (data := await self.reader.read(1 << 14)):
                raise ConnectionResetError
            self._channel.feed(data)
        return frame

    def close(self) -> None:
        self.writer.transport.abort()
