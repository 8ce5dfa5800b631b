"""Peer messages as msgpack arrays: [version, kind, overlay, recipient, field, ...]."""

from zlib import crc32

import msgpack

from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.base.refs import ANYONE
from quadpeer.wire import VERSION, Foreign, Misaddressed, Rejected
from quadpeer.wire.express import Express
from quadpeer.wire.fields import ID, references_in
from quadpeer.wire.layouts import KINDS, layouts_in
from quadpeer.wire.unpacking import unpack_datagram

# `data[2:3]` shows the kind without decoding.
SEARCH_KIND, FOUND_KIND = bytes([KINDS[m.Search]]), bytes([KINDS[m.Found]])
# Work for someone else's query, as opposed to upkeep.
QUERY_KINDS = {bytes([KINDS[kind]]) for kind in (m.Search, m.Visit, m.Ask, m.Deliver)}
_JOIN_REQUEST = KINDS[m.JoinRequest]


def overlay_id(cluster: str, space: Space, protocol: str = "fast") -> int:
    """Peers whose ids differ drop each other's datagrams. A default adds nothing to the id, which
    keeps it the same as that of the releases that had no such setting."""
    rules = f"{space.name}/{space.dimensions}"
    rules += f"/{space.slack:.9g}" if space.slack else ""
    rules += f"/{protocol}" if protocol != "fast" else ""
    return crc32(cluster.encode()) << 32 | crc32(rules.encode())


class Codec:
    def __init__(
        self, cluster: str, space: Space, incarnation: int, protocol: str = "fast"
    ) -> None:
        self._overlay = overlay_id(cluster, space, protocol)
        self._incarnation = incarnation
        self._pack = msgpack.Packer().pack
        references = references_in(space.name, space.dimensions)
        self.express = Express(self._overlay, incarnation, space, references)
        layouts = layouts_in(space.name, space.dimensions, space.slack)
        self._by_type, self._by_kind = layouts.by_type, layouts.by_kind

    def encode(self, recipient: int, message: m.Message) -> bytes:
        if type(message) is m.Search:
            return self.express.search(recipient, message)
        if type(message) is m.Found:
            return self.express.found(recipient, message)
        layout = self._by_type[type(message)]
        return self._pack([VERSION, layout.kind, self._overlay, recipient, *layout.write(message)])

    def decode(self, data: bytes) -> m.Message:
        """A message for this incarnation, or Rejected with the cause."""
        try:
            array = unpack_datagram(data)
            if type(array) is not tuple:
                raise ValueError("not an array")
            if array[0] != VERSION or array[2] != self._overlay or array[3] != self._incarnation:
                self._check_header(*map(ID.read, array[:4]))
            return self._by_kind[array[1]].read(array[4:])
        except Rejected:
            raise
        except Exception as error:  # msgpack raises more than its own exception types
            raise Rejected(f"not a quadpeer message ({type(error).__name__})") from error

    def _check_header(self, version: int, kind: int, overlay: int, recipient: int) -> None:
        if version != VERSION:
            raise Foreign("the sender speaks another wire version")
        if overlay >> 32 != self._overlay >> 32:
            raise Foreign("the sender belongs to another cluster")
        if overlay != self._overlay:
            raise Foreign("the sender uses another space, slack or protocol")
        if recipient != ANYONE or kind != _JOIN_REQUEST:
            raise Misaddressed(recipient)
