"""The fields of each kind of peer message, in their order on the wire.

Fields past the known ones are ignored, so a later release may append some. Appended fields are
optional: a writer omits trailing ones that have their defaults, and a reader that finds a bad one
ignores it and all after it.
"""

import dataclasses
from collections.abc import Callable
from functools import lru_cache
from operator import attrgetter, call
from typing import Any, get_args

from quadpeer import limits
from quadpeer.geometry.spaces import Space, parse_space
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.services.names import NAMES_BITS
from quadpeer.query.services import check_service
from quadpeer.wire.express import FOUND, SEARCH
from quadpeer.wire.fields import (
    ADDRESS,
    ENDPOINT,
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

KINDS: dict[type[Any], int] = {
    m.Linearize: 1,
    m.QLinearize: 2,
    m.Search: SEARCH,
    m.Found: FOUND,
    m.Hop: 5,
    m.Envelope: 6,
    m.Ack: 7,
    m.Ping: 8,
    m.Pong: 9,
    m.IndirectProbe: 10,
    m.JoinRequest: 11,
    m.Welcome: 12,
    m.IdentityClaim: 13,
    m.Leave: 14,
    m.Visit: 15,
    m.Report: 16,
    m.Deliver: 17,
    m.Delivered: 18,
    m.Relay: 19,
    m.Ask: 20,
    m.Results: 21,
    m.Subscribe: 22,
    m.Summary: 23,
    m.Announce: 24,
    m.MoveMarker: 25,
    m.Invalidation: 26,
    m.Announced: 27,
    m.Profile: 28,
    m.Update: 29,
    m.Sublease: 30,
}
_IN_ENVELOPES = {KINDS[kind] for kind in get_args(m.Content)}
_IN_RELAYS = {number for kind, number in KINDS.items() if kind not in (m.Relay, m.JoinRequest)}
_REFS_IN_A_MESSAGE = 64


class Layout:
    def __init__(self, message: type[Any], fields: list[Field], appended: list[Field]) -> None:
        declared, every = dataclasses.fields(message), fields + appended
        assert len(declared) == len(every), message
        get = attrgetter(*(field.name for field in declared))
        self.kind = KINDS[message]
        self._message: Callable[..., m.Message] = message
        self._values_of = get if len(declared) > 1 else lambda value: (get(value),)
        self._count = len(fields)
        self._defaults = [field.default for field in declared[len(fields) :]][::-1]
        self._readers = [field.read for field in every]
        self._writers_by_length = [
            [(index, field.write) for index, field in enumerate(every[:length]) if field.write]
            for length in range(len(every) + 1)
        ]

    def write(self, message: m.Message) -> list[Any]:
        values = list(self._values_of(message))
        for default in self._defaults:
            if values[-1] != default:
                break
            del values[-1]
        for index, write in self._writers_by_length[len(values)]:
            values[index] = write(values[index])
        return values

    def read(self, values: tuple[Any, ...]) -> m.Message:
        try:
            return self._message(*map(call, self._readers, values))
        except (ValueError, TypeError):
            known = min(len(values), len(self._readers))
            if known <= self._count:
                raise
            return self.read(values[: known - 1])


class Layouts:
    def __init__(self, space: Space) -> None:
        references = references_in(space.name, space.dimensions)
        appended = _appended(space, references)
        self.by_type = {
            message: Layout(message, fields, appended.get(message, []))
            for message, fields in _schema(space, references, self._content).items()
        }
        self.by_kind = {layout.kind: layout for layout in self.by_type.values()}

    def _content(self, kinds: set[int]) -> Field:
        """A message inside another: [kind, field, ...]."""

        def read(array: Any) -> m.Message:
            if type(array) is not tuple or array[0] not in kinds:
                raise ValueError("this kind does not travel inside that one")
            return self.by_kind[array[0]].read(array[1:])

        def write(content: m.Message) -> list[Any]:
            layout = self.by_type[type(content)]
            return [layout.kind, *layout.write(content)]

        return Field(read, write)


@lru_cache(maxsize=8)
def layouts_in(name: str, dimensions: int, slack: float) -> Layouts:
    """The layouts for one space, which all peers of a process share."""
    return Layouts(parse_space(name, dimensions, slack))


def _schema(
    space: Space, references: References, content: Callable[[set[int]], Field]
) -> dict[type[Any], list[Field]]:
    ref = Field(references.read, references.write)
    refs = several(ref, _REFS_IN_A_MESSAGE)
    key = mask = big_integer(space.bits // 8)
    depth, hops = integer(space.bits), integer(limits.HOPS)
    avoid = several(ID, limits.AVOIDED_PEERS)
    position, lease, ago = optional(position_in(space)), _lease(references), optional(SECONDS)
    moves = several(record(lambda *times: times, SECONDS, SECONDS), limits.MOVE_MARKERS)
    why = Field(lambda value: m.Why(ID.read(value)), int)
    names = big_integer(NAMES_BITS // 8)
    question = question_in(space)
    peer_record = record(m.PeerRecord, ref, TAGS, SECONDS, SERVICES, position)
    records = several(peer_record, _REFS_IN_A_MESSAGE)
    instance = record(m.InstanceRecord, Field(check_service), ENDPOINT)
    progress = Field(lambda value: m.Progress(ID.read(value)), int)
    step = Field(lambda value: m.Step(ID.read(value)), int)
    return {
        m.Linearize: [ref],
        m.QLinearize: [step, optional(ref), mask, refs, hops, FLAG, avoid],
        m.Search: [ID, ref, key, depth, hops, FLAG, FLAG, avoid],
        m.Found: [ID, ref, TAGS, hops, FLAG],
        m.Hop: [ID, ref, hops],
        m.Envelope: [ID, ref, content(_IN_ENVELOPES)],
        m.Ack: [ID],
        m.Ping: [ref, SECONDS, FLAG],
        m.Pong: [ref, SECONDS, FLAG],
        m.IndirectProbe: [ref, ref, ref, integer(3)],
        m.JoinRequest: [ref],
        m.Welcome: [ref],
        m.IdentityClaim: [ref, FLAG, SECONDS],
        m.Leave: [ref, optional(ref), optional(ref)],
        m.Visit: [ID, ref, depth, FLAG],
        m.Report: [ID, ref, optional(TAGS), SECONDS, refs, mask, optional(depth)],
        m.Deliver: [ID, ref, ID, SECONDS, PAYLOAD],
        m.Delivered: [ID],
        m.MoveMarker: [ID, moves],
        m.Invalidation: [ID, ref, why],
        m.Update: [ID, peer_record],
        m.Sublease: [record(m.Lease, ID, ref), SECONDS, key, key],
        m.Subscribe: [ref, ID, optional(ID)],
        m.Summary: [ref, ID, names, FLAG],
        m.Announce: [key, names, key, depth, avoid],
        m.Announced: [ID],
        m.Profile: [ref, ID, TAGS, several(instance, limits.INSTANCES)],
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
        m.Results: [ID, ID, optional(ref), progress, ID, ID, ID, records, FLAG, ago, FLAG],
        m.Relay: [ID, ADDRESS, content(_IN_RELAYS)],
    }


def _lease(references: References) -> Field:
    return optional(record(m.Lease, ID, Field(references.read, references.write)))


def _appended(space: Space, references: References) -> dict[type[Any], list[Field]]:
    key, names = big_integer(space.bits // 8), big_integer(NAMES_BITS // 8)
    position, vacant = optional(position_in(space)), optional(key)
    peer = optional(Field(references.read, references.write))
    return {
        m.QLinearize: [ID, key, FLAG],
        m.Announce: [peer, ID, names],
        m.Summary: [names],
        m.Subscribe: [optional(ID)],
        m.Ping: [FLAG],
        m.Pong: [FLAG],
        m.JoinRequest: [optional(SECONDS), FLAG, optional(SECONDS), FLAG],
        m.Welcome: [optional(SECONDS), FLAG, optional(SECONDS)],
        m.Leave: [FLAG],
        m.Report: [vacant, SERVICES, position, optional(SECONDS), peer, FLAG],
        m.Found: [SERVICES, position],
        m.Deliver: [position],
        m.Visit: [optional(Field(check_service)), _lease(references), FLAG],
    }
