"""Peer messages as msgpack arrays: [version, kind, overlay, recipient, field, ...].

Fields past the known ones are ignored, so a later version may append some. Those appended so far
are left out where they all have their defaults, and ignored where they cannot be read.
"""

import dataclasses
from collections.abc import Callable
from operator import attrgetter, call
from typing import Any
from zlib import crc32

import msgpack

from quadpeer import limits
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.base.refs import ANYONE
from quadpeer.protocol.services.names import NAMES_BITS
from quadpeer.query.services import check_service
from quadpeer.wire import VERSION, Foreign, Misaddressed, Rejected
from quadpeer.wire.express import FOUND, SEARCH, Express
from quadpeer.wire.fields import (
    ADDRESS,
    FLAG,
    ID,
    PAYLOAD,
    SECONDS,
    SERVICES,
    TAGS,
    Field,
    References,
    big_integer,
    integer,
    optional,
    record,
    references_in,
    several,
)
from quadpeer.wire.questions import DISTANCE, position_in, question_in
from quadpeer.wire.unpacking import unpack_datagram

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
    m.Relay: 19,
    m.Ask: 20,
    m.Findings: 21,
    m.Subscribe: 22,
    m.Summary: 23,
    m.Announce: 24,
    m.Trace: 25,
    m.Poke: 26,
}
_IN_PARCELS = {
    KINDS[kind]
    for kind in (m.Linearize, m.QLinearize, m.Search, m.Leave, m.Announce, m.Trace, m.Poke)
}
_IN_RELAYS = {number for kind, number in KINDS.items() if kind not in (m.Relay, m.Knock)}
# Work for someone else's query, as opposed to upkeep. `data[2:3]` shows it without decoding.
QUERY_KINDS = {bytes([KINDS[kind]]) for kind in (m.Search, m.Visit, m.Ask, m.Deliver)}
_KNOCK = KINDS[m.Knock]
_REFS_IN_A_MESSAGE = 64


def overlay_id(cluster: str, space: Space) -> int:
    slack = f"/{space.slack:.9g}" if space.slack else ""
    return crc32(cluster.encode()) << 32 | crc32(f"{space.name}/{space.dimensions}{slack}".encode())


class _Layout:
    def __init__(self, message: type[Any], fields: list[Field], appended: list[Field]) -> None:
        declared, count = dataclasses.fields(message), len(fields)
        assert len(declared) == count + len(appended), message
        get = attrgetter(*(field.name for field in declared))
        self.kind = KINDS[message]
        self._message: Callable[..., m.Message] = message
        self._values_of = get if len(declared) > 1 else lambda value: (get(value),)
        self._count = count
        self._defaults = [field.default for field in declared[count:]]
        self._readers = [field.read for field in fields]
        self._appended_readers = [field.read for field in appended]
        self._writers = [(i, f.write) for i, f in enumerate(fields + appended) if f.write]

    def write(self, message: m.Message) -> list[Any]:
        values = list(self._values_of(message))
        as_released = values[self._count :] == self._defaults
        for index, write in self._writers:
            values[index] = write(values[index])
        return values[: self._count] if as_released else values

    def read(self, values: tuple[Any, ...]) -> m.Message:
        fields = list(map(call, self._readers, values))
        if len(values) > self._count:
            try:  # noqa: SIM105 - `suppress` is too slow for every datagram
                fields += list(map(call, self._appended_readers, values[self._count :]))
            except (ValueError, TypeError):
                pass
        return self._message(*fields)


def _lease(references: References) -> Field:
    return optional(record(m.Lease, ID, Field(references.read, references.write)))


def _appended(space: Space, references: References) -> dict[type[Any], list[Field]]:
    key = big_integer(space.bits // 8)
    position, vacant = optional(position_in(space)), optional(key)
    lookout = optional(Field(references.read, references.write))
    return {
        m.QLinearize: [ID, key],
        m.Ping: [FLAG],
        m.Pong: [FLAG],
        m.Knock: [optional(SECONDS), FLAG, optional(SECONDS), FLAG],
        m.Welcome: [optional(SECONDS), FLAG, optional(SECONDS)],
        m.Leave: [FLAG],
        m.Report: [vacant, SERVICES, position, optional(SECONDS), lookout, FLAG],
        m.Found: [SERVICES, position],
        m.Deliver: [position],
        m.Visit: [optional(Field(check_service)), _lease(references)],
    }


class Codec:
    def __init__(self, cluster: str, space: Space, instance: int) -> None:
        self._overlay = overlay_id(cluster, space)
        self._instance = instance
        self._pack = msgpack.Packer().pack
        references = references_in(space.name, space.dimensions)
        self.express = Express(self._overlay, instance, space, references)
        appended = _appended(space, references)
        self._by_type = {
            message: _Layout(message, fields, appended.get(message, []))
            for message, fields in self._schema(space, references).items()
        }
        self._by_kind = {layout.kind: layout for layout in self._by_type.values()}

    def _schema(self, space: Space, references: References) -> dict[type[Any], list[Field]]:
        ref = Field(references.read, references.write)
        refs = several(ref, _REFS_IN_A_MESSAGE)
        key = mask = big_integer(space.bits // 8)
        depth, hops = integer(space.bits), integer(limits.HOPS)
        avoid = several(ID, limits.AVOIDED_PEERS)
        position, lease, ago = optional(position_in(space)), _lease(references), optional(SECONDS)
        moves = several(record(lambda *times: times, SECONDS, SECONDS), limits.TRACES)
        why = Field(lambda value: m.Why(ID.read(value)), int)
        names = big_integer(NAMES_BITS // 8)
        question = question_in(space)
        sightings = several(
            record(m.Sighting, ref, TAGS, SECONDS, SERVICES, position), _REFS_IN_A_MESSAGE
        )
        progress = Field(lambda value: m.Progress(ID.read(value)), int)
        step = Field(lambda value: m.Step(ID.read(value)), int)
        return {
            m.Linearize: [ref],
            m.QLinearize: [step, optional(ref), mask, refs, hops, FLAG, avoid],
            m.Search: [ID, ref, key, depth, hops, FLAG, FLAG, avoid],
            m.Found: [ID, ref, TAGS, hops, FLAG],
            m.Hop: [ID, ref, hops],
            m.Parcel: [ID, ref, self._content(_IN_PARCELS)],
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
            m.Trace: [ID, moves],
            m.Poke: [ID, ref, why],
            m.Subscribe: [ref, ID, optional(ID)],
            m.Summary: [ref, ID, names, FLAG],
            m.Announce: [key, names, key, depth, avoid],
            m.Ask: [
                ID,
                ref,
                question,
                key,
                depth,
                FLAG,
                DISTANCE,
                SECONDS,
                ID,
                FLAG,
                hops,
                lease,
                ago,
            ],
            m.Findings: [ID, ID, optional(ref), progress, ID, ID, ID, sightings, FLAG, ago, FLAG],
            m.Relay: [ID, ADDRESS, self._content(_IN_RELAYS)],
        }

    def encode(self, recipient: int, message: m.Message) -> bytes:
        if type(message) is m.Search:
            return self.express.search(recipient, message)
        if type(message) is m.Found:
            return self.express.found(recipient, message)
        layout = self._by_type[type(message)]
        return self._pack([VERSION, layout.kind, self._overlay, recipient, *layout.write(message)])

    def decode(self, data: bytes) -> m.Message:
        """A message for this instance, or Rejected with the cause."""
        try:
            array = unpack_datagram(data)
            if type(array) is not tuple:
                raise ValueError("not an array")
            if array[0] != VERSION or array[2] != self._overlay or array[3] != self._instance:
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
            raise Foreign("the sender uses another space or slack")
        if recipient != ANYONE or kind != _KNOCK:
            raise Misaddressed(recipient)

    def _content(self, kinds: set[int]) -> Field:
        """A message inside another: [kind, field, ...]."""

        def read(array: Any) -> m.Message:
            if type(array) is not tuple or array[0] not in kinds:
                raise ValueError("this kind does not travel inside that one")
            return self._by_kind[array[0]].read(array[1:])

        def write(content: m.Message) -> list[Any]:
            layout = self._by_type[type(content)]
            return [layout.kind, *layout.write(content)]

        return Field(read, write)
