"""A polygon's outline as the body of a call, for one that is too long for a frame.

The format is flat, and not msgpack, so that decoding it takes little more memory than the body.
"""

import struct

from quadpeer import limits
from quadpeer.errors import InvalidInput

EDITION = 2  # the first that takes an outline in this form
_RING = struct.Struct(">?I")  # whether the ring begins a new part, and its length in bytes
_TRIANGLE_BYTES = 4 * 16  # the shortest ring: three vertices, and the first again


def most_bytes() -> int:
    """The longest body within the limit on vertices, which is one of nothing but triangles."""
    return (limits.POLYGON_VERTICES // 3 + 1) * (_RING.size + _TRIANGLE_BYTES)


def to_body(parts: list[list[bytes]]) -> bytes:
    rings = ((number == 0, ring) for part in parts for number, ring in enumerate(part))
    return b"".join(_RING.pack(is_first, len(ring)) + ring for is_first, ring in rings)


def from_body(body: bytes) -> list[list[bytes]]:
    parts: list[list[bytes]] = []
    end = 0
    while end + _RING.size <= len(body):
        is_first, size = _RING.unpack_from(body, end)
        if size < _TRIANGLE_BYTES or not (is_first or parts):
            break
        if is_first:
            parts.append([])
        start, end = end + _RING.size, end + _RING.size + size
        parts[-1].append(body[start:end])
    if end != len(body):
        raise InvalidInput("the polygon's outline is malformed")
    return parts
