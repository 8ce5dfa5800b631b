"""From a DNS query's bytes to those of its reply. There is no socket here."""

import struct
from typing import NamedTuple

import dns.exception
import dns.flags
import dns.message
import dns.opcode
import dns.rdataclass
import dns.rdatatype
from dns.message import Message
from dns.rcode import Rcode
from dns.rdatatype import RdataType

from quadpeer import limits
from quadpeer.errors import QuadpeerError
from quadpeer.resolver.zone import IP, ORIGIN, Directory, look_up

_HEADER = struct.Struct("!HH8x")  # the id, the flags and four counts
_ECHOED_FLAGS = 0x7800 | dns.flags.RD | dns.flags.CD  # 0x7800 is the opcode
_BYTES_WITHOUT_EDNS = 512
_STREAM_BYTES = 65535
_AMPLIFICATION = 3


class Route(NamedTuple):
    """How a query came."""

    client: IP
    server: IP
    is_stream: bool


async def respond(wire: bytes, route: Route, directory: Directory) -> bytes | None:
    """None for what is no query: answering a reply could start an endless exchange."""
    if len(wire) < _HEADER.size:
        return None
    id, flags = _HEADER.unpack_from(wire)
    if flags & dns.flags.QR:
        return None
    reply = Message(id)
    reply.flags = dns.flags.Flag(dns.flags.QR | flags & _ECHOED_FLAGS)
    query = _parse(wire)
    if query and query.edns >= 0:
        reply.use_edns(0, query.ednsflags & dns.flags.DO, limits.DATAGRAM_BYTES)
    if query and len(query.question) == 1:
        reply.question = query.question
    if reply.opcode() != dns.opcode.QUERY:
        reply.set_rcode(Rcode.NOTIMP)
    elif query is None:
        reply.set_rcode(Rcode.FORMERR)
    else:
        reply.set_rcode(_objection(query) or await _fill(reply, route, directory))
    return _pack(reply, _room(query, len(wire), route))


def _parse(wire: bytes) -> Message | None:
    if len(wire) > limits.DATAGRAM_BYTES:  # no query needs more, and parsing is slow
        return None
    try:
        return dns.message.from_wire(wire)
    except dns.exception.DNSException:
        return None


def _objection(query: Message) -> Rcode | None:
    if query.edns > 0:
        return Rcode.BADVERS
    if len(query.question) != 1:
        return Rcode.FORMERR
    question = query.question[0]
    if question.rdclass != dns.rdataclass.IN or not question.name.is_subdomain(ORIGIN):
        return Rcode.REFUSED
    if question.rdtype in (RdataType.AXFR, RdataType.IXFR):
        return Rcode.REFUSED
    if dns.rdatatype.is_metatype(question.rdtype) and question.rdtype != RdataType.ANY:
        return Rcode.NOTIMP
    return None


async def _fill(reply: Message, route: Route, directory: Directory) -> Rcode:
    question = reply.question[0]
    try:
        records = await look_up(question.name, question.rdtype, directory, route.server)
    except QuadpeerError:
        return Rcode.SERVFAIL
    reply.flags |= dns.flags.AA
    reply.answer, reply.authority = records.answer, records.authority
    reply.additional = records.additional
    return Rcode.NOERROR if records.exists else Rcode.NXDOMAIN


def _room(query: Message | None, query_bytes: int, route: Route) -> int:
    if route.is_stream:
        return _STREAM_BYTES
    room = min(max(query.payload if query else 0, _BYTES_WITHOUT_EDNS), limits.DATAGRAM_BYTES)
    # A datagram's source may be forged, to aim long replies at someone on the internet.
    return min(room, _AMPLIFICATION * query_bytes) if route.client.is_global else room


def _pack(reply: Message, room: int) -> bytes:
    """Whole, or with TC and no records, so that no one takes a part for all."""
    wire = reply.to_wire(max_size=_STREAM_BYTES, want_shuffle=False)
    if len(wire) <= room:
        return wire
    reply.flags |= dns.flags.TC
    reply.answer, reply.authority, reply.additional = [], [], []
    return reply.to_wire()
