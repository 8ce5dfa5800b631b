"""Real peers, as the checkers see them: by their statuses, and by searches that they are asked."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from random import Random
from typing import TypeVar

from quadpeer.api.results import PeerInfo, Status
from quadpeer.client.client import Client
from quadpeer.errors import QuadpeerError, QueryTimeout
from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.paper.legitimacy import Edges
from quadpeer.sim.checkers import EdgeChecker
from quadpeer.sim.searches import SearchChecker

T = TypeVar("T")

_FAILURES_SHOWN = 3


@dataclass(slots=True, eq=False)
class LivePeer:
    """One run of a real peer, with the status that it gave last."""

    client: Client
    status: Status

    @property
    def address(self) -> str:
        return self.status.peer.address

    @property
    def site(self) -> Site:
        return Site(self.status.peer.name, self.status.anchor or self.status.peer.position)

    async def refresh(self) -> None:
        status = await self.client.status()
        if status.instance != self.status.instance:
            raise QuadpeerError("it has restarted or moved, and the checkers need fixed peers")
        self.status = status


async def on_each(peers: Sequence[LivePeer], ask: Callable[[LivePeer], Awaitable[T]]) -> list[T]:
    """Asks all at once, and waits for all. The error names the peers that failed, and why."""
    failures: dict[PeerInfo, QuadpeerError] = {}
    answers: dict[LivePeer, T] = {}

    async def ask_one(peer: LivePeer) -> None:
        try:
            answers[peer] = await ask(peer)
        except QuadpeerError as error:
            failures[peer.status.peer] = error

    async with asyncio.TaskGroup() as tasks:
        for peer in peers:
            tasks.create_task(ask_one(peer))
    if failures:
        raise QuadpeerError(describe_failures(failures))
    return [answers[peer] for peer in peers]


def describe_failures(failures: dict[PeerInfo, QuadpeerError]) -> str:
    first = sorted(failures, key=lambda peer: peer.name)[:_FAILURES_SHOWN]
    lines = [f"{peer.name} ({peer.address}): {failures[peer]}" for peer in first]
    more = len(failures) - len(first)
    return "; ".join(lines + [f"and {more:,} more"] * (more > 0))


class LiveLegitimacy(EdgeChecker[LivePeer]):
    """Judges real peers by their latest statuses."""

    def __init__(self, space: Space, peers: Sequence[LivePeer]) -> None:
        super().__init__(space, peers)
        self._index = {peer.address: index for index, peer in enumerate(peers)}

    def _edges_of(self, index: int) -> Edges:
        status = self.hosts[index].status

        def identify(edge: PeerInfo) -> int | str:
            at = self._index.get(edge.address)
            if at is None or self.hosts[at].status.instance not in status.edge_instances:
                return edge.name
            return at

        left, right = (identify(w) if w else None for w in (status.left, status.right))
        return Edges(left, right, [identify(w) for w in status.quad])


@dataclass(slots=True)
class LiveOutcome:
    """The times are the client's, so the search itself began later and ended earlier. One that
    seems to follow another therefore did."""

    started_at: float
    ended_at: float = math.inf
    found: PeerInfo | None = None

    @property
    def answered_by(self) -> str | None:
        return self.found.name if self.found else None

    def reached(self, peer: LivePeer) -> bool:
        return self.found is not None and self.found.address == peer.address


class LiveMonotonicity(SearchChecker[LivePeer, LiveOutcome]):
    """Judges searches between real peers. They run in `tasks`, which must have ended by the time of
    the verdict. `clock` gives the time in periods."""

    def __init__(
        self,
        space: Space,
        rng: Random,
        tasks: asyncio.TaskGroup,
        clock: Callable[[], float],
        timeout: float,
    ) -> None:
        super().__init__(space, rng)
        self._tasks, self._clock, self._timeout = tasks, clock, timeout

    def _search(self, origin: LivePeer, target: Position) -> LiveOutcome:
        outcome = LiveOutcome(self._clock())

        async def run() -> None:
            try:
                outcome.found = (await origin.client.search(target, timeout=self._timeout)).peer
            except QueryTimeout:
                pass  # the verdict counts it as a search that had no answer
            except QuadpeerError as error:
                raise QuadpeerError(describe_failures({origin.status.peer: error})) from None
            outcome.ended_at = self._clock()

        self._tasks.create_task(run())
        return outcome
