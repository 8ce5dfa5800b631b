"""Peer messages as msgpack arrays: [version, kind, overlay, recipient, field, ...].

Fields past the known ones are ignored, so a later version may append some.
"""

import dataclasses
from collections.abc import Callable
from operator import attrgetter, call
from typing import Any, NamedTuple
from zlib import crc32

import msgpack

from quadpeer import limits
from quadpeer.geometry.spaces import Space
from quadpeer.protocol import messages as m
from quadpeer.protocol.refs import ANYONE
from quadpeer.wire import VERSION, Foreign, Misaddressed, Rejected
from quadpeer.wire.express import FOUND, SEARCH, Express
from quadpeer.wire.fields import (
    FLAG,
    ID,
    PAYLOAD,
    SECONDS,
    TAGS,
    Field,
    References,
    big_integer,
    integer,
    optional,
    references_in,
    several,
)

KINDS: dict[type[Any], int] = {
    m.Linearize: 1,
    m.QLinearize: 2,
    m.Search: SEARCH,
    m.Found: FOUND,
    m.Hop: 5,
    m.Parcel: 6,
    m.Ack: 7,
    m.Ping: 8,
    m.Pong: 9,
    m.Inquiry: 10,
    m.Knock: 11,
    m.Welcome: 12,
    m.Twin: 13,
    m.Leave: 14,
    m.Visit: 15,
    m.Report: 16,
    m.Deliver: 17,
    m.Delivered: 18,
}
_IN_PARCELS = {KINDS[kind] for kind in (m.Linearize, m.QLinearize, m.Search, m.Leave)}
# Work for someone else's query, as opposed to upkeep. `data[2:3]` shows it without decoding.
QUERY_KINDS = {bytes([KINDS[kind]]) for kind in (m.Search, m.Visit, m.Deliver)}
_KNOCK = KINDS[m.Knock]
_REFS_IN_A_MESSAGE = 64


def overlay_id(cluster: str, space: Space) -> int:
    return crc32(cluster.encode()) << 32 | crc32(f"{space.name}/{space.dimensions}".encode())


class _Layout(NamedTuple):
    message: Callable[..., m.Message]
    kind: int
    values_of: Callable[[m.Message], tuple[Any, ...]]
    readers: list[Callable[[Any], Any]]
    writers: list[tuple[int, Callable[[Any], Any]]]


class Codec:
    def __init__(self, cluster: str, space: Space, instance: int) -> None:
        self._overlay = overlay_id(cluster, space)
        self._instance = instance
        self._pack = msgpack.Packer().pack
        references = references_in(space.name, space.dimensions)
        self.express = Express(self._overlay, instance, space, references)
        self._by_type = {
            message: _layout(message, fields)
            for message, fields in self._schema(space, references).items()
        }
        self._by_kind = {layout.kind: layout for layout in self._by_type.values()}

    def _schema(self, space: Space, references: References) -> dict[type[Any], list[Field]]:
        ref = Field(references.read, references.write)
        refs = several(ref, _REFS_IN_A_MESSAGE)
        key = mask = big_integer(space.bits // 8)
        depth, hops = integer(space.bits), integer(limits.HOPS)
        avoid = several(ID, limits.AVOIDED_PEERS)
        step = Field(lambda value: m.Step(ID.read(value)), int)
        return {
            m.Linearize: [ref],
            m.QLinearize: [step, optional(ref), mask, refs, hops, FLAG, avoid],
            m.Search: [ID, ref, key, depth, hops, FLAG, FLAG, avoid],
            m.Found: [ID, ref, TAGS, hops, FLAG],
            m.Hop: [ID, ref, hops],
            m.Parcel: [ID, ref, Field(self._read_content, self._write_content)],
            m.Ack: [ID],
            m.Ping: [ref, SECONDS, FLAG],
            m.Pong: [ref, SECONDS, FLAG],
            m.Inquiry: [ref, ref, ref, integer(3)],
            m.Knock: [ref],
            m.Welcome: [ref],
            m.Twin: [ref, FLAG, SECONDS],
            m.Leave: [ref, optional(ref), optional(ref)],
            m.Visit: [ID, ref, depth, FLAG],
            m.Report: [ID, ref, optional(TAGS), SECONDS, refs, mask, optional(depth)],
            m.Deliver: [ID, ref, ID, SECONDS, PAYLOAD],
            m.Delivered: [ID],
        }

    def encode(self, recipient: int, message: m.Message) -> bytes:
        if type(message) is m.Search:
            return self.express.search(recipient, message)
        if type(message) is m.Found:
            return self.express.found(recipient, message)
        _, kind, values_of, _, writers = self._by_type[type(message)]
        array = [VERSION, kind, self._overlay, recipient, *values_of(message)]
        for index, write in writers:
            array[index] = write(array[index])
        return self._pack(array)

    def decode(self, data: bytes) -> m.Message:
        """A message for this instance, or Rejected with the cause."""
        try:
            array = msgpack.unpackb(data, use_list=False)
            if type(array) is not tuple or len(data) > limits.DATAGRAM_BYTES:
                raise ValueError("not an array that fits a datagram")
            if array[0] != VERSION or array[2] != self._overlay or array[3] != self._instance:
                self._check_header(*map(ID.read, array[:4]))
            layout = self._by_kind[array[1]]
            return layout.message(*map(call, layout.readers, array[4:]))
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
            raise Foreign("the sender uses another space")
        if recipient != ANYONE or kind != _KNOCK:
            raise Misaddressed("it is for an earlier peer at this address")

    def _write_content(self, content: m.Content) -> list[Any]:
        _, kind, values_of, _, writers = self._by_type[type(content)]
        array = [kind, *values_of(content)]
        for index, write in writers:
            array[index - 3] = write(array[index - 3])
        return array

    def _read_content(self, array: Any) -> m.Message:
        if type(array) is not tuple or array[0] not in _IN_PARCELS:
            raise ValueError("this kind does not travel in a parcel")
        layout = self._by_kind[array[0]]
        return layout.message(*map(call, layout.readers, array[1:]))


def _layout(message: type[Any], fields: list[Field]) -> _Layout:
    names = [field.name for field in dataclasses.fields(message)]
    assert len(names) == len(fields), message
    get = attrgetter(*names)
    return _Layout(
        message,
        KINDS[message],
        get if len(names) > 1 else lambda value: (get(value),),
        [field.read for field in fields],
        [(index, field.write) for index, field in enumerate(fields, 4) if field.write],
    )
