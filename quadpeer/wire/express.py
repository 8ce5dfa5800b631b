"""The usual search, untraced and unacknowledged, and its answer: read and written by hand.

These two are nearly all of a busy overlay's traffic, and the table-driven codec spends a call on
each field. The checks here are the same ones, in line. Anything unusual is left to that codec,
and a test holds the two to the same results.
"""

from typing import Any

from quadpeer import limits
from quadpeer.protocol.messages import Found, Search
from quadpeer.wire.fields import References
from quadpeer.wire.values import check_tags

SEARCH, FOUND = 3, 4

_SEARCH_LENGTH, _FOUND_LENGTH = 12, 9
_HOPS = limits.HOPS


class Express:
    def __init__(
        self, version: int, overlay: int, instance: int, bits: int, references: References
    ) -> None:
        self._version = version
        self._overlay = overlay
        self._instance = instance
        self._bits = bits
        self._key_bytes = bits // 8
        self._read_ref = references.read
        self._write_ref = references.write

    def read(self, array: Any) -> Search | Found | None:
        """None if this is anything else, well-formed or not."""
        if len(array) == _SEARCH_LENGTH:
            version, kind, overlay, to, id, origin, target, depth, hops, trace, careful, avoid = (
                array
            )
            if (
                kind == SEARCH
                and to == self._instance
                and overlay == self._overlay
                and version == self._version
                and type(id) is type(depth) is type(hops) is int
                and id >= 0
                and 0 <= depth <= self._bits
                and 0 <= hops <= _HOPS
                and type(target) is bytes
                and len(target) <= self._key_bytes
                and trace is careful is False
                and avoid == ()
            ):
                return Search(id, self._read_ref(origin), int.from_bytes(target), depth, hops)
        elif len(array) == _FOUND_LENGTH:
            version, kind, overlay, to, id, peer, tags, hops, in_area = array
            if (
                kind == FOUND
                and to == self._instance
                and overlay == self._overlay
                and version == self._version
                and type(id) is type(hops) is int
                and id >= 0
                and 0 <= hops <= _HOPS
                and type(in_area) is bool
            ):
                return Found(
                    id, self._read_ref(peer), {} if tags == {} else check_tags(tags), hops, in_area
                )
        return None

    def search(self, to: int, s: Search) -> tuple[Any, ...]:
        origin, target = self._write_ref(s.origin), s.target.to_bytes(self._key_bytes)
        return (
            self._version,
            SEARCH,
            self._overlay,
            to,
            s.id,
            origin,
            target,
            s.depth,
            s.hops,
            s.trace,
            s.careful,
            s.avoid,
        )

    def found(self, to: int, f: Found) -> tuple[Any, ...]:
        peer = self._write_ref(f.peer)
        return self._version, FOUND, self._overlay, to, f.id, peer, f.tags, f.hops, f.in_area
