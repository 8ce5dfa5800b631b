"""Choosing an instance of a service, for DNS and requests: start it in the core, and await it."""

import random
from collections.abc import Collection, Sequence
from typing import NamedTuple

from quadpeer.api.results import PeerInfo
from quadpeer.geometry.notation import to_radius
from quadpeer.node.asking.queries import Queries
from quadpeer.node.describing import describe_match
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.runtime.shared import Shared
from quadpeer.protocol.choosing.choosing import Choice
from quadpeer.protocol.queries.collector import Match
from quadpeer.query.query import Query
from quadpeer.query.services import Offer


class Candidate(NamedTuple):
    peer: PeerInfo
    incarnation: int
    offer: Offer = Offer()


class Chosen(NamedTuple):
    """The nearest group comes first. `problem` says why instances may be missing, if any may."""

    groups: list[list[Candidate]]
    problem: str | None


class Chooser:
    def __init__(self, shared: Shared, incarnations: Incarnations, queries: Queries) -> None:
        self._incarnations = incarnations
        self._queries = queries
        self._is_geo = shared.space.name == "geo"
        self.period = shared.period

    async def choose(
        self,
        query: Query,
        spread: float | str,
        seconds: float,
        *,
        tried: Collection[int] = (),
        patient: bool = True,
        exact: bool = False,
    ) -> Chosen:
        """At least the query's k nearest instances that answer, in whole groups.

        With `exact` it waits for a complete walk, and the first instance is the one nearest.
        `Choosing.start` explains `tried` and `patient`.
        """
        queries = self._queries
        question = queries.placed(query)
        if not exact:
            question = question._replace(spread=to_radius(spread, geo=self._is_geo, what="spread"))
        choice: Choice = await queries.outcome(
            lambda core, left, done: core.choosing.start(
                question, left, done, tried, patient=patient
            ),
            lambda core, choice_id: core.choosing.cancel(choice_id),
            seconds,
        )
        groups = [[_candidate(match, query) for match in group] for group in choice.groups]
        return Chosen(groups, None if choice.complete else self._why_incomplete())

    def skip(self, incarnation: int) -> None:
        """Leave an instance that could not be reached out of requests' choices, for a while."""
        with self._incarnations.active() as core:
            core.fast_for("services").choosing.skip(incarnation)

    @staticmethod
    def pick(group: Sequence[Candidate]) -> Candidate:
        """At random, by weight."""
        return random.choices(group, [candidate.offer.weight for candidate in group])[0]

    def _why_incomplete(self) -> str:
        if self._incarnations.current.core.table.alone and not self._queries.own_trouble():
            return "this peer has only just started alone, and others may yet find it"
        return self._queries.why_incomplete()


def _candidate(match: Match, query: Query) -> Candidate:
    offer = match.services[query.filter.service or ""]
    return Candidate(describe_match(match, query), match.peer.incarnation, offer)
