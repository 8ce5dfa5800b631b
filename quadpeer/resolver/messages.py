"""The DNS wire format: a query's bytes to a `DnsQuery`, and records to the bytes of a reply.

dnspython needs many times as long to parse a query as the system needs to deliver it. So the usual
query, which has one question and at most an OPT record, is read here directly, and dnspython gets
the unusual ones. Records are encoded once, and each reply only adds what it must echo.
"""

import contextlib
import struct
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import dns.exception
import dns.flags
import dns.message
import dns.rdatatype
import dns.wire
from dns.rcode import Rcode

from quadpeer import limits

HEADER_BYTES = 12
BYTES_WITHOUT_EDNS = 512
IN = 1  # the class of every record here

# As plain integers, because arithmetic on an enum of flags is slow.
_QR, _AA, _TC, _DO = map(int, (dns.flags.QR, dns.flags.AA, dns.flags.TC, dns.flags.DO))
_OPCODE = 0x7800
_ECHOED_FLAGS = _OPCODE | int(dns.flags.RD | dns.flags.CD)
_NAME_BYTES = 255
_LABEL_BYTES = 63
_POINTER = 0xC000

_HEADER = struct.Struct("!6H")  # the id, the flags, and how many records each section has
_TYPE_AND_CLASS = struct.Struct("!HH")
_RECORD = struct.Struct("!HHIH")  # after the owner: type, class, TTL, and the data's length
_OPT = struct.Struct("!3sHBBHH")  # owner and type, payload, high rcode, version, flags, length
_OPT_START = b"\x00\x00\x29"


class DnsQuery(NamedTuple):
    """All that a reply depends on. EDNS options, cookies among them, are ignored."""

    id: int
    flags: int
    section: bytes = b""  # the question section as it came, to be echoed with its letter case
    name: bytes = b""  # in wire format and lower case
    kind: int = 0
    rdclass: int = 0
    edns: int = -1  # the version, or -1 without EDNS
    edns_flags: int = 0
    payload: int = BYTES_WITHOUT_EDNS

    @property
    def opcode_is_query(self) -> bool:
        return not self.flags & _OPCODE


class DnsReply:
    """A reply's code and encoded records, which serve every query for that name and type."""

    __slots__ = ("_answers", "_body", "_ends", "_flags", "_high_rcode", "_required")

    def __init__(
        self,
        rcode: Rcode,
        answer: Sequence[bytes] = (),
        authority: Sequence[bytes] = (),
        additional: Sequence[bytes] = (),
    ) -> None:
        records = [*answer, *authority, *additional]
        is_from_zone = rcode in (Rcode.NOERROR, Rcode.NXDOMAIN)
        self._high_rcode, low_rcode = divmod(rcode, 16)
        self._flags = _QR | _AA * is_from_zone | low_rcode
        self._answers, self._required = len(answer), len(answer) + len(authority)
        self._body = b"".join(records)
        self._ends = [0, *accumulate(map(len, records))]

    def to(self, question: DnsQuery, room: int) -> bytes:
        """Records that do not fit are dropped from the end.

        Additional records thus go first, and only the loss of others sets TC (RFC 2181 §9). A
        truncated reply keeps what fits, as some clients, HAProxy for one, never retry over TCP.
        """
        id, flags, section, _, _, _, edns, edns_flags, _ = question
        flags = flags & _ECHOED_FLAGS | self._flags
        opt = b""
        if edns >= 0:
            opt = _OPT.pack(
                _OPT_START, limits.DATAGRAM_BYTES, self._high_rcode, 0, edns_flags & _DO, 0
            )
        count = bisect_right(self._ends, room - HEADER_BYTES - len(section) - len(opt), 1) - 1
        answers, required = self._answers, self._required
        if count < required:
            flags |= _TC
            answers, required = min(answers, count), count
        header = _HEADER.pack(
            id, flags, bool(section), answers, required - answers, count - required + bool(opt)
        )
        return b"".join((header, section, self._body[: self._ends[count]], opt))


def record(owner: bytes, kind: int, lifetime: int, data: bytes) -> bytes:
    return owner + _RECORD.pack(kind, IN, lifetime, len(data)) + data


def pointer(offset: int) -> bytes:
    """Stands for the name at that offset of the message (RFC 1035 §4.1.4)."""
    return (_POINTER | offset).to_bytes(2)


def labels_of(name: bytes) -> list[bytes] | None:
    """None unless this is exactly one uncompressed name."""
    labels, at = [], 0
    while at < len(name) and 0 < (length := name[at]) <= _LABEL_BYTES:
        labels.append(name[at + 1 : at + 1 + length])
        at += 1 + length
    return labels if name[at:] == b"\0" and len(name) <= _NAME_BYTES else None


def is_query(wire: bytes) -> bool:
    return len(wire) >= HEADER_BYTES and not wire[2] << 8 & _QR


def read_usual(wire: bytes) -> DnsQuery | None:
    """None unless it is a query of the usual form. Its name is still to be checked."""
    name_end = wire.find(0, HEADER_BYTES) + 1
    end, size = name_end + _TYPE_AND_CLASS.size, len(wire)
    if not name_end or not end <= size <= limits.DATAGRAM_BYTES:
        return None
    id, flags, questions, answers, authorities, additionals = _HEADER.unpack_from(wire)
    if flags & (_QR | _OPCODE) or questions != 1 or answers or authorities:
        return None
    kind, rdclass = _TYPE_AND_CLASS.unpack_from(wire, name_end)
    section, name = wire[HEADER_BYTES:end], wire[HEADER_BYTES:name_end].lower()
    if not additionals:
        return DnsQuery(id, flags, section, name, kind, rdclass) if end == size else None
    at = end + _OPT.size
    if additionals > 1 or at > size:
        return None
    start, payload, _, version, edns_flags, length = _OPT.unpack_from(wire, end)
    if start != _OPT_START or at + length != size:
        return None
    while at + 4 <= size:  # each option is a code, a length, and that many bytes
        at += 4 + (wire[at + 2] << 8 | wire[at + 3])
    if at != size:
        return None
    return DnsQuery(id, flags, section, name, kind, rdclass, version, edns_flags, payload)


def read_any(wire: bytes) -> DnsQuery:
    """Of any query. The result has no name if that is malformed, or has not one question."""
    bare = DnsQuery(*_HEADER.unpack_from(wire)[:2])
    if len(wire) > limits.DATAGRAM_BYTES:  # no query needs more, and parsing is slow
        return _salvaged(bare, wire[: limits.DATAGRAM_BYTES])
    try:
        query = dns.message.from_wire(wire)
    except dns.exception.DNSException:
        return _salvaged(bare, wire)
    bare = bare._replace(edns=query.edns, edns_flags=query.ednsflags, payload=query.payload)
    if len(query.question) != 1:
        return bare
    asked = query.question[0]
    name = asked.name.to_wire() or b""
    section = name + _TYPE_AND_CLASS.pack(asked.rdtype, asked.rdclass)
    return bare._replace(
        section=section, name=name.lower(), kind=asked.rdtype, rdclass=asked.rdclass
    )


def _salvaged(bare: DnsQuery, wire: bytes) -> DnsQuery:
    """What the FORMERR for a malformed query can echo. If the query has an OPT record, so must the
    reply, or the client concludes that this server knows no EDNS (RFC 6891 §7)."""
    _, _, questions, *counts = _HEADER.unpack_from(wire)
    parser = dns.wire.Parser(wire, HEADER_BYTES)
    with contextlib.suppress(dns.exception.DNSException):
        for _ in range(questions):
            section = (parser.get_name().to_wire() or b"") + parser.get_bytes(_TYPE_AND_CLASS.size)
            bare = bare._replace(section=section * (questions == 1))
        for _ in range(sum(counts)):
            parser.get_name()
            if parser.get_uint16() == dns.rdatatype.OPT:
                return bare._replace(edns=0)
            parser.get_struct("!HI")  # its class and its TTL
            parser.get_counted_bytes(2)
    return bare
