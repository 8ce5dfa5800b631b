"""The DNS handler, as a function of arbitrary bytes that must never raise."""

from collections.abc import Callable

import dns.edns
import dns.flags
import dns.message
import dns.rcode
import dns.update

from quadpeer import limits
from quadpeer.node.runtime.log import Log
from quadpeer.protocol.choosing.resolving import Lookup, Resolution
from quadpeer.query.services import check_service
from quadpeer.resolver import messages
from quadpeer.resolver.answers import Answers
from quadpeer.resolver.responder import Responder, Route
from tests.resolver.fakes import Source

_ROUTES = [Route("10.0.0.2", "10.0.0.1", is_stream) for is_stream in (False, True)]
_INSTANCES = [(f"fd00::{n}", 80 * (n % 3) or None, n) for n in range(1, 16)]


class _Ready(Source):
    """It always has an answer, so that fuzzing needs no event loop."""

    def current(self, lookup: Lookup) -> Resolution:
        assert check_service(lookup.service) == lookup.service
        if lookup.service.startswith("w"):
            return self.resolution(lookup)
        return Resolution([], lookup.service != "slow", "it is slow")


_PEER = _Ready(_INSTANCES[:3], _INSTANCES[3:])
_reply = Responder(Answers(lambda: _PEER, "0", Log())).respond


def dns_queries(data: bytes) -> None:
    is_query = len(data) >= 12 and data[2] < 0x80
    # Where both can read a query, the fast parser must agree with dnspython.
    if (usual := messages.read_usual(data)) and messages.labels_of(usual.name) is not None:
        full = messages.read_any(data)
        assert not full.name or full[:7] == usual[:7]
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
            assert reply.question == dns.message.from_wire(data, question_only=True).question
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
    _query("_web._udp.near.", "SRV"),
    _query("web.near.", "ANY"),
    _query("web.here.", "A"),
    _query("slow.service.", "ANY"),
    _query("10-0-0-7.addr.", "A"),
    _query("", "NS"),
    _UPDATE.to_wire(),
]

TARGETS: dict[str, tuple[Callable[[bytes], None], list[bytes]]] = {"dns": (dns_queries, _SAMPLES)}
