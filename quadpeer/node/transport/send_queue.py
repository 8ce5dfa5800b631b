"""Datagrams wait for the end of the event loop's turn, and then leave together.

A send runs through much of the kernel, and pushes the interpreter out of the processor's caches.
So a turn's sends are cheaper in a row. The queue is emptied every turn, and holds no more than one
turn produces.
"""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import ClassVar, TypeAlias
from weakref import WeakValueDictionary

from quadpeer.api.addresses import Address

Send: TypeAlias = Callable[[bytes, Address], None]

# A send that seems to take longer than this was interrupted by the scheduler.
_SEND_SECONDS_MAX = 0.0001


class SendQueue:
    _by_loop: ClassVar["WeakValueDictionary[object, SendQueue]"] = WeakValueDictionary()

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._waiting: list[tuple[Send, bytes, Address]] = []
        # This is the mean time of a send in the last turn. It counts towards the peer's load.
        self.seconds_each = 0.0

    @classmethod
    def of(cls, loop: asyncio.AbstractEventLoop) -> "SendQueue":
        """Return the queue that all peers on `loop` share."""
        return cls._by_loop.setdefault(loop, cls(loop))

    def post(self, send: Send, data: bytes, address: Address) -> None:
        if not self._waiting:
            self._loop.call_soon(self.flush)
        self._waiting.append((send, data, address))

    def flush(self) -> None:
        if batch := self._waiting:
            self._waiting, began = [], monotonic()
            for send, data, address in batch:
                send(data, address)
            self.seconds_each = min((monotonic() - began) / len(batch), _SEND_SECONDS_MAX)
