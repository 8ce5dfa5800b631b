"""The frames of a line: a connection that carries requests to handlers, and their replies.

A payload travels in pieces, so frames stay as small as on any other connection. A request declares
its size first, so a peer can refuse it before holding it.
"""

from collections.abc import Iterator

from quadpeer import limits
from quadpeer.wire import Rejected
from quadpeer.wire.channel import Frame

PIECE_BYTES = limits.REQUEST_BYTES * 3 // 4  # the rest is for the other arguments
_ITEM_BYTES = 256  # what an item counts for, besides its payload


def request_frames(head: Frame, payload: bytes) -> Iterator[Frame]:
    yield head | {"size": len(payload), "payload": payload[:PIECE_BYTES]}
    for start in range(PIECE_BYTES, len(payload), PIECE_BYTES):
        yield {"id": head["id"], "more": payload[start : start + PIECE_BYTES]}


def reply_frames(item: Frame) -> Iterator[Frame]:
    payload = item["payload"]
    last = max(len(payload) - 1, 0) // PIECE_BYTES * PIECE_BYTES
    for start in range(0, last, PIECE_BYTES):
        yield {"id": item["id"], "more": payload[start : start + PIECE_BYTES]}
    yield item | {"payload": payload[last:]}


class Upload:
    """A request, from its first frame until its payload is whole."""

    __slots__ = ("_received", "head", "seconds", "size")

    def __init__(self, head: Frame) -> None:
        first, seconds = head.get("payload"), head.get("timeout")
        if type(first) is not bytes:
            raise Rejected("a request has no payload")
        size = head.get("size", len(first))
        if type(size) is not int or size < len(first):
            raise Rejected("a request is longer than it says")
        if not isinstance(seconds, int | float) or not 0 < seconds <= limits.TIMEOUT_SECONDS_MAX:
            raise Rejected("a request has no usable timeout")
        self.head, self.size, self.seconds = head, size, seconds
        self._received = first if size == len(first) else bytearray(first)

    @property
    def is_whole(self) -> bool:
        return len(self._received) == self.size

    def add(self, piece: object) -> None:
        if type(piece) is not bytes or not 0 < len(piece) <= self.size - len(self._received):
            raise Rejected("a request is longer than it says")
        self._received += piece

    def payload(self) -> bytes:
        self._received = bytes(self._received)
        return self._received


class Download:
    """The answer to one request. `items` are its frames, each with its whole payload."""

    __slots__ = ("_pieces", "_room", "items")

    def __init__(self, *, expects_many: bool) -> None:
        self.items: list[Frame] = []
        self._pieces = bytearray()
        many = limits.HELD_REPLY_BYTES + _ITEM_BYTES * limits.MATCHES
        self._room = _ITEM_BYTES + (many if expects_many else limits.BODY_BYTES)

    def add(self, frame: Frame) -> None:
        piece = frame.get("more", frame.get("payload", b""))
        if type(piece) is not bytes or len(self._pieces) + len(piece) > limits.BODY_BYTES:
            raise Rejected(f"a reply is not bytes, or is longer than {limits.BODY_BYTES} bytes")
        if "more" in frame:
            if len(frame) > 2:
                raise Rejected("a piece of a reply has more than its id")
            self._pieces += piece
            return
        if self._pieces:
            frame["payload"] = piece = b"".join((self._pieces, piece))
            self._pieces.clear()
        self._room -= len(piece) + _ITEM_BYTES
        if self._room < 0:
            raise Rejected("there are more replies than were asked for")
        self.items.append(frame)
