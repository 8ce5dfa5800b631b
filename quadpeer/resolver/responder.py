"""From a DNS query's bytes to those of its reply. There is no socket here."""

import asyncio
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from dns.rcode import Rcode
from dns.rdatatype import ANY, AXFR, IXFR, OPT, SRV

from quadpeer import limits
from quadpeer.node.peer import Peer
from quadpeer.node.services.lifetimes import record_lifetime
from quadpeer.resolver import messages, zone
from quadpeer.resolver.messages import Question, Reply
from quadpeer.resolver.views import Key, View, Views
from quadpeer.resolver.zone import Node

_STREAM_BYTES = 65535
_AMPLIFICATION = 3
_META_KINDS = frozenset({OPT, *range(128, ANY)})  # RFC 6895 §3.1: no record has such a type


class Route(NamedTuple):
    """How a query came: from which address, to which, and whether over TCP."""

    client: str
    server: str
    is_stream: bool


class Responder:
    def __init__(self, source: Callable[[], Peer], views: Views) -> None:
        self._source = source
        self._views = views

    def respond(self, wire: bytes, route: Route) -> bytes | asyncio.Future[bytes] | None:
        """A future only if the query must wait for a choice.

        None for what is no query: answering a reply could start an endless exchange.
        """
        question = messages.read_usual(wire)
        if not (question and (node := zone.node_at(question.name))):
            if not messages.is_query(wire):
                return None
            question = messages.read_any(wire)
            node = zone.node_at(question.name)
        room, kind = _room(question, len(wire), route), question.kind
        if objection := _objection(question, node):
            return Reply(objection).to(question, room)
        assert node
        if not node.service:
            lifetime = record_lifetime(self._source().chooser.period)
            reply = zone.fixed_reply(node, kind, zone.to_ip(route.server), lifetime)
            return reply.to(question, room)
        # An address needs only the nearest group, and must not wait for farther ones.
        key = node.service, limits.DNS_RECORDS if kind == SRV and not node.is_near else 1
        if view := self._views.get(key):
            return view.reply(node, kind).to(question, room)
        return self._later(key, node, question, room)

    def _later(self, key: Key, node: Node, question: Question, room: int) -> asyncio.Future[bytes]:
        reply: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()

        def finish(view: View) -> None:
            if not reply.cancelled():  # as it is when its connection closes
                reply.set_result(view.reply(node, question.kind).to(question, room))

        self._views.wait(key, finish)
        return reply


def _objection(question: Question, node: Node | None) -> Rcode | None:
    if not question.opcode_is_query:
        return Rcode.NOTIMP
    if question.edns > 0:
        return Rcode.BADVERS
    if not node:
        return Rcode.FORMERR
    if question.rdclass != messages.IN or node.labels is None:
        return Rcode.REFUSED
    if question.kind in _META_KINDS:
        return Rcode.REFUSED if question.kind in (AXFR, IXFR) else Rcode.NOTIMP
    return None


def _room(question: Question, query_bytes: int, route: Route) -> int:
    if route.is_stream:
        return _STREAM_BYTES
    room = min(max(question.payload, messages.BYTES_WITHOUT_EDNS), limits.DATAGRAM_BYTES)
    # A datagram's source may be forged, to aim long replies at someone on the internet.
    return min(room, _AMPLIFICATION * query_bytes) if _is_public(route.client) else room


@lru_cache(limits.DNS_NAMES)
def _is_public(host: str) -> bool:
    return zone.to_ip(host).is_global
