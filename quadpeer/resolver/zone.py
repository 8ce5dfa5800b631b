"""The zone `quadpeer.internal`: which names it has, and their records.

quadpeer.internal       SOA, NS
  ns                    this server's address
  service
    web                 the nearest instance's address; SRV
    _tcp
      _web              SRV
  addr
    10-0-0-7            the address that it spells, as an SRV record needs a name
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple, Protocol, TypeAlias

import dns.name
import dns.rrset
from dns.name import Name
from dns.rdata import GenericRdata
from dns.rdataclass import IN
from dns.rdatatype import RdataType
from dns.rrset import RRset

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.query.services import check_service

IP: TypeAlias = IPv4Address | IPv6Address

ORIGIN = dns.name.from_text("quadpeer.internal")

_SERVER = dns.name.from_text("ns", ORIGIN)
_ADDRESSES = dns.name.from_text("addr", ORIGIN)
_SERIAL_AND_TIMERS = "1 3600 600 86400"  # for secondary servers, of which there are none
_SRV_HEAD = struct.Struct("!HHH")  # priority, weight and port


class Instance(NamedTuple):
    ip: IP
    port: int | None


class Directory(Protocol):
    """Each method raises a `QuadpeerError` if it cannot tell for sure."""

    async def lifetime(self) -> int:
        """For how many seconds an answer may be cached."""

    async def nearest(self, service: str, count: int) -> list[Instance]:
        """The healthy instances, nearest first."""


@dataclass(slots=True)
class Records:
    exists: bool
    answer: list[RRset] = field(default_factory=list)
    authority: list[RRset] = field(default_factory=list)
    additional: list[RRset] = field(default_factory=list)


def to_ip(host: str) -> IP:
    """As DNS can hold it: with no zone, and IPv4 as such."""
    ip = ip_address(host.partition("%")[0])
    return (isinstance(ip, IPv6Address) and ip.ipv4_mapped) or ip


async def look_up(name: Name, kind: RdataType, directory: Directory, server: IP) -> Records:
    """What the zone has at a name within it. `server` is the address that was asked."""
    lifetime = await directory.lifetime()
    records = await _all_at(name, kind, directory, server, lifetime)
    # ANY gets just the first set, which RFC 8482 allows.
    records.answer = [r for r in records.answer if kind in (r.rdtype, RdataType.ANY)][:1]
    if not records.answer:
        records.authority = [_start_of_authority(lifetime)]
    if not records.answer or records.answer[0].rdtype not in (RdataType.SRV, RdataType.NS):
        records.additional = []
    return records


async def _all_at(
    name: Name, kind: RdataType, directory: Directory, server: IP, lifetime: int
) -> Records:
    count = limits.DNS_RECORDS if kind == RdataType.SRV else 1
    match [label.lower().decode("latin-1") for label in name.relativize(ORIGIN).labels]:
        case []:
            servers = dns.rrset.from_text(name, lifetime, IN, RdataType.NS, str(_SERVER))
            glue = _address(_SERVER, server, lifetime)
            return Records(True, [_start_of_authority(lifetime), servers], additional=[glue])
        case ["ns"]:
            return Records(True, [_address(name, server, lifetime)])
        case ["service"] | ["_tcp", "service"] | ["addr"]:
            # A resolver may ask for these on its way down, and would stop at NXDOMAIN.
            return Records(True)
        case [label, "addr"] if ip := _spelled_by(label):
            return Records(True, [_address(name, ip, lifetime)])
        case [service, "service"] if _is_service(service):
            if instances := await directory.nearest(service, count):
                records = _locations(name, instances, lifetime)
                # Of one family only: a farther address of the other might be preferred.
                records.answer.insert(0, _address(name, instances[0].ip, lifetime))
                return records
        case [label, "_tcp", "service"] if label[0] == "_" and _is_service(label[1:]):
            if instances := await directory.nearest(label[1:], count):
                return _locations(name, instances, lifetime)
    return Records(False)


def _locations(name: Name, instances: Sequence[Instance], lifetime: int) -> Records:
    endpoints = [(ip, port) for ip, port in instances if port]
    if not endpoints:
        return Records(True)
    targets = {ip: dns.name.from_text(_spell(ip), _ADDRESSES) for ip, _ in endpoints}
    # As plain bytes, or dnspython would compress the targets, which RFC 2782 forbids.
    locations = [
        GenericRdata(
            IN, RdataType.SRV, _SRV_HEAD.pack(priority, 0, port) + targets[ip].to_digestable()
        )
        for priority, (ip, port) in enumerate(endpoints, start=1)
    ]
    return Records(
        True,
        [dns.rrset.from_rdata_list(name, lifetime, locations)],
        additional=[_address(target, ip, lifetime) for ip, target in targets.items()],
    )


def _address(name: Name, ip: IP, lifetime: int) -> RRset:
    kind = RdataType.A if ip.version == 4 else RdataType.AAAA
    return dns.rrset.from_rdata(name, lifetime, GenericRdata(IN, kind, ip.packed))


@cache
def _start_of_authority(lifetime: int) -> RRset:
    """Its lifetime is that of an absence. With 0, each repeat would search the overlay again."""
    seconds = max(lifetime, 1)
    text = f"{_SERVER} nobody.invalid. {_SERIAL_AND_TIMERS} {seconds}"
    return dns.rrset.from_text(ORIGIN, seconds, IN, RdataType.SOA, text)


def _spell(ip: IP) -> str:
    return ip.exploded.replace(".", "-").replace(":", "-")


def _spelled_by(label: str) -> IP | None:
    try:
        ip = to_ip(label.replace("-", "." if label.count("-") == 3 else ":"))
    except ValueError:
        return None
    return ip if _spell(ip) == label else None


def _is_service(label: str) -> bool:
    try:
        check_service(label)
    except InvalidInput:
        return False
    return True
