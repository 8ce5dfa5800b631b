"""Searches in the simulator, and the checker of geographic monotonic searchability."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from random import Random
from typing import Any, Generic, Protocol, TypeVar

from quadpeer.geometry.notation import Position, format_position
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base.messages import Found
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.sim.checkers import EdgeChecker, P
from quadpeer.sim.network import Host, Network
from quadpeer.sim.placement import random_position

TIMEOUT = 5.0  # the daemon's default, at the default period
_PATIENT_TIMEOUT = 60.0  # so that packet loss alone never looks like a violation
_IN_FLIGHT = 8  # repeats of one search that may be unanswered at a time

_Sought = TypeVar("_Sought", contravariant=True)


@dataclass(slots=True)
class Outcome:
    started_at: float
    ended_at: float = math.inf
    found: Found | None = None
    path: list[Ref] = field(default_factory=list)

    @property
    def is_over(self) -> bool:
        return self.ended_at < math.inf

    @property
    def answered_by(self) -> str | None:
        return self.found.peer.name if self.found else None

    def reached(self, host: Host) -> bool:
        return self.found is not None and same(self.found.peer, host.ref)


def search(
    network: Network,
    origin: Host,
    target: Position,
    *,
    timeout: float = TIMEOUT,
    trace: bool = False,
) -> Outcome:
    """Start a search. The outcome is filled in as the network runs."""
    outcome, space = Outcome(network.now), network.space

    def done(result: tuple[Found | None, list[Ref]]) -> None:
        outcome.ended_at, (outcome.found, outcome.path) = network.now, result

    with network.driving(origin) as core:
        core.searches.start(space.point_key(target), space.position_bits, timeout, done, trace)
    return outcome


def finish(network: Network, outcomes: list[Outcome]) -> None:
    unfinished = list(outcomes)

    def all_over() -> bool:
        while unfinished and unfinished[-1].is_over:
            unfinished.pop()
        return not unfinished

    network.run_until(all_over, _PATIENT_TIMEOUT + 1, step=0.02)


class TimedSearch(Protocol[_Sought]):
    """One search, in the simulator or on real peers. Its end is at infinity while it runs."""

    started_at: float
    ended_at: float

    @property
    def answered_by(self) -> str | None: ...

    def reached(self, host: _Sought, /) -> bool: ...


A = TypeVar("A", bound=TimedSearch[Any])


class SearchChecker(ABC, Generic[P, A]):
    """Definition 3: once a search has had the answer that it will have in the legitimate state,
    every search begun later from the same peer for the same point has that answer too.

    A subclass starts the searches.
    """

    def __init__(self, space: Space, rng: Random) -> None:
        self._space, self._rng = space, rng
        self._history: dict[tuple[P, Position], list[A]] = {}

    def watch(self, hosts: list[P], pairs: int) -> None:
        """Add random searches to repeat: half for a peer, half for an arbitrary point."""
        rng = self._rng
        for pair in range(pairs):
            if pair % 2:
                target = random_position(self._space, rng)
            else:
                target = rng.choice(hosts).site.position
            self._history.setdefault((rng.choice(hosts), target), [])

    def repeat(self) -> None:
        for (origin, target), outcomes in self._history.items():
            if sum(o.ended_at == math.inf for o in outcomes[-_IN_FLIGHT:]) < _IN_FLIGHT:
                outcomes.append(self._search(origin, target))

    def verdict(self, *final: EdgeChecker[P]) -> tuple[int, list[str]]:
        """How many searches were bound by an earlier success, and those that broke the bond."""
        component = {host: legitimacy for legitimacy in final for host in legitimacy.hosts}
        checked, violations = 0, []
        for (origin, target), outcomes in self._history.items():
            due = component[origin].answer_to(origin, target)
            worked_at = min((o.ended_at for o in outcomes if o.reached(due)), default=math.inf)
            for outcome in (o for o in outcomes if o.started_at > worked_at):
                checked += 1
                if not outcome.reached(due):
                    got = outcome.answered_by or "no answer"
                    violations.append(
                        f"{origin.site.name} found {due.site.name} for {format_position(target)} "
                        f"at {worked_at:.3f}, and {got} at {outcome.started_at:.3f}"
                    )
        return checked, violations

    @abstractmethod
    def _search(self, origin: P, target: Position) -> A: ...


class Monotonicity(SearchChecker[Host, Outcome]):
    """Judges searches between simulated peers."""

    def __init__(self, network: Network) -> None:
        super().__init__(network.space, network.rng)
        self._network = network

    def verdict(self, *final: EdgeChecker[Host]) -> tuple[int, list[str]]:
        finish(self._network, [o for outcomes in self._history.values() for o in outcomes])
        return super().verdict(*final)

    def _search(self, origin: Host, target: Position) -> Outcome:
        return search(self._network, origin, target, timeout=_PATIENT_TIMEOUT)
