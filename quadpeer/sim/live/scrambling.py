"""Puts a running overlay into an arbitrary state, and judges its repair with both checkers.

Every peer is paused before any is given its new state, and none is resumed before all have theirs.
`node/inspecting/scrambling.py` explains why the overlay then stays connected wherever this client
stops.
"""

import asyncio
import contextlib
import re
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from random import Random

from quadpeer import limits
from quadpeer.api.results import Json, Status
from quadpeer.client.client import Client
from quadpeer.errors import QuadpeerError
from quadpeer.geometry.division import QuadDivision
from quadpeer.geometry.spaces import Space
from quadpeer.sim.live.peers import LiveLegitimacy, LiveMonotonicity, LivePeer, on_each
from quadpeer.sim.live.recording import Recording
from quadpeer.sim.starts import Start

_PAUSE_SECONDS, _PAUSE_SECONDS_PER_PEER = 5.0, 0.05
_ABORT_SECONDS = 2.0
_PERIODS_ALLOWED = 60
_WATCHED_PAIRS = 64
_LOOK_PERIODS = 0.25
_SETTLING_LOOKS = 8
_SEARCH_SECONDS, _SEARCH_PERIODS = 10.0, 20  # so that a busy machine never looks like a violation


@dataclass(frozen=True)
class Recovery:
    """`problems` counts the wrong or missing edges at each look, from the scrambled state on.
    `remaining` names those of the last look."""

    legitimate: bool
    periods: float
    problems: list[int]
    remaining: list[str]
    searches_checked: int
    violations: list[str]

    @property
    def passed(self) -> bool:
        return self.legitimate and not self.violations

    def to_json(self) -> Json:
        return {
            "legitimate": self.legitimate,
            "periods": self.periods,
            "problems": self.problems,
            "searches_checked": self.searches_checked,
            "monotonic_violations": len(self.violations),
        }


def periods_allowed(protocol: str, division: QuadDivision) -> int:
    """Several times what any start needs. Under the paper's rules a reference may have to travel
    along the whole list, and a peer asks for one of its areas in a period, even an empty one."""
    depth = max(cell.depth for cell in division.leaf.values())
    return _PERIODS_ALLOWED + 4 * (len(division.order) + depth) * (protocol == "paper")


def in_order_of_names(statuses: Sequence[Status]) -> list[Status]:
    """With p2 before p10, as the simulator numbers its peers. A start depends on their order."""

    def key(status: Status) -> tuple[list[int | str], str, tuple[float, ...]]:
        name, position = status.peer.name, status.peer.position
        parts = enumerate(re.split(r"([0-9]+)", name))
        return [int(part) if index % 2 else part for index, part in parts], name, position

    return sorted(statuses, key=key)


async def scramble(
    space: Space,
    statuses: Sequence[Status],
    connect: Callable[[str], Client],
    start: Start,
    seed: int,
    observe: Callable[[float, int], None] = lambda periods, problems: None,
) -> Recovery:
    """`statuses` are those of all the peers, and `connect` makes a client for an address.
    `observe` is told the time and the number of wrong edges at each look."""
    peers = [LivePeer(connect(status.peer.address), status) for status in statuses]
    try:
        sites = [peer.site for peer in peers]
        recording = Recording(space, sites, statuses[0].protocol, start, seed)
        resumed_at = await _overwrite(peers, recording)
        try:
            return await _follow(space, peers, len(recording.problems), resumed_at, seed, observe)
        except* QuadpeerError as errors:
            error = errors.exceptions[0]
        raise QuadpeerError(f"the peers were scrambled, but the repair cannot be judged: {error}")
    finally:
        await asyncio.gather(*(peer.client.close() for peer in peers))


async def _overwrite(peers: list[LivePeer], recording: Recording) -> float:
    """Returns the time just before the first peer was resumed."""
    token = secrets.token_hex(16)
    seconds = _PAUSE_SECONDS + _PAUSE_SECONDS_PER_PEER * len(peers)
    seconds = min(seconds, limits.SCRAMBLE_PAUSE_SECONDS)

    def step(peer: LivePeer, name: str, **arguments: object) -> Awaitable[Json]:
        request = {"op": "scramble", "step": name, "token": token, **arguments}
        return peer.client.call_at(peer.address, request)

    outcome = "no peer was changed"
    try:
        # This opens the connections for the looks, so that doing so does not delay the repair.
        await on_each(peers, LivePeer.refresh)
        references = await on_each(peers, lambda peer: step(peer, "pause", seconds=seconds))
        states = dict(zip(peers, recording.states(references), strict=True))
        await on_each(peers, lambda peer: step(peer, "set", **states[peer]))
        outcome, resumed_at = "only some peers were scrambled", time.monotonic()
        await on_each(peers, lambda peer: step(peer, "resume"))
    except BaseException as error:
        # A peer that this does not reach ends its pause by itself.
        with contextlib.suppress(QuadpeerError, TimeoutError):
            async with asyncio.timeout(_ABORT_SECONDS):
                await on_each(peers, lambda peer: step(peer, "abort"))
        if isinstance(error, QuadpeerError):
            raise QuadpeerError(f"{outcome}: {error}") from None
        raise
    return resumed_at


async def _follow(
    space: Space,
    peers: list[LivePeer],
    problems_at_first: int,
    resumed_at: float,
    seed: int,
    observe: Callable[[float, int], None],
) -> Recovery:
    period, protocol = peers[0].status.period, peers[0].status.protocol
    legitimacy, counts = LiveLegitimacy(space, peers), [problems_at_first]

    def clock() -> float:
        return (time.monotonic() - resumed_at) / period

    async def look() -> tuple[float, int]:
        began = time.monotonic()
        monotonicity.repeat()
        await on_each(peers, LivePeer.refresh)
        return began, len(legitimacy.problems())

    async def rest(look_began: float) -> None:
        # On a busy machine the looks are spaced out, so that they leave the peers time to repair.
        took = time.monotonic() - look_began
        await asyncio.sleep(max(_LOOK_PERIODS * period - took, took))

    observe(0.0, problems_at_first)
    async with asyncio.TaskGroup() as searches:
        patience = min(max(_SEARCH_SECONDS, _SEARCH_PERIODS * period), limits.TIMEOUT_SECONDS_MAX)
        monotonicity = LiveMonotonicity(space, Random(seed), searches, clock, patience)
        monotonicity.watch(peers, _WATCHED_PAIRS)
        periods, calm_looks = 0.0, 0
        while calm_looks <= _SETTLING_LOOKS:
            began, count = await look()
            # The peers are not asked at one instant, so the state has to stay legitimate.
            calm_looks = 0 if count else calm_looks + 1
            if calm_looks <= 1:
                periods = round(clock(), 2)
                counts.append(count)
                observe(periods, count)
            if count and periods > periods_allowed(protocol, legitimacy.division):
                break
            await rest(began)
    checked, violations = monotonicity.verdict(legitimacy)
    return Recovery(legitimacy(), periods, counts, legitimacy.problems(), checked, violations)
