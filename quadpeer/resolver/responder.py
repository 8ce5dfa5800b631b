"""From a DNS query's bytes to those of its reply. There is no socket here."""

import asyncio
from functools import lru_cache
from typing import NamedTuple

from dns.rcode import Rcode
from dns.rdatatype import ANY, AXFR, IXFR, OPT

from quadpeer import limits
from quadpeer.resolver import messages, zone
from quadpeer.resolver.answers import Answers
from quadpeer.resolver.messages import DnsQuery, DnsReply
from quadpeer.resolver.zone import Name

_STREAM_BYTES = 65535
_AMPLIFICATION = 3
_META_KINDS = frozenset({OPT, *range(128, ANY)})  # RFC 6895 §3.1: no record has such a type


class Route(NamedTuple):
    """How a query came: from which address, to which, and whether over TCP."""

    client: str
    server: str
    is_stream: bool


class Responder:
    def __init__(self, answers: Answers) -> None:
        self._answers = answers
        self._waiting: set[asyncio.Task[bytes]] = set()

    def respond(self, wire: bytes, route: Route) -> bytes | asyncio.Future[bytes] | None:
        """A future only if the query must wait for the overlay.

        None for what is no query: answering a reply could start an endless exchange.
        """
        question = messages.read_usual(wire)
        if not (question and (name := zone.name_of(question.name))):
            if not messages.is_query(wire):
                return None
            question = messages.read_any(wire)
            name = zone.name_of(question.name)
        room, kind = _room(question, len(wire), route), question.kind
        if objection := _objection(question, name):
            return DnsReply(objection).to(question, room)
        assert name
        if not name.service:
            return self._answers.fixed(name, kind, route.server).to(question, room)
        if reply := self._answers.ready(name, kind):
            return reply.to(question, room)
        self._waiting.add(task := asyncio.create_task(self._later(name, question, room)))
        task.add_done_callback(self._waiting.discard)
        return task

    async def stop(self) -> None:
        for task in self._waiting:
            task.cancel()
        await asyncio.gather(*self._waiting, return_exceptions=True)

    async def _later(self, name: Name, question: DnsQuery, room: int) -> bytes:
        return (await self._answers.awaited(name, question.kind)).to(question, room)


def _objection(question: DnsQuery, name: Name | None) -> Rcode | None:
    if not question.opcode_is_query:
        return Rcode.NOTIMP
    if question.edns > 0:
        return Rcode.BADVERS
    if not name:
        return Rcode.FORMERR
    if question.rdclass != messages.IN or name.labels is None:
        return Rcode.REFUSED
    if question.kind in _META_KINDS:
        return Rcode.REFUSED if question.kind in (AXFR, IXFR) else Rcode.NOTIMP
    return None


def _room(question: DnsQuery, query_bytes: int, route: Route) -> int:
    if route.is_stream:
        return _STREAM_BYTES
    room = min(max(question.payload, messages.BYTES_WITHOUT_EDNS), limits.DATAGRAM_BYTES)
    # A datagram's source may be forged, to aim long replies at someone on the internet.
    return min(room, _AMPLIFICATION * query_bytes) if _is_public(route.client) else room


@lru_cache(limits.DNS_NAMES)
def _is_public(host: str) -> bool:
    return zone.to_ip(host).is_global
