"""What both ends of a connection share: batched writes, back-pressure and the idle timer."""

import asyncio
from abc import ABC, abstractmethod
from typing import cast

from quadpeer.api.hosting import close_in_children
from quadpeer.wire.channel import Channel, Frame

_BATCH_BYTES = 64 << 10


class ConnectionEnd(asyncio.Protocol, ABC):
    """`writable` is clear while the other end reads too slowly to take more."""

    def __init__(self, channel: Channel) -> None:
        self.is_closed = False
        self.writable = asyncio.Event()
        self.writable.set()
        self._loop = asyncio.get_running_loop()
        self._channel = channel
        self._batch = bytearray()
        self._last_call_at = self._loop.time()
        self._idle_timer: asyncio.TimerHandle | None = None

    @property
    @abstractmethod
    def is_idle(self) -> bool:
        """Whether no call is under way."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        close_in_children(self)

    def fileno(self) -> int:
        is_open = not self.transport.is_closing()
        return self.transport.get_extra_info("socket").fileno() if is_open else -1

    def pause_writing(self) -> None:
        self.writable.clear()

    def resume_writing(self) -> None:
        self.writable.set()

    def send(self, frame: Frame, *, at_once: bool = False) -> None:
        """The frames of one turn of the event loop are written together, to save system calls."""
        self._write(self._channel.pack(frame), at_once=at_once)

    def close(self) -> None:
        self.is_closed = True
        if self._idle_timer:
            self._idle_timer.cancel()

    def _write(self, data: bytes, *, at_once: bool) -> None:
        is_first = not self._batch
        self._batch += data
        if at_once or len(self._batch) >= _BATCH_BYTES:
            self._flush()
        elif is_first:
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        batch, self._batch = self._batch, bytearray()
        if batch and not self.transport.is_closing():
            self.transport.write(batch)

    def _close_when_idle(self, seconds: float) -> None:
        """Close once no call is under way, and none has begun for this long. Pings do not count."""
        left = self._last_call_at + seconds - self._loop.time()
        if left <= 0 and self.is_idle:
            return self.close()
        wait = left if left > 0 else seconds
        self._idle_timer = self._loop.call_later(wait, self._close_when_idle, seconds)
