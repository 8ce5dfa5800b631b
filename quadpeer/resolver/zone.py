"""The zone `quadpeer.internal`: which names it has, and their records.

quadpeer.internal       SOA, NS
  ns                    this server's address
  service
    web                 one address from the nearest group; SRV
    _tcp, _udp
      _web              SRV for the nearest instances, with a priority for each group
  near                  the same names, with all of the nearest group and no other
  here                  as near, but only the instances within the spread of this peer
  addr
    10-0-0-7            the address that it spells, as an SRV record needs a name
"""

import struct
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple, TypeAlias

from dns.rcode import Rcode
from dns.rdatatype import AAAA, ANY, NS, SOA, SRV, A

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.query.services import check_service
from quadpeer.resolver.messages import HEADER_BYTES, DnsReply, labels_of, pointer, record

IP: TypeAlias = IPv4Address | IPv6Address

SERVICE_KINDS = frozenset({A, AAAA, SRV, ANY})  # at a service's name, all other types are alike

_ORIGIN = b"\x08quadpeer\x08internal\x00"
_ASKED = pointer(HEADER_BYTES)  # the name in the question
_MAILBOX = b"\x06nobody\x07invalid\x00"
_SERIAL_AND_TIMERS = (1, 3600, 600, 86400)  # for secondary servers, of which there are none
_SRV_HEAD = struct.Struct("!HHH")  # priority, weight and port
_HAPROXY_DIVISOR = 256


class Target(NamedTuple):
    """Where clients find one instance."""

    ip: IP
    port: int | None
    weight: int = 1


Groups: TypeAlias = Sequence[Sequence[Target]]  # nearest first


class Name(NamedTuple):
    """A name, and what it stands for."""

    wire: bytes  # in lower case
    labels: tuple[str, ...] | None  # those below the zone, or None if it is outside
    service: str | None = None
    has_address: bool = False  # `web`, unlike `_web._tcp`
    is_near: bool = False  # it lists all of the nearest group
    is_local: bool = False


def to_ip(host: str) -> IP:
    """As DNS can hold it: with no zone, and IPv4 as such."""
    ip = ip_address(host.partition("%")[0])
    return (isinstance(ip, IPv6Address) and ip.ipv4_mapped) or ip


@lru_cache(limits.DNS_NAMES)
def name_of(wire: bytes) -> Name | None:
    """None if the name is malformed."""
    if (raw := labels_of(wire)) is None:
        return None
    if raw[-2:] != labels_of(_ORIGIN):
        return Name(wire, None)
    labels = tuple(label.decode("latin-1") for label in raw[:-2])
    match labels:
        case [service, "service" | "near" | "here" as branch] if _is_service(service):
            return Name(wire, labels, service, True, branch != "service", branch == "here")
        case [label, "_tcp" | "_udp", "service" | "near" | "here" as branch]:
            if label[0] == "_" and _is_service(label[1:]):
                return Name(wire, labels, label[1:], False, branch != "service", branch == "here")
    return Name(wire, labels)


def fixed_reply(name: Name, kind: int, server: IP, lifetime: int) -> DnsReply:
    """For a name that is no service's. `server` is the address that was asked.

    Here and for services, ANY gets just one set of records, which RFC 8482 allows.
    """
    address = None
    match name.labels:
        case [] if kind in (SOA, ANY):
            return DnsReply(Rcode.NOERROR, [_start_of_authority(name, lifetime)])
        case [] if kind == NS:
            host = b"\x02ns" + _ASKED
            glue = _address(host, server, lifetime)
            return DnsReply(Rcode.NOERROR, [record(_ASKED, NS, lifetime, host)], additional=[glue])
        case (
            []
            | ["service" | "near" | "here" | "addr"]
            | ["_tcp" | "_udp", "service" | "near" | "here"]
        ):
            pass  # a resolver may ask for these on its way down, and would stop at NXDOMAIN
        case ["ns"]:
            address = server
        case [label, "addr"] if ip := _spelled_by(label):
            address = ip
        case _:
            return no_such_name(name, lifetime)
    if address and kind in (_kind_of(address), ANY):
        return DnsReply(Rcode.NOERROR, [_address(_ASKED, address, lifetime)])
    return _empty(Rcode.NOERROR, name, lifetime)


def no_such_name(name: Name, lifetime: int) -> DnsReply:
    return _empty(Rcode.NXDOMAIN, name, lifetime)


def service_replies(name: Name, kind: int, groups: Groups, lifetime: int) -> dict[DnsReply, int]:
    """The replies that a query may get, each with its weight."""
    if kind == SRV or (kind == ANY and not name.has_address):
        return {_locations(name, groups, lifetime): 1}
    # Never from a farther group, even if only that has the family: a client may prefer the family.
    matching = [i for i in groups[0] if name.has_address and kind in (_kind_of(i.ip), ANY)]
    if not matching:
        return {_empty(Rcode.NOERROR, name, lifetime): 1}
    if name.is_near:
        ips = dict.fromkeys(i.ip for i in matching if i.ip.version == matching[0].ip.version)
        records = [_address(_ASKED, ip, lifetime) for ip in ips]
        return {DnsReply(Rcode.NOERROR, records[: limits.DNS_NEAR_RECORDS]): 1}
    weights: Counter[IP] = Counter()
    for instance in matching:
        weights[instance.ip] += instance.weight
    return {
        DnsReply(Rcode.NOERROR, [_address(_ASKED, ip, lifetime)]): w for ip, w in weights.items()
    }


def _locations(name: Name, groups: Groups, lifetime: int) -> DnsReply:
    if name.is_near:
        endpoints = _endpoints(groups[:1])[: limits.DNS_NEAR_RECORDS]
    else:
        endpoints = _endpoints(groups)[: limits.DNS_RECORDS]
    if not endpoints:
        return _empty(Rcode.NOERROR, name, lifetime)
    answer, addresses, scale = [], {}, _scale({each.weight for _, each in endpoints})
    offset = HEADER_BYTES + len(name.wire) + 4  # past the question's type and class
    for priority, (ip, port, weight) in endpoints:
        label = _spell(ip).encode()
        target = bytes([len(label)]) + label + b"\x04addr" + _ORIGIN  # RFC 2782: not compressed
        data = _SRV_HEAD.pack(priority, scale * weight, port) + target
        answer.append(record(_ASKED, SRV, lifetime, data))
        offset += len(answer[-1])
        if ip not in addresses:
            addresses[ip] = _address(pointer(offset - len(target)), ip, lifetime)
    return DnsReply(Rcode.NOERROR, answer, additional=list(addresses.values()))


def _scale(weights: set[int]) -> int:
    """HAProxy divides an SRV weight by 256 and rounds up, so it would take 1 and 3 for equal."""
    return min(_HAPROXY_DIVISOR, limits.WEIGHT // max(weights)) if len(weights) > 1 else 1


def _endpoints(groups: Groups) -> list[tuple[int, Target]]:
    """The instances that have a port, each endpoint once, with their groups' priorities."""
    endpoints: dict[tuple[IP, int | None], tuple[int, Target]] = {}
    priority = 0
    for group in groups:
        new = [i for i in group if i.port and i[:2] not in endpoints]
        priority += bool(new)
        endpoints |= {(i.ip, i.port): (priority, i) for i in new}
    return list(endpoints.values())


def _kind_of(ip: IP) -> int:
    return A if ip.version == 4 else AAAA


def _address(owner: bytes, ip: IP, lifetime: int) -> bytes:
    return record(owner, _kind_of(ip), lifetime, ip.packed)


def _empty(rcode: Rcode, name: Name, lifetime: int) -> DnsReply:
    return DnsReply(rcode, authority=[_start_of_authority(name, lifetime)])


def _start_of_authority(name: Name, lifetime: int) -> bytes:
    """Its lifetime is that of an absence. With 0, a resolver would pass on every repeat."""
    seconds = max(lifetime, 1)
    origin = pointer(HEADER_BYTES + len(name.wire) - len(_ORIGIN))  # the end of the asked name
    data = b"\x02ns" + origin + _MAILBOX + struct.pack("!5I", *_SERIAL_AND_TIMERS, seconds)
    return record(origin, SOA, seconds, data)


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
