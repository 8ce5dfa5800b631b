"""Choosing instances of a service: start the work in the core, and await it.

A *choice* is for a request, and walks the overlay anew. A *look-up* is for DNS and `resolve`, and
is nearly always answered from what the core keeps fresh.
"""

import asyncio
import random
from collections.abc import Collection, Sequence
from time import monotonic
from typing import NamedTuple

from quadpeer import limits
from quadpeer.api.results import Instance, PeerInfo
from quadpeer.errors import NoSuchService, Overloaded, QueryTimeout
from quadpeer.geometry.notation import to_radius
from quadpeer.node.asking.queries import Queries
from quadpeer.node.describing import describe, describe_match, format_endpoint
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.runtime.shared import Shared
from quadpeer.protocol.choosing.choosing import Choice
from quadpeer.protocol.choosing.resolving import Breadth, Lookup, Resolution
from quadpeer.protocol.queries.collector import Match
from quadpeer.query.query import Query
from quadpeer.query.services import Offer

_RETRY_SECONDS = 0.05


class Candidate(NamedTuple):
    peer: PeerInfo
    incarnation: int
    offer: Offer = Offer()


class Chosen(NamedTuple):
    """The nearest group comes first. `problem` says why instances may be missing, if any may."""

    groups: list[list[Candidate]]
    problem: str | None

    @property
    def candidates(self) -> list[Candidate]:
        return [candidate for group in self.groups for candidate in group]


class Chooser:
    def __init__(self, shared: Shared, incarnations: Incarnations, queries: Queries) -> None:
        self._incarnations = incarnations
        self._queries = queries
        self._space = shared.space
        self.period = shared.period

    def distance(self, spread: float | str) -> float:
        """A spread as the user wrote it, in the unit of this overlay's space."""
        return to_radius(spread, geo=self._space.name == "geo", what="spread")

    # Choices

    async def choose(
        self, query: Query, spread: float | str | None, seconds: float, tried: Collection[int] = ()
    ) -> Chosen:
        """At least the query's k nearest instances that answer, apart from those in `tried`.

        With no spread, it gives exactly what the query matches, or else says what is wrong.
        """
        question = self._queries.placed(query)
        if spread is not None:
            question = question._replace(spread=self.distance(spread))
        choice: Choice = await self._queries.outcome(
            lambda core, left, done: core.choosing.start(question, left, done, tried),
            lambda core, choice_id: core.choosing.cancel(choice_id),
            seconds,
        )
        groups = [[_candidate(match, query) for match in group] for group in choice.groups]
        return Chosen(groups, None if choice.complete else self.why_incomplete())

    def skip(self, incarnation: int) -> None:
        """Leave an instance that could not be reached out of requests' choices, for a while."""
        with self._incarnations.active() as core:
            core.fast_for("services").choosing.skip(incarnation)

    @staticmethod
    def pick(group: Sequence[Candidate]) -> Candidate:
        """At random, by weight."""
        return random.choices(group, [candidate.offer.weight for candidate in group])[0]

    # Look-ups

    def current(self, lookup: Lookup) -> Resolution | None:
        """The answer, if one is ready."""
        incarnation, now = self._incarnations.active(), monotonic()
        incarnation.check_suspension(now)
        return incarnation.core.fast_for("services").resolving.current(lookup, now)

    async def look_up(self, lookup: Lookup) -> Resolution:
        """The answer, as soon as there is one. The core gives up after a few seconds."""
        while True:
            answered: tuple[Resolution, float] = await self._queries.outcome(
                lambda core, _, done: core.resolving.start(
                    self._space, lookup, lambda resolution: done((resolution, core.context.now))
                ),
                lambda core, waiter: core.resolving.cancel(waiter),
                limits.LOOKUP_SECONDS,
            )
            # If this process was stalled before it got back to this task, the answer may be old.
            if not answered[0].groups or monotonic() - answered[1] < limits.ANSWER_DELAY_SECONDS:
                return answered[0]

    async def resolve(
        self, service: str, spread: float | str, seconds: float, *, local: bool
    ) -> Instance:
        lookup = Lookup(service, Breadth.ONE, self.distance(spread), local)
        resolution = self.current(lookup)
        if not (resolution and resolution.groups):
            resolution = await self._conclusive(lookup, seconds)
        if resolution.problem:
            raise Overloaded(resolution.problem)
        if not resolution.groups:
            where = f" within {spread} of this peer" if local else ""
            raise NoSuchService(f"no peer{where} has a healthy instance of {service!r}")
        instances = [
            (m, each) for m in resolution.groups[0] for each in m.services[service].endpoints
        ]
        match, endpoint = random.choices(instances, [each.weight for _, each in instances])[0]
        peer = describe(match.peer, dict(match.tags), match.services, match.position)
        peer.distance, address = match.distance, format_endpoint(match.peer, endpoint)
        return Instance(service, peer, address, "healthy", None, endpoint.weight)

    async def _conclusive(self, lookup: Lookup, seconds: float) -> Resolution:
        """DNS must answer SERVFAIL soon. A program has a timeout of its own, and may wait on."""
        try:
            async with asyncio.timeout(seconds):
                while True:
                    resolution = await self.look_up(lookup)
                    if resolution.groups or resolution.complete or resolution.problem:
                        return resolution
                    await asyncio.sleep(_RETRY_SECONDS)
        except TimeoutError:
            cause = self.why_incomplete()
            raise QueryTimeout(
                f"no instance of {lookup.service!r} was found in time: {cause}"
            ) from None

    def why_incomplete(self) -> str:
        if self._incarnations.current.core.table.alone and not self._queries.own_trouble():
            return "this peer has only just started alone, and others may yet find it"
        return self._queries.why_incomplete()


def _candidate(match: Match, query: Query) -> Candidate:
    offer = match.services.get(query.filter.service or "", Offer())
    return Candidate(describe_match(match, query), match.peer.incarnation, offer)
