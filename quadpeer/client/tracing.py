"""The reading end of a peer's trace. It is for `quadpeer trace`, and is not part of the library."""

from collections.abc import AsyncIterator
from typing import NamedTuple

from quadpeer.wire.channel import Frame


class TraceLine(NamedTuple):
    """`address` is the other end of a message, or the new edge. `name` is that peer's, if known."""

    time: float
    event: str
    kind: str
    text: str
    address: str | None = None
    name: str | None = None


class Trace(NamedTuple):
    """`name` is the traced peer's. The trace ends when that peer leaves."""

    name: str
    items: AsyncIterator[Frame]

    async def batches(self) -> AsyncIterator[tuple[int, list[TraceLine]]]:
        """Each is the number of lines that the peer had to drop, and the lines after those."""
        known = len(TraceLine._fields)  # a later release may append more
        async for item in self.items:
            yield item["lost"], [TraceLine(*line[:known]) for line in item["lines"]]
