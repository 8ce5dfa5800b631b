"""The DNS handler, as a function of arbitrary bytes that must never raise."""

from collections.abc import Callable
from ipaddress import ip_address

import dns.edns
import dns.flags
import dns.message
import dns.rcode
import dns.update

from quadpeer import limits
from quadpeer.errors import QueryTimeout
from quadpeer.query.services import check_service
from quadpeer.resolver.messages import Route, respond
from quadpeer.resolver.zone import Instance

_SERVER = ip_address("10.0.0.1")
_ROUTES = [
    Route(ip_address("10.0.0.2"), _SERVER, is_stream=False),
    Route(ip_address("10.0.0.2"), _SERVER, is_stream=True),
]
_INSTANCES = [Instance(ip_address(f"fd00::{n}"), 80 * (n % 3) or None) for n in range(1, 9)]


class _Directory:
    async def lifetime(self) -> int:
        return 1

    async def nearest(self, service: str, count: int) -> list[Instance]:
        assert check_service(service) == service
        if service == "slow":
            raise QueryTimeout("no answer")
        return _INSTANCES[:count] if service.startswith("w") else []


def _reply(data: bytes, route: Route) -> bytes | None:
    """The directory never waits, so this needs no event loop."""
    try:
        respond(data, route, _Directory()).send(None)
    except StopIteration as done:
        return done.value
    raise AssertionError("the handler waits for something")


def dns_queries(data: bytes) -> None:
    is_query = len(data) >= 12 and data[2] < 0x80
    for route in _ROUTES:
        wire = _reply(data, route)
        assert (wire is not None) == is_query
        if wire is None:
            continue
        assert wire[:2] == data[:2]
        assert _reply(wire, route) is None
        assert route.is_stream or len(wire) <= limits.DATAGRAM_BYTES
        if data[2] & 0x78:  # another opcode, whose sections have other rules
            assert wire[3] & 0x0F == dns.rcode.NOTIMP
            continue
        reply = dns.message.from_wire(wire)
        assert not (route.is_stream and reply.flags & dns.flags.TC)
        if reply.rcode() in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
            assert reply.question == dns.message.from_wire(data).question
            assert reply.flags & dns.flags.TC or bool(reply.answer) != bool(reply.authority)


def _query(name: str, kind: str, **edns: object) -> bytes:
    return dns.message.make_query(f"{name}quadpeer.internal", kind, id=7, **edns).to_wire()


_OPTIONS = [dns.edns.ECSOption("10.0.0.0", 24), dns.edns.GenericOption(10, b"a cookie")]
_UPDATE = dns.update.UpdateMessage("quadpeer.internal", id=7)
_UPDATE.add("web.service", 1, "SRV", "1 0 80 ns")
_SAMPLES = [
    _query("Web.service.", "AAAA"),
    _query("web.service.", "SRV"),
    _query("_web._tcp.service.", "SRV", use_edns=0, want_dnssec=True, options=_OPTIONS),
    _query("slow.service.", "ANY"),
    _query("10-0-0-7.addr.", "A"),
    _query("", "NS"),
    _UPDATE.to_wire(),
]

TARGETS: dict[str, tuple[Callable[[bytes], None], list[bytes]]] = {"dns": (dns_queries, _SAMPLES)}
