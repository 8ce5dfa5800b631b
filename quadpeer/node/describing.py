"""A peer's description: its name, position, address, tags and services.

It turns the core's records into the `PeerInfo` that users get, and checks that a peer's own
description fits the one datagram in which it answers a query.
"""

from collections.abc import Iterable, Mapping

from quadpeer import limits
from quadpeer.api.addresses import format_address
from quadpeer.api.results import Json, PeerInfo
from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base.refs import Ref, Tags
from quadpeer.protocol.queries.collector import Match
from quadpeer.protocol.queries.reports import room_for_edges
from quadpeer.query.query import Query
from quadpeer.query.services import Endpoint, Offer, Services

_WIDEST_ADDRESS = ("f" * 45, 65535)


def describe(
    ref: Ref,
    tags: Tags | None = None,
    services: Services | None = None,
    position: Position | None = None,
) -> PeerInfo:
    info = PeerInfo(ref.name, position or ref.position, format_address(ref.address), tags)
    if services:
        info.services = {name: _offer_json(ref, offer) for name, offer in services.items()}
    return info


def describe_match(match: Match, query: Query) -> PeerInfo:
    peer = describe(match.peer, dict(match.tags), match.services, match.position)
    peer.distance = None if query.position is None else match.distance
    offer = match.services.get(query.filter.service or "")
    if offer and (offer.port or offer.further):
        peer.endpoints = _endpoints(match.peer, offer)
        peer.endpoint = peer.endpoints[0]
    return peer


def format_endpoint(peer: Ref, endpoint: Endpoint) -> str | None:
    host, port, _ = endpoint
    return None if port is None else format_address((host or peer.address[0], port))


def _endpoints(peer: Ref, offer: Offer) -> list[str]:
    return [text for each in offer.endpoints if (text := format_endpoint(peer, each))]


def _offer_json(peer: Ref, offer: Offer) -> Json:
    """`port` is only ever one on the peer's host, as programs put the two together."""
    json: Json = {"port": offer.port} if offer.port else {}
    if offer.has_handler:
        json["handler"] = True
    if offer.further:
        json["endpoints"] = _endpoints(peer, offer)
    if offer.weight != 1:
        json["weight"] = offer.weight
    if any(each.weight != 1 for each in offer.further):
        json["weights"] = [each.weight for each in offer.endpoints]
    return json


def check_fit(
    space: Space,
    name: str,
    position: Position,
    tags: Mapping[str, str],
    services: Services | Iterable[str],
    *,
    moves: bool,
) -> None:
    """A peer that `moves` reports its position beside its anchor, which takes room."""
    offers = {name: Offer() for name in services}
    if isinstance(services, dict):
        offers |= {name: offer for name, offer in services.items() if isinstance(offer, Offer)}
    if len(offers) > limits.SERVICES:
        raise InvalidInput(f"there are more services than the limit of {limits.SERVICES}")
    key = space.peer_key(position, name)
    widest = Ref(key, 1 << 63, name, position, _WIDEST_ADDRESS)  # its address may change
    room = room_for_edges(widest, space.bits, dict(tags), offers, position if moves else None)
    if room < 0:
        raise InvalidInput(
            f"the tags and services are {-room} bytes over the limit of one datagram together"
        )
