"""A fast path for the plain Search, which is neither traced nor careful, and for its answer.

These two are nearly all of a busy overlay's traffic, and the general codec spends a function call
on each field. With random 64-bit ids, msgpack gives such a search one byte layout for each length.
So it is checked in place, and forwarded with only its recipient and hop count changed. Anything
else is left to the general codec, and a test checks that the two agree.
"""

from collections.abc import Callable
from functools import cache
from struct import Struct
from typing import Any, Protocol

from msgpack import Packer, packb

from quadpeer import limits
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base.messages import Found, Search
from quadpeer.protocol.base.refs import Address, Ref
from quadpeer.query.values import check_tags
from quadpeer.wire import VERSION
from quadpeer.wire.fields import SERVICES, References
from quadpeer.wire.unpacking import unpack_datagram

SEARCH, FOUND = 3, 4

_UINT64, _BIN8 = b"\xcf", 0xC400  # msgpack's markers; the second has the length added to it
_ONE_BYTE_HOPS = 127
_from_bytes = int.from_bytes  # looked up once, for speed


class Rules(Protocol):
    """What a peer does with a search, where that changes none of its state."""

    def edge_for(self, target: int, depth: int) -> Ref | None: ...

    def answer(
        self, search_id: int, origin: Ref, target: int, depth: int, hops: int
    ) -> Found | None: ...


@cache
def _tails(depth: int) -> dict[bytes, tuple[int, bytes]]:
    """Maps the last bytes of a plain search to its hop count, and to those bytes one hop later."""
    tails = [packb([depth, hops, False, False, []])[1:] for hops in range(_ONE_BYTE_HOPS + 1)]
    return {tails[hops]: (hops, tails[hops + 1]) for hops in range(_ONE_BYTE_HOPS)}


@cache
def _layouts(head: int, key: int, tail: int) -> dict[int, Callable[[bytes], tuple[Any, ...]]]:
    """An unpacker for each length of datagram. Only the origin's reference varies in length."""
    structs = [Struct(f">{head}sQH{origin}sH{key}s{tail}s") for origin in range(256)]
    return {struct.size: struct.unpack for struct in structs}


class Express:
    def __init__(
        self, overlay: int, incarnation: int, space: Space, references: References
    ) -> None:
        self._overlay = overlay
        self._depth = space.position_bits
        self._key_bytes = space.bits // 8
        self._references = references
        self._packer = Packer()
        # A datagram that starts like this has the right length, version, overlay and recipient.
        self._found_head = packb([VERSION, FOUND, overlay, incarnation, *[None] * 5])[:-5]
        self._prefix = packb([VERSION, SEARCH, overlay, *[None] * 9])[:-9] + _UINT64
        self._search_head = self._prefix + incarnation.to_bytes(8) + _UINT64
        self._tails = _tails(self._depth)
        tail_bytes = len(next(iter(self._tails)))
        self._layouts = _layouts(len(self._search_head), self._key_bytes, tail_bytes)
        self._unchanged = slice(len(self._prefix) + 8, -tail_bytes)
        self._target_marker = _BIN8 + self._key_bytes

    def serve(self, data: bytes, rules: Rules) -> tuple[bytes, Address] | None:
        """The search one hop on, or its answer, and where to send it. None for anything else."""
        try:
            layout = self._layouts[len(data)]
            head, search_id, origin_marker, origin, target_marker, target, tail = layout(data)
            hops, next_tail = self._tails[tail]
            if (
                head != self._search_head
                or origin_marker != _BIN8 + len(origin)
                or target_marker != self._target_marker
            ):
                return None
            origin = self._references.read(origin)
        except Exception:  # the general codec will reject it, with the cause
            return None
        target = _from_bytes(target)
        if edge := rules.edge_for(target, self._depth):
            onward = self._prefix + edge.incarnation.to_bytes(8) + data[self._unchanged] + next_tail
            return onward, edge.address
        if found := rules.answer(search_id, origin, target, self._depth, hops):
            return self.found(origin.incarnation, found), origin.address
        return None

    def read_found(self, data: bytes) -> Found | None:
        """A plain Found for this peer, or None to leave the datagram to the general codec."""
        if not data.startswith(self._found_head):
            return None
        try:
            _, _, _, _, search_id, peer, tags, hops, in_area = unpack_datagram(data)
            if (
                type(search_id) is type(hops) is int
                and search_id >= 0
                and 0 <= hops <= limits.HOPS
                and type(in_area) is bool
                and len(data) <= limits.MESSAGE_BYTES
            ):
                tags = tags if tags == {} else check_tags(tags)
                return Found(search_id, self._references.read(peer), tags, hops, in_area)
        except Exception:
            pass
        return None

    def search(self, to: int, s: Search) -> bytes:
        origin, target = self._references.write(s.origin), s.target.to_bytes(self._key_bytes)
        return self._packer.pack(
            (VERSION, SEARCH, self._overlay, to, s.id, origin, target, s.depth, s.hops,
             s.trace, s.careful, s.avoid)
        )  # fmt: skip

    def found(self, to: int, f: Found) -> bytes:
        peer = self._references.write(f.peer)
        array = VERSION, FOUND, self._overlay, to, f.id, peer, f.tags, f.hops, f.in_area
        if (f.services or f.position) and SERVICES.write:
            return self._packer.pack((*array, SERVICES.write(f.services), f.position))
        return self._packer.pack(array)
