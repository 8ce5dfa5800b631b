"""Ask every live peer for its edges, and judge the overlay by the literal QuadDivision."""

import asyncio
from collections.abc import Awaitable
from dataclasses import dataclass
from typing import Protocol

from quadpeer.api.results import Json, PeerInfo, PeersResult, Position, Status
from quadpeer.errors import QuadpeerError, Unreachable
from quadpeer.geometry.division import QuadDivision, Site
from quadpeer.geometry.spaces import Space, parse_space
from quadpeer.protocol.paper.legitimacy import Edges, problems_of
from quadpeer.rpc.errors import TcpBlocked

_CONNECTIONS_AT_ONCE = 32
_GO_BETWEENS = 3
_NAMES_SHOWN = 5


class StatusAt(Protocol):
    def __call__(self, address: str, *, through: str | None = None) -> Awaitable[Status]: ...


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

    @property
    def legitimate(self) -> bool:
        return not self.problems

    def to_json(self) -> Json:
        return {
            "legitimate": self.legitimate,
            "peers": len(self.statuses),
            "problems": self.problems,
            **({"warnings": self.warnings} if self.warnings else {}),
        }


async def crawl(first: Status, status_at: StatusAt, expect: int | None = None) -> Survey:
    """The peers are asked one after another, so an overlay that is changing may look broken."""
    space = parse_space(first.space, len(first.peer.position))
    statuses, asked = {first.instance: first}, {first.peer.address}
    failures: dict[PeerInfo, QuadpeerError] = {}
    indirect: set[str] = set()
    warnings: list[str] = []
    slots = asyncio.Semaphore(_CONNECTIONS_AT_ONCE)

    def follow(status: Status) -> None:
        for edge in _edges_of(status):
            if edge.address not in asked:
                asked.add(edge.address)
                tasks.create_task(visit(edge))

    async def visit(edge: PeerInfo, through: PeerInfo | None = None) -> None:
        try:
            async with slots:
                way = {"through": through.address} if through else {}
                status = await status_at(edge.address, **way)
        except QuadpeerError as error:
            if not through:
                failures[edge] = error
            return
        if through:
            if edge not in failures:  # another relay answered first
                return
            indirect.add(edge.address)
            warnings.append(
                f"{edge.name} cannot be reached from here, beside {first.peer.name}, and was asked "
                f"through {through.name}: {failures.pop(edge)}"
            )
        if _overlay_of(status) == _overlay_of(first):
            statuses[status.instance] = status
            follow(status)

    async with asyncio.TaskGroup() as tasks:
        follow(first)
    # A peer may be alive and only unreachable from here, so ask for it through other peers.
    retried: set[PeerInfo] = set()
    while fresh := [edge for edge in failures if edge not in retried]:
        retried.update(fresh)
        reachable = [s for s in statuses.values() if s.peer.address not in indirect]
        async with asyncio.TaskGroup() as tasks:
            for edge in fresh:
                error = failures[edge]
                if isinstance(error, Unreachable) and not isinstance(error, TcpBlocked):
                    for go_between in _go_betweens(edge, reachable):
                        tasks.create_task(visit(edge, go_between))

    silent, problems = list(failures), [f"{edge.name}: {e}" for edge, e in failures.items()]
    by_key: dict[int, Status] = {}
    for status in sorted(statuses.values(), key=lambda status: status.peer.address):
        peer = status.peer
        if by_key.setdefault(space.peer_key(_anchor_of(status), peer.name), status) is not status:
            problems.append(
                f"{peer.name}: a second peer has its name and position, at {peer.address}"
            )
    members = [by_key[key] for key in sorted(by_key)]
    sites = [Site(status.peer.name, _anchor_of(status)) for status in members]
    division = QuadDivision(space, sites)
    problems += _judge(members, sites, division)
    if problems and (movers := changing_anchor(members)):
        problems.insert(
            0, f"{_some_names(movers)}: moving to a new anchor, so edges there are changing"
        )
    if expect is not None and len(members) != expect:
        problems.insert(0, f"expected {expect} peers, and found {len(members)}")
    pairs = {
        frozenset((status.peer.address, detour.peer.address)): detour.describe(status.peer)
        for status in members
        for detour in status.detours
    }
    return Survey(space, members, silent, division, problems, [*pairs.values(), *warnings])


def _go_betweens(edge: PeerInfo, reachable: list[Status]) -> list[PeerInfo]:
    """The peers through which to ask for `edge`: those that hold it, and then their list
    neighbours. These know it as a spare, and help if the only holder is cut off from it."""
    holders = [status for status in reachable[::-1] if edge in _edges_of(status)]
    beside = [w for s in holders if edge in (s.left, s.right) for w in (s.left, s.right) if w]
    peers = {peer.address: peer for peer in (*(status.peer for status in holders), *beside)}
    answering = {status.peer.address for status in reachable}
    return [peer for address, peer in peers.items() if address in answering][:_GO_BETWEENS]


def changing_anchor(statuses: list[Status]) -> list[PeerInfo]:
    """The peers that some edge holds at another anchor than their present one."""
    held_at: dict[tuple[str, str], set[Position]] = {}
    for edge in (edge for status in statuses for edge in _edges_of(status)):
        held_at.setdefault((edge.name, edge.address), set()).add(edge.position)
    return [
        status.peer
        for status in statuses
        if held_at.get((status.peer.name, status.peer.address), set()) - {_anchor_of(status)}
    ]


def _some_names(peers: list[PeerInfo]) -> str:
    names = ", ".join(f"{peer.name} ({peer.address})" for peer in peers[:_NAMES_SHOWN])
    return names + (f" and {len(peers) - _NAMES_SHOWN:,} more" * (len(peers) > _NAMES_SHOWN))


def problems_of_query(survey: Survey, asked: Status, answer: PeersResult) -> list[str]:
    """The problems that a `peers` query shows. Unlike the crawl, it reaches every peer by UDP."""
    found = {peer.address for peer in answer.peers}
    missing = [s.peer for s in survey.statuses if s.peer.address not in found]
    if answer.complete and not missing:
        return []
    if missing:
        cause = f"UDP did not get to {_some_names(missing)} and back within --timeout"
    else:
        cause = "; ".join(filter(None, (answer.problem, asked.problem))) or "the cause is unknown"
    return [f"{asked.peer.name}: a `peers` query there is incomplete: {cause}"]


def _edges_of(status: Status) -> list[PeerInfo]:
    return list(filter(None, (status.left, status.right, *status.quad)))


def _anchor_of(status: Status) -> Position:
    return status.anchor or status.peer.position


def _overlay_of(status: Status) -> tuple[str, str, int, float]:
    return status.cluster, status.space, len(status.peer.position), status.slack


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
