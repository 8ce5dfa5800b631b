"""Judging the edges that a crawl found by the literal QuadDivision."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from quadpeer.api.results import Json, PeerInfo, PeersResult, Position, SearchResult, Status
from quadpeer.client.crawler.catalog import Catalog
from quadpeer.client.crawler.crawl import REFUSES, StatusAt, crawl, edges_of, some_names
from quadpeer.client.crawler.roster import Roster
from quadpeer.errors import QueryTimeout
from quadpeer.geometry.division import QuadDivision, Site
from quadpeer.geometry.spaces import Space, parse_space
from quadpeer.protocol.paper.legitimacy import Edges, problems_of

_SEARCHES_AT_ONCE = 64


@dataclass(frozen=True)
class Survey:
    """What a crawl found. `division` numbers the peers in the order of `statuses`. `silent` are the
    edges that did not answer. `warnings` are faults that the overlay works round."""

    space: Space
    statuses: list[Status]
    silent: list[PeerInfo]
    division: QuadDivision
    problems: list[str]
    warnings: list[str]
    catalog: Catalog

    @property
    def legitimate(self) -> bool:
        return not self.problems

    def to_json(self) -> Json:
        return {
            "legitimate": self.legitimate,
            "peers": len(self.statuses),
            "problems": self.problems,
            **({"warnings": self.warnings} if self.warnings else {}),
            **({"lost": lost} if (lost := [a.peer.to_json() for a in self.catalog.lost]) else {}),
        }


async def survey_of(
    first: Status,
    status_at: StatusAt,
    expect: int | None = None,
    earlier: Sequence[Status] = (),
    roster: Roster | None = None,
) -> Survey:
    """The peers are asked one after another, so an overlay that is changing may look broken."""
    space = parse_space(first.space, len(first.peer.position))
    statuses, failures, warnings = crawled = await crawl(first, status_at, earlier)
    silent, refusing = list(failures), crawled.refusing
    problems = [f"{w.name}{f' {REFUSES}' * (w in refusing)}: {e}" for w, e in failures.items()]
    by_key: dict[int, Status] = {}
    for status in sorted(statuses, key=lambda status: status.peer.address):
        peer = status.peer
        if by_key.setdefault(space.peer_key(_anchor_of(status), peer.name), status) is not status:
            problems.append(
                f"{peer.name}: a second peer has its name and position, at {peer.address}"
            )
    members = [by_key[key] for key in sorted(by_key)]
    sites = [Site(status.peer.name, _anchor_of(status)) for status in members]
    division = QuadDivision(space, sites)
    if not refusing:  # or each edge to a peer that could not be asked would look wrong
        problems += _judge(members, sites, division)
    if problems and (movers := changing_anchor(members)):
        problems.insert(
            0, f"{some_names(movers)}: moving to a new anchor, so edges there are changing"
        )
    if expect is not None and len(members) != expect:
        problems.insert(0, f"expected {expect} peers, and found {len(members)}")
    pairs = {
        frozenset((status.peer.address, detour.peer.address)): detour.describe(status.peer)
        for status in members
        for detour in status.detours
    }
    warnings, catalog = (
        [*pairs.values(), *warnings, *_differing_keys(members)],
        (roster or Roster()).catalog(crawled),
    )
    return Survey(space, members, silent, division, problems, warnings, catalog)


def _differing_keys(statuses: list[Status]) -> list[str]:
    """Peers differ while a key is being rotated. One older than 0.4.0 does not say."""
    holders: dict[str, list[PeerInfo]] = {}
    for status in statuses:
        if status.keys:
            holders.setdefault(" ".join(status.keys), []).append(status.peer)
    groups = "; ".join(f"{keys} on {some_names(peers)}" for keys, peers in holders.items())
    return [f"the peers' keys differ: {groups}"] if len(holders) > 1 else []


def changing_anchor(statuses: list[Status]) -> list[PeerInfo]:
    """The peers that some edge holds at another anchor than their present one."""
    held_at: dict[tuple[str, str], set[Position]] = {}
    for edge in (edge for status in statuses for edge in edges_of(status)):
        held_at.setdefault((edge.name, edge.address), set()).add(edge.position)
    return [
        status.peer
        for status in statuses
        if held_at.get((status.peer.name, status.peer.address), set()) - {_anchor_of(status)}
    ]


def problems_of_query(survey: Survey, asked: Status, answer: PeersResult) -> list[str]:
    """The problems that a `peers` query shows. Unlike the crawl, it reaches every peer by UDP."""
    found = {peer.address for peer in answer.peers}
    missing = [s.peer for s in survey.statuses if s.peer.address not in found]
    if answer.complete and not missing:
        return []
    if missing:
        cause = f"UDP did not get to {some_names(missing)} and back within --timeout"
    else:
        cause = "; ".join(filter(None, (answer.problem, asked.problem))) or "the cause is unknown"
    return [f"{asked.peer.name}: a `peers` query there is incomplete: {cause}"]


async def problems_of_searches(
    survey: Survey, asked: Status, search: Callable[[Position], Awaitable[SearchResult]]
) -> list[str]:
    """As `problems_of_query`, for the paper's protocol, which has only searches. A search for a
    peer's position must end at the peer whose area holds it."""
    slots = asyncio.Semaphore(_SEARCHES_AT_ONCE)
    missing: list[PeerInfo] = []

    async def look_for(peer: PeerInfo) -> None:
        async with slots:
            if not missing:  # so that a dead network costs one timeout, not one for each batch
                with contextlib.suppress(QueryTimeout):
                    if (await search(peer.position)).in_area:
                        return
                missing.append(peer)

    await asyncio.gather(*(look_for(status.peer) for status in survey.statuses))
    if missing:
        return [f"{asked.peer.name}: a search there did not find {some_names(missing)}"]
    return []


def _anchor_of(status: Status) -> Position:
    return status.anchor or status.peer.position


def _judge(members: list[Status], sites: list[Site], division: QuadDivision) -> list[str]:
    at_address = {status.peer.address: index for index, status in enumerate(members)}

    def identify(holder: Status, edge: PeerInfo) -> int | str:
        index = at_address.get(edge.address)
        if index is not None and members[index].instance in holder.edge_instances:
            return index
        return f"{edge.name} at {edge.address}"

    problems = []
    for index, status in enumerate(members):
        if status.state in ("joining", "leaving"):
            cause = f" ({status.problem})" if status.problem else ""
            problems.append(f"{status.peer.name}: is {status.state}{cause}")
        left, right = (identify(status, w) if w else None for w in (status.left, status.right))
        edges = Edges(left, right, [identify(status, w) for w in status.quad])
        problems += problems_of(division, sites, index, edges)
    return problems
