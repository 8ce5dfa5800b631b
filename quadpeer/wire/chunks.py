"""Splitting long calls and answers into frames of bounded size, and joining them again.

A body travels in chunks, and a long list in a result travels in parts. A call declares the size of
its body first, so that a server can refuse it before holding it.
"""

from collections.abc import Iterator
from typing import Any

from quadpeer import limits
from quadpeer.wire import Rejected
from quadpeer.wire.channel import Frame

CHUNK_BYTES = limits.REQUEST_BYTES * 3 // 4  # the rest of a frame is for the other arguments
_PART_ITEMS = 128
_FRAME_COST_BYTES = 256  # what an item or a part counts for in an answer, besides any body


def later_chunks(call_id: int, body: bytes) -> Iterator[Frame]:
    """The frames that follow a call's head, which holds the first chunk itself."""
    for start in range(CHUNK_BYTES, len(body), CHUNK_BYTES):
        yield {"id": call_id, "more": body[start : start + CHUNK_BYTES]}


def item_frames(call_id: int, item: Frame) -> Iterator[Frame]:
    """The frames of one item of an answer. Its chunks and parts go ahead of the item itself."""
    item = {"id": call_id, **item}
    if len(body := item.get("payload") or b"") > CHUNK_BYTES:
        last = (len(body) - 1) // CHUNK_BYTES * CHUNK_BYTES
        for start in range(0, last, CHUNK_BYTES):
            yield {"id": call_id, "more": body[start : start + CHUNK_BYTES]}
        item["payload"] = body[last:]
    for key, values in item.get("result", {}).items():
        if type(values) is list and len(values) > _PART_ITEMS:
            for start in range(0, len(values), _PART_ITEMS):
                yield {"id": call_id, "part": {key: values[start : start + _PART_ITEMS]}}
            item["result"] = {k: v for k, v in item["result"].items() if k != key}
    yield item


class Upload:
    """The body of a call, from its head until it is whole."""

    __slots__ = ("_received", "size")

    def __init__(self, head: Frame) -> None:
        if type(first := head.get("payload")) is not bytes:
            raise Rejected("a request has no payload")
        size = head.get("size", len(first))
        if type(size) is not int or size < len(first):
            raise Rejected("a request is longer than it says")
        self.size = size
        self._received = first if size == len(first) else bytearray(first)

    @property
    def is_whole(self) -> bool:
        return len(self._received) == self.size

    def add(self, chunk: object) -> None:
        if type(chunk) is not bytes or not 0 < len(chunk) <= self.size - len(self._received):
            raise Rejected("a request is longer than it says")
        self._received += chunk

    def body(self) -> bytes:
        self._received = bytes(self._received)
        return self._received


class Download:
    """The answer to one call. `items` are its items so far, each with its whole body and lists."""

    __slots__ = ("_chunks", "_parts", "_room", "items")

    def __init__(self, *, expects_many: bool) -> None:
        self.items: list[Frame] = []
        self._chunks = bytearray()
        self._parts: dict[str, list[Any]] = {}
        many = limits.HELD_REPLY_BYTES + _FRAME_COST_BYTES * limits.MATCHES
        self._room = _FRAME_COST_BYTES + (many if expects_many else limits.BODY_BYTES)

    def add(self, frame: Frame) -> None:
        chunk = frame.get("more", frame.get("payload", b""))
        if type(chunk) is not bytes or len(self._chunks) + len(chunk) > limits.BODY_BYTES:
            raise Rejected(f"a reply is not bytes, or is longer than {limits.BODY_BYTES} bytes")
        if "more" in frame:
            if len(frame) > 2:
                raise Rejected("a chunk of a reply has more than its id")
            self._chunks += chunk
            return
        if self._chunks:
            frame["payload"] = chunk = b"".join((self._chunks, chunk))
            self._chunks.clear()
        self._room -= len(chunk) + _FRAME_COST_BYTES
        if self._room < 0:
            raise Rejected("there are more replies than were asked for")
        if "part" in frame:
            return self._add_part(frame["part"])
        if "result" in frame:
            if type(frame["result"]) is not dict:
                raise Rejected("a result is not a map")
            frame["result"] |= self._parts
        self.items.append(frame)

    def _add_part(self, part: object) -> None:
        if type(part) is not dict or not all(type(values) is list for values in part.values()):
            raise Rejected("a part of a result is not a map of lists")
        for key, values in part.items():
            self._parts.setdefault(key, []).extend(values)
