"""The routes for health, metrics and queries. Their JSON is that of the commands."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeAlias

from aiohttp import web

from quadpeer.errors import InvalidInput
from quadpeer.node.off_loop import off_loop
from quadpeer.node.results import PeersResult, SearchResult, Status
from quadpeer.wire.values import parse_tags

if TYPE_CHECKING:
    from quadpeer.node.client import Client
    from quadpeer.node.peer import Peer

Source: TypeAlias = "Peer | Client"
_Query: TypeAlias = Callable[[Source, web.Request], Awaitable[Status | SearchResult | PeersResult]]


def routes(source: Callable[[], Source]) -> list[web.RouteDef]:
    async def health(_request: web.Request) -> web.Response:
        return web.json_response({"alive": True})

    async def readiness(_request: web.Request) -> web.Response:
        status = await source().status()
        body = {"state": status.state, "problem": status.problem}
        can_answer = status.state == "ready" and not status.problem
        return web.json_response(body, status=200 if can_answer else 503)

    async def metrics(_request: web.Request) -> web.Response:
        status = await source().status()
        # Rendering imports a library, and reads files.
        body, content_type = await off_loop(("metrics", status.instance), lambda: _metrics(status))
        return web.Response(body=body, headers={"Content-Type": content_type})

    def route(name: str, query: _Query) -> web.RouteDef:
        async def handle(request: web.Request) -> web.Response:
            return web.json_response((await query(source(), request)).to_json())

        return web.get(f"/v1/{name}", handle)

    return [
        web.get("/healthz", health),
        web.get("/readyz", readiness),
        web.get("/metrics", metrics),
        route("status", lambda peer, _: peer.status()),
        route("peers", lambda peer, request: peer.peers(tags=_tags(request))),
        route("search", _search),
        route("nearest", _nearest),
        route("within", _within),
    ]


def _metrics(status: Status) -> tuple[bytes, str]:
    from quadpeer.web.metrics import CONTENT_TYPE, render

    return render(status), CONTENT_TYPE


async def _search(peer: Source, request: web.Request) -> SearchResult:
    trace = request.query.get("trace", "0") not in ("0", "false")
    return await peer.search(_position(request), trace=trace)


async def _nearest(peer: Source, request: web.Request) -> PeersResult:
    k = request.query.get("k", "1")
    if not (k.isascii() and k.isdigit() and len(k) < 10):
        raise InvalidInput(f"k must be a whole number, not {k!r:.40}")
    return await peer.nearest(_position(request), int(k), tags=_tags(request))


async def _within(peer: Source, request: web.Request) -> PeersResult:
    given = request.query.get
    return await peer.within(given("at"), given("radius"), box=given("box"), tags=_tags(request))


def _position(request: web.Request) -> str:
    if "at" not in request.query:
        raise InvalidInput("the position is missing: add ?at=POS")
    return request.query["at"]


def _tags(request: web.Request) -> dict[str, str]:
    return parse_tags(request.query.getall("tag", []))
