"""The routes for health, metrics and queries. Their JSON is that of the commands."""

from collections.abc import Awaitable, Callable
from difflib import get_close_matches
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any, TypeAlias

from aiohttp import web

from quadpeer.api.off_loop import off_loop
from quadpeer.api.offers import optional_service
from quadpeer.api.results import Json, Status
from quadpeer.api.watching import Watch
from quadpeer.client.crawler.roster import Roster
from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import to_radius
from quadpeer.query.filters import OPTIONS
from quadpeer.query.hints import hints
from quadpeer.query.query import HERE, Kind, Place, Query, to_place
from quadpeer.query.values import parse_tags
from quadpeer.web import watching
from quadpeer.web.catalog import SharedCatalog

if TYPE_CHECKING:
    from quadpeer.client.client import Client
    from quadpeer.node.peer import Peer

Source: TypeAlias = "Peer | Client"
_Query: TypeAlias = Callable[[Source, web.Request], Awaitable[Json]]

_HINTS = 8
_FILTERS = [option.word for option in OPTIONS.values() if option.form != "internal"]
_PARAMETERS = {
    "status": [],
    "search": ["at", "trace", "echo"],
    "nearest": ["at", "k", "radius", "echo", *_FILTERS],
    "within": ["at", "radius", "box", "polygon", "echo", *_FILTERS],
    "peers": ["lost", *_FILTERS],
    "services": ["service"],
    "resolve": ["service", "spread", "local"],
    "watch": ["at", "radius", "box", "polygon", "margin", *_FILTERS],
}


def routes(source: Callable[[], Source], roster: Roster) -> list[web.RouteDef]:
    catalog = SharedCatalog(source, roster)

    async def peers(peer: Source, request: web.Request) -> Json:
        if _is_on(request, "lost"):
            wanted = _query("peers", request).filter
            return (await catalog.get()).lost_peers(wanted).to_json()
        return await _listing("peers", peer, request)

    async def services(_peer: Source, request: web.Request) -> Json:
        name = optional_service(request.query.get("service"))
        return (await catalog.get()).services(name).to_json()

    async def targets(request: web.Request) -> web.Response:
        name = optional_service(request.query.get("service"))
        return web.json_response(await catalog.targets(name))

    async def health(_request: web.Request) -> web.Response:
        return web.json_response({"alive": True})

    async def readiness(_request: web.Request) -> web.Response:
        status = await source().status()
        body: Json = {"state": status.state, "problem": status.problem}
        body |= {"refusals": status.refusals} if status.refusals else {}
        can_answer = status.state == "ready" and not status.problem
        return web.json_response(body, status=200 if can_answer else 503)

    async def metrics(_request: web.Request) -> web.Response:
        status = await source().status()
        # Rendering imports a library, and reads files.
        body, content_type = await off_loop(("metrics", status.instance), lambda: _metrics(status))
        return web.Response(body=body, headers={"Content-Type": content_type})

    def route(name: str, query: _Query) -> web.RouteDef:
        async def handle(request: web.Request) -> web.Response:
            answer = await query(source(), request)
            hint = "; ".join([*_unknown(name, request), *answer.pop("hints", ())])
            return web.json_response(answer | {"hint": hint} if hint else answer)

        return web.get(f"/v1/{name}", handle)

    async def watch(request: web.Request) -> web.StreamResponse:
        query = _query("watch", request)

        def begin() -> tuple[Watch, str]:
            peer = source()
            hint = "; ".join([*_unknown("watch", request), *hints(query, peer.space, "{}=")])
            return peer.follow(query, request.query.get("margin")), hint

        return await watching.stream(request, begin)

    return [
        web.get("/healthz", health),
        web.get("/readyz", readiness),
        web.get("/metrics", metrics),
        route("status", _status),
        route("search", _search),
        route("nearest", partial(_listing, "nearest")),
        route("within", partial(_listing, "within")),
        route("peers", peers),
        route("services", services),
        route("resolve", _resolve),
        web.get("/v1/targets", targets),
        web.get("/v1/watch", watch, allow_head=False),
    ]


def _metrics(status: Status) -> tuple[bytes, str]:
    from quadpeer.web.metrics import CONTENT_TYPE, render

    return render(status), CONTENT_TYPE


async def _status(peer: Source, _request: web.Request) -> Json:
    return (await peer.status()).to_json()


async def _search(peer: Source, request: web.Request) -> Json:
    result = await peer.search(_position(request), trace=_is_on(request, "trace"))
    return result.to_json() | await _echo(peer, request, to_place(_position(request)), None)


async def _resolve(peer: Source, request: web.Request) -> Json:
    if "service" not in request.query:
        raise InvalidInput("the service is missing: add ?service=NAME")
    service, spread = request.query["service"], request.query.get("spread", 0)
    return (await peer.resolve(service, spread, _is_on(request, "local"))).to_json()


async def _listing(kind: Kind, peer: Source, request: web.Request) -> Json:
    result = await peer.answer(query := _query(kind, request))
    echo = await _echo(peer, request, query.position, query.radius)
    return result.to_json() | echo | {"hints": hints(query, peer.space, "{}=")}


async def _echo(
    peer: Source, request: web.Request, place: Place | None, radius: str | None
) -> Json:
    """The position and the radius as they were read, for a caller that cannot read them itself."""
    if not _is_on(request, "echo"):
        return {}
    position = (await peer.status()).peer.position if place == HERE else place
    distance = None if radius is None else to_radius(radius, geo=peer.space == "geo")
    return {"query": {"position": position, "radius": None if distance == inf else distance}}


def _unknown(route: str, request: web.Request) -> list[str]:
    """They are ignored, as they always were."""
    known, found = _PARAMETERS[route], []
    for name in dict.fromkeys(name for name in request.query if name not in known):
        meant = "".join(f" (did you mean {m!r}?)" for m in get_close_matches(name[:40], known, 1))
        found.append(f"the unknown parameter {name!r:.40} was ignored{meant}")
    return found[:_HINTS]


def _query(kind: Kind, request: web.Request) -> Query:
    parameters = request.query
    given: dict[str, Any] = {name: parameters.get(name) for name in ("radius", "box", "polygon")}
    given["position"] = _position(request) if kind == "nearest" else parameters.get("at")
    k = parameters.get("k", "1")
    given["k"] = int(k) if k.isascii() and k.isdigit() and len(k) < 10 else k
    for name, option in OPTIONS.items():
        if option.form == "pairs":
            given[name] = parse_tags(parameters.getall(option.word, []))
        elif option.form == "switch":
            given[name] = _is_on(request, option.word)
        elif option.form == "text":
            given[name] = parameters.get(option.word)
    return Query.of(kind, given)


def _is_on(request: web.Request, parameter: str) -> bool:
    return request.query.get(parameter, "0").lower() not in ("0", "false", "no")


def _position(request: web.Request) -> str:
    if "at" not in request.query:
        raise InvalidInput("the position is missing: add ?at=POS")
    return request.query["at"]
