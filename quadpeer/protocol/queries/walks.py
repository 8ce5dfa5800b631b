"""The mechanism that starts this peer's walks, and keeps and polls those that are running."""

from typing import TypeVar

from quadpeer import limits
from quadpeer.errors import Overloaded
from quadpeer.geometry.keys import Area
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.collector import Answer, Collector, OnAnswer
from quadpeer.protocol.queries.subqueries import Subqueries
from quadpeer.protocol.queries.visits import Visits
from quadpeer.protocol.queries.walk import Walk
from quadpeer.query.question import Question

C = TypeVar("C", bound=Collector)


class Walks(Mechanism):
    def __init__(self, links: Links, visits: Visits, subqueries: Subqueries) -> None:
        self._context = links.context
        self._links = links
        self._visits = visits
        self._subqueries = subqueries
        self._whole_space = Area.around(0, 0, links.context.bits)
        self._running: dict[int, Walk[Collector]] = {}

    def __len__(self) -> int:
        return len(self._running)

    @property
    def is_busy(self) -> bool:
        """Whether this peer itself is waiting for an exact answer."""
        return self._count_exact() > 0

    def new(self, collector: C, timeout: float, area: Area | None = None) -> Walk[C]:
        """A walk of the collector's region, not yet started. The caller bounds how many it runs.

        With an `area`, it covers only the part of the region that lies there. The collector is
        still given the peers that are visited on the way to that area.
        """
        parts = self._links, self._visits, self._subqueries, self._running
        return Walk(*parts, collector, area or self._whole_space, timeout)

    def start(self, question: Question, timeout: float, done: OnAnswer) -> int:
        """Answer a region query for the application. Returns an id for `cancel`."""
        most = limits.REGION_QUERIES
        if len(self._running) >= most and self._count_exact() >= most:
            raise Overloaded(f"this peer already has {most} region queries in flight")

        def on_answer(answer: Answer) -> None:
            self._context.counters["answers_incomplete"] += not answer.complete
            done(answer)

        walk = self.new(Collector(question), timeout)
        walk.restarts = True
        walk.start(on_answer)
        return walk.id

    def cancel(self, walk_id: int) -> None:
        if walk := self._running.get(walk_id):
            walk.cancel()

    def tick(self) -> None:
        if not self._running:
            self._visits.reset_window()

    def poll(self) -> None:
        for walk in list(self._running.values()):
            walk.poll()

    def _count_exact(self) -> int:
        return sum(walk.restarts for walk in self._running.values())
