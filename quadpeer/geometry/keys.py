"""Keys: the order ≺ and the quadtree's areas, as integers.

A key is a position's cells, 32 bits an axis, interleaved with the first axis first, and then a
hash of the peer's name that separates peers at one position. So ≺ is integer order, an area is a
key prefix, and w lies in the area of Q(v) whose *level* is the length of the prefix they share.
"""

from typing import NamedTuple

AXIS_BITS = 32
NAME_BITS = 64
_new = tuple.__new__  # a named tuple's own constructor takes twice as long


class Area(NamedTuple):
    """All keys from `first` to `last`: those that share their first `depth` bits."""

    first: int
    last: int
    depth: int

    @classmethod
    def around(cls, key: int, depth: int, bits: int) -> "Area":
        free = (1 << (bits - depth)) - 1
        return _new(cls, (key & ~free, key | free, depth))

    @classmethod
    def beside(cls, key: int, level: int, bits: int) -> "Area":
        """The area of Q(v) at `level`, for the peer v with this key."""
        bit = 1 << (bits - level - 1)
        first = (key ^ bit) & -bit
        return _new(cls, (first, first + bit - 1, level + 1))

    def holds(self, key: int) -> bool:
        return self.first <= key <= self.last


def shared_bits(a: int, b: int, bits: int) -> int:
    return bits - (a ^ b).bit_length()


def name_hash(name: str) -> int:
    from hashlib import blake2b  # a client never needs it, and it is slow to import

    return int.from_bytes(blake2b(name.encode(), digest_size=NAME_BITS // 8).digest())


def cell_spans(area: Area, dimensions: int) -> list[tuple[int, int]]:
    """On each axis, the first cell of the area and the first cell past it."""
    width = AXIS_BITS * dimensions
    first, last = f"{area.first >> NAME_BITS:0{width}b}", f"{area.last >> NAME_BITS:0{width}b}"
    return [
        (int(first[axis::dimensions], 2), int(last[axis::dimensions], 2) + 1)
        for axis in range(dimensions)
    ]
