"""Sending a walk's visits, and repeating each until it gets a useful report.

- A peer that stays silent is asked again with backoff, and is reported to the failure detector.
- A peer that cannot yet prove an area empty is asked again later.
- If it stays silent or is leaving, a search that avoids it finds another next hop into the area.

All of a peer's walks share one congestion window, so that their reports fit in its socket's buffer.
Each loss narrows the window by a tenth, and each report widens it by one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import field
from functools import partial

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Found, Report, Visit
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.links.retransmission import Timer
from quadpeer.protocol.queries.frontier import Entry, Need, Obstacle
from quadpeer.protocol.queries.searches import Searches

_NARROWEST_WINDOW = 16


@struct
class OpenVisit:
    """A report that some frontier entries are waiting for."""

    id: int
    visitor: "Visitor"
    peer: Ref
    depth: int
    entries: list[Entry]
    sent_at: float = 0.0
    timer: Timer = field(default_factory=Timer)
    search: int | None = None  # the search for another next hop
    due_at: float = -math.inf  # when the reply to the first try is overdue
    has_obstacle: bool = False  # the peer has answered before, but could not prove an area empty

    @property
    def is_optional(self) -> bool:
        return all(entry.is_optional for entry in self.entries)


class Visitor(ABC):
    """A walk, as `Visits` sees it. `Visits` keeps these fields up to date."""

    def __init__(self, deadline: float) -> None:
        self.deadline = deadline
        self.poll_at = deadline  # no later than the next retry
        self.open: dict[int, OpenVisit] = {}  # by the visited peer's incarnation
        self.in_flight = 0  # visits that were sent once, and are not yet overdue
        self.overdue = 0

    @abstractmethod
    def message_for(self, visit: OpenVisit) -> Visit: ...

    @abstractmethod
    def on_report(self, visit: OpenVisit, report: Report) -> None: ...

    @abstractmethod
    def on_rerouted(self, entries: list[Entry]) -> None:
        """These entries have a new next hop, as their last one was given up."""


def is_known_silent(links: Links, peer: Ref) -> bool:
    """Whether there is evidence, apart from any visit, that this peer will not answer."""
    if same(peer, links.context.me):
        return links.placement.phase.joins
    return links.detector.is_unreachable(peer) or peer in links.tombstones


class Visits(Mechanism):
    def __init__(self, links: Links, searches: Searches) -> None:
        self._context = links.context
        self._retransmitter = links.retransmitter
        self._links = links
        self._round_trips = links.round_trips
        self._searches = searches
        self._open: dict[int, OpenVisit] = {}
        self._in_flight = 0
        self._window = limits.VISITS_IN_FLIGHT
        self.on_other_report: Callable[[Report], None] = lambda report: None  # see `Confirmations`

    def __len__(self) -> int:
        return len(self._open)

    def handlers(self) -> Handlers:
        return {Report: self.on_report}

    def room_for(self, visitor: Visitor) -> int:
        """How many more visits it may send now. Overdue visits have a bound of their own, so that
        a silent peer holds up no other area. Even in a full window, each walk may have one."""
        most = limits.VISITS_IN_FLIGHT
        room = min(self._window - self._in_flight, most - visitor.overdue)
        return max(room, not visitor.in_flight and visitor.overdue < most)

    def request(self, visitor: Visitor, need: Need) -> bool:
        """Get the report that an entry needs. Returns whether a message was sent now."""
        entry, peer = need.entry, need.entry.next_hop
        if need.obstacle and entry.is_optional:  # it is not worth waiting for
            return False
        if visit := visitor.open.get(peer.incarnation):
            visit.entries.append(entry)
            if visit.timer.tries == 0:
                visit.depth = min(visit.depth, need.depth)
            return False
        visit = OpenVisit(self._context.new_id(), visitor, peer, need.depth, [entry])
        self._open[visit.id] = visitor.open[peer.incarnation] = visit
        if need.obstacle is None:
            self._try(visit)
            return True
        visit.has_obstacle = True
        self._schedule_retry(visit, entry.waits)
        if need.obstacle is Obstacle.LEAVING:
            self._schedule_retry(visit, timing.VISITS_TO_GIVE_UP)
            self._reroute(visit)
        return False

    def retry_overdue(self, visitor: Visitor) -> None:
        for visit in list(visitor.open.values()):
            if self._context.is_due(visit.timer.due_at):
                if visit.timer.tries >= timing.OPTIONAL_VISIT_TRIES and visit.is_optional:
                    self.close(visit)
                    continue
                self._try(visit)
            visitor.poll_at = min(visitor.poll_at, visit.timer.due_at)

    def close(self, visit: OpenVisit) -> None:
        del self._open[visit.id], visit.visitor.open[visit.peer.incarnation]
        self._count(visit, -1)
        if visit.search is not None:
            self._searches.cancel(visit.search)

    def on_report(self, report: Report) -> None:
        visit = self._open.get(report.id)
        if visit is None:
            self.on_other_report(report)
        elif same(visit.peer, report.peer):
            if visit.timer.tries == 1 and self._round_trips.is_curious_about(visit.peer):
                self._round_trips.note(visit.peer, visit.sent_at)
            if self._window < limits.VISITS_IN_FLIGHT:
                self._window += 1
            self.close(visit)
            visit.visitor.on_report(visit, report)

    def tick(self) -> None:
        self._in_flight = sum(visit.timer.tries == 1 for visit in self._open.values())
        if not _NARROWEST_WINDOW <= self._window <= limits.VISITS_IN_FLIGHT:
            self.reset_window()

    def reset_window(self) -> None:
        self._window = limits.VISITS_IN_FLIGHT

    def _schedule_retry(self, visit: OpenVisit, tries: int) -> None:
        self._retransmitter.set(visit.timer, self._retransmitter.wait(visit.peer, tries))
        visit.visitor.poll_at = min(visit.visitor.poll_at, visit.timer.due_at)

    def _try(self, visit: OpenVisit) -> None:
        context, peer, timer, visitor = self._context, visit.peer, visit.timer, visit.visitor
        # The silence of an optional visit holds nothing up, so it is not acted on.
        is_needed = timer.tries > 0 and not visit.is_optional
        self._count(visit, -1)
        self._retransmitter.send(timer, peer, visitor.message_for(visit), may_suspect=is_needed)
        self._count(visit, 1)
        visit.sent_at, visitor.poll_at = context.now, min(visitor.poll_at, timer.due_at)
        if timer.tries == 1:
            visit.due_at = timer.due_at
        elif timer.tries == 2:
            self._window = max(self._window * 9 // 10, _NARROWEST_WINDOW)
        if is_needed and not same(peer, context.me):
            # Many peers may have an edge to one that crashed, and each sends the walk back to it.
            patience = 1 if is_known_silent(self._links, peer) else timing.VISITS_TO_GIVE_UP
            if timer.tries > patience:
                self._reroute(visit)

    def _count(self, visit: OpenVisit, change: int) -> None:
        if visit.timer.tries == 1:
            visit.visitor.in_flight += change
            self._in_flight += change
        elif visit.timer.tries:
            visit.visitor.overdue += change

    def _reroute(self, visit: OpenVisit) -> None:
        # Half the room for searches is kept for the application's own.
        if visit.search is None and len(self._searches) < limits.QUERIES // 2:
            area = min(visit.entries, key=lambda entry: (entry.is_optional, entry.best_rank)).area
            visit.search = self._searches.start(
                area.first,
                area.depth,
                visit.visitor.deadline - self._context.now,
                partial(self._on_next_hop_found, visit),
                avoid=(visit.peer.incarnation,),
            )

    def _on_next_hop_found(self, visit: OpenVisit, outcome: tuple[Found | None, list[Ref]]) -> None:
        found, _path = outcome
        if found:
            self.close(visit)
            for entry in visit.entries:
                entry.next_hop, entry.population = found.peer, 0
            visit.visitor.on_rerouted(visit.entries)
