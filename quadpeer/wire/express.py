"""The usual search, untraced and unacknowledged, and its answer: read and written by hand.

These two are nearly all of a busy overlay's traffic, and the table-driven codec spends a call on
each field. The checks here are the same ones, in line. Anything unusual is left to that codec,
and a test holds the two to the same results.
"""

from collections.abc import Callable
from typing import TypeAlias

from msgpack import Packer, packb, unpackb

from quadpeer import limits
from quadpeer.protocol.messages import Found, Search
from quadpeer.protocol.refs import Address, Ref
from quadpeer.wire import VERSION
from quadpeer.wire.fields import References
from quadpeer.wire.values import check_tags

SEARCH, FOUND = 3, 4

EdgeFor: TypeAlias = Callable[[int, int], Ref | None]

_RECIPIENT, _SEARCH_HOPS = 3, 8  # places in the array
_HOPS = limits.HOPS


class Express:
    def __init__(self, overlay: int, instance: int, bits: int, references: References) -> None:
        self._overlay = overlay
        self._bits = bits
        self._key_bytes = bits // 8
        self._read_ref = references.read
        self._write_ref = references.write
        self._pack = Packer().pack
        # A datagram that starts like this has the right length, version, overlay and recipient.
        self._search_head = packb([VERSION, SEARCH, overlay, instance, *[None] * 8])[:-8]
        self._found_head = packb([VERSION, FOUND, overlay, instance, *[None] * 5])[:-5]

    def read(self, data: bytes, edge_for: EdgeFor) -> tuple[bytes, Address] | Search | Found | None:
        """A search that has an edge to go over comes back as the datagram to send there.

        None means that this is anything else, well-formed or not.
        """
        try:
            if data.startswith(self._search_head):
                array = unpackb(data)
                _, _, _, _, id, origin, target, depth, hops, trace, careful, avoid = array
                if (
                    type(id) is type(depth) is type(hops) is int
                    and id >= 0
                    and 0 <= depth <= self._bits
                    and 0 <= hops < _HOPS
                    and type(target) is bytes
                    and len(target) <= self._key_bytes
                    and trace is careful is False
                    and avoid == []
                    and len(data) <= limits.MESSAGE_BYTES
                ):
                    origin, target = self._read_ref(origin), int.from_bytes(target)
                    if edge := edge_for(target, depth):
                        array[_RECIPIENT], array[_SEARCH_HOPS] = edge.instance, hops + 1
                        return self._pack(array), edge.address
                    return Search(id, origin, target, depth, hops)
            elif data.startswith(self._found_head):
                _, _, _, _, id, peer, tags, hops, in_area = unpackb(data)
                if (
                    type(id) is type(hops) is int
                    and id >= 0
                    and 0 <= hops <= _HOPS
                    and type(in_area) is bool
                    and len(data) <= limits.MESSAGE_BYTES
                ):
                    tags = tags if tags == {} else check_tags(tags)
                    return Found(id, self._read_ref(peer), tags, hops, in_area)
        except Exception:  # the codec will meet it again, and name it
            pass
        return None

    def search(self, to: int, s: Search) -> bytes:
        origin, target = self._write_ref(s.origin), s.target.to_bytes(self._key_bytes)
        return self._pack(
            (VERSION, SEARCH, self._overlay, to, s.id, origin, target, s.depth, s.hops,
             s.trace, s.careful, s.avoid)
        )  # fmt: skip

    def found(self, to: int, f: Found) -> bytes:
        peer = self._write_ref(f.peer)
        return self._pack(
            (VERSION, FOUND, self._overlay, to, f.id, peer, f.tags, f.hops, f.in_area)
        )
