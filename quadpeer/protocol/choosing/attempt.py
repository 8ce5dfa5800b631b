"""One walk for a choice. It finds the nearest instances, but waits little for silent peers.

Apart from taking only a subset of a large group, it differs from an exact walk in three ways, none
of which changes its result when all peers answer:

- This peer's own instance counts from the start, as that needs no overlay.
- It hedges. When a reply is late or a gap cannot be proven, it also visits the instances that it
  knows, and enters the blocked area by way of other peers. These visits are optional: the
  walk can be complete without their replies.
- It is *stalled* when all that it waits for has been late for a while, and may then end with the
  instances that it has. A walk that is merely far has replies on their way, and is not stalled.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from quadpeer import limits
from quadpeer.geometry.keys import Area, shared_bits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.choosing.known import KnownPeers
from quadpeer.protocol.choosing.subset import Extent, Subset
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.collector import Answer, Collector, Match
from quadpeer.protocol.queries.frontier import Entry
from quadpeer.protocol.queries.visits import is_known_silent
from quadpeer.protocol.queries.walks import Walks

_WAYS_AT_ONCE = 3
_WAYS_INTO_AN_AREA = 9


class _Awaited(NamedTuple):
    """What the walk waits for: a report, or with no next hop the results of a subquery."""

    next_hop: Ref | None
    entries: list[Entry]
    due_at: float
    is_doubtful: bool  # there is other evidence that no useful reply will come
    is_silent: bool  # as opposed to unable to prove a gap


class Finding(NamedTuple):
    matches: list[Match]
    complete: bool
    visited: int = 0
    extent: Extent = Extent()


class Attempt:
    """With a plain collector it is an exact walk, and does none of the three."""

    def __init__(self, links: Links, walks: Walks, collector: Collector) -> None:
        self._context = context = links.context
        self._links = links
        self._known = context.own.part(KnownPeers)
        self._collector = collector
        self._subset = subset = collector if isinstance(collector, Subset) else None
        self._walk = walks.new(collector, limits.TIMEOUT_SECONDS_MAX)
        # This peer could not see what a coordinator waits for, and so could not hedge.
        self._walk.delegates = subset is None
        self._unvisited = self._known.recall(collector.question) if subset else []
        self._recalled: list[Match] = []
        self._ways_tried: dict[tuple[int, int], set[int]] = {}  # next hops' incarnations, by area
        self._ways_left = limits.HEDGED_VISITS
        self._review_at = math.inf
        self._has_met_a_fault = False
        self.began = context.now
        self.is_stalled = False

    def start(self, done: Callable[[Finding], None], *, may_route: bool) -> None:
        self._add_own_instance()
        self._walk.routes = may_route
        if self._subset and self._unvisited:
            # Those that are likely to be chosen give the walk a short reach at once.
            self._walk.add_entries(self._recall(self._subset.selection.of(self._unvisited)[0]))
        self._walk.start(lambda answer: done(self._conclude(answer)), self._review_soon)

    def cancel(self) -> Finding:
        """Returns what it has found so far."""
        # Report the silent peers to the failure detector, so that the next choice need not wait.
        for each in self._awaited() if self.is_stalled else ():
            if each.next_hop and not each.is_doubtful:
                self._links.detector.suspect(each.next_hop)
        self._walk.cancel()
        return self.so_far()

    def so_far(self) -> Finding:
        return self._conclude(self._walk.answer())

    def review(self) -> bool:
        """Hedge where that is due. Returns whether to make do with the instances found so far."""
        context, walk, matches = self._context, self._walk, self._collector.matches
        if not matches and self._add_own_instance():  # it has come up since the walk began
            self._review_at = context.now
        if not self._subset or not context.is_due(self._review_at):
            return False
        now, awaited = context.now, self._awaited()
        hurry_at = self.began + timing.CHOICE_HURRY * context.period
        late = [each for each in awaited if each.is_doubtful or each.due_at <= now]
        grace = timing.choice_grace(context.period)
        # One slow reply is no fault, as the timeout for a peer that was never timed is a guess. A
        # routed question may be late merely for its many hops.
        self._has_met_a_fault |= any(
            each.next_hop and (each.is_doubtful or each.due_at + grace <= now) for each in late
        )
        if late or hurry_at <= now:
            in_reach = [each for each in self._unvisited if each.distance <= self._collector.reach]
            entries = self._recall(in_reach) + self._ways_round(late)
            if entries or not walk.is_eager:
                walk.is_eager = True
                walk.add_entries(entries)
                if not walk.is_running:
                    return False
                awaited = self._awaited()
        stalls_at = max((w.due_at + grace * (not w.is_doubtful) for w in awaited), default=now)
        self.is_stalled, ends_at = stalls_at <= now, stalls_at
        # Bound the wait after a fault, because each way round it may meet another. Bound it too if
        # the instances that were asked for are at distance 0, because none can be nearer.
        if self._has_met_a_fault or self._subset.extent.distance == 0:
            ends_at = min(ends_at, self.began + timing.CHOICE_PATIENCE_GRACES * grace)
        moments = (
            hurry_at,
            ends_at,
            *(each.due_at + wait for each in awaited for wait in (0, grace)),
        )
        self._review_at = min((at for at in moments if at > now), default=math.inf)
        context.wake_by(self._review_at)
        return bool(matches) and ends_at <= now

    def _add_own_instance(self) -> bool:
        """Returns whether there is a match now."""
        context = self._context
        if self._subset and not context.is_leaving:
            self._collector.add(context.own_record())
        return bool(self._collector.matches)

    def _awaited(self) -> list[_Awaited]:
        links, walk = self._links, self._walk
        due_at = walk.matches_came_at + timing.SUBQUERY_OVERDUE * self._context.retry
        awaited = [_Awaited(None, [each], due_at, False, True) for each in walk.delegated.values()]
        for visit in walk.open.values():
            peer, is_silent = visit.peer, not visit.has_obstacle
            is_doubtful = not is_silent or is_known_silent(links, peer)
            # A peer that was evicted some time ago may be back, so it gets one timeout.
            is_hopeless = is_doubtful and not (is_silent and peer in links.tombstones)
            due_at = -math.inf if is_hopeless else visit.due_at
            awaited.append(_Awaited(peer, visit.entries, due_at, is_doubtful, is_silent))
        return awaited

    def _review_soon(self) -> None:
        """Ask for a review after a short delay, so that one takes in several replies."""
        pace = self._links.round_trips.pace
        is_idle = self.is_stalled and not self._collector.matches
        self._review_at = min(self._review_at, self._context.now + (pace if is_idle else pace / 4))
        self._context.wake_by(self._review_at)

    def _recall(self, due: list[Match]) -> list[Entry]:
        """Direct visits to these known instances."""
        bits = self._context.bits
        self._unvisited = [each for each in self._unvisited if each not in due]
        self._recalled += due
        return [
            Entry(each.distance, Area.around(each.key, bits, bits), each.peer, is_optional=True)
            for each in due
        ]

    def _ways_round(self, late: list[_Awaited]) -> list[Entry]:
        """Optional entries into each blocked area, through the known peers closest to it."""
        bits, links = self._context.bits, self._links
        silent = set()
        for each in late:
            if each.next_hop and each.is_silent:
                silent.add(each.next_hop.incarnation)
        entries = (entry for each in late for entry in each.entries) if self._ways_left else ()
        if not (blocked := [w for w in entries if not w.is_hedged and w.area.depth < bits]):
            return []
        known = (
            self._context.me,
            *links.table.known(),
            *links.reverse_edges,
            *self._walk.frontier.heard_of(),
        )
        next_hops = {
            w.incarnation: w
            for w in known
            if w.incarnation not in silent
            and not links.detector.is_unreachable(w)
            and w not in links.tombstones
        }
        ways = []
        for entry in sorted(blocked, key=lambda entry: entry.best_rank):
            area, entry.is_hedged = entry.area, True
            tried = self._ways_tried.setdefault((area.first, area.depth), set())
            room = min(_WAYS_AT_ONCE, _WAYS_INTO_AN_AREA - len(tried), self._ways_left)
            fresh = [
                w
                for w in next_hops.values()
                if w.incarnation not in tried and w is not entry.next_hop
            ]
            fresh.sort(key=lambda w: -min(shared_bits(w.key, area.first, bits), area.depth))
            for next_hop in fresh[:room]:
                tried.add(next_hop.incarnation)
                ways.append(Entry(entry.best_rank, area, next_hop, is_optional=True))
                self._ways_left -= 1
        return ways

    def _conclude(self, answer: Answer) -> Finding:
        """Bring the table of known peers up to date with what the walk has heard."""
        known, subset = self._known, self._subset
        if subset is None:
            return Finding(*answer)
        for record in subset.reported:
            is_other = record.peer.incarnation != self._context.me.incarnation
            if is_other and (record.services or record.peer.incarnation in known.peers):
                known.note(record, self.began)
        if answer.complete:
            heard = {record.peer.incarnation for record in subset.reported}
            for each in self._recalled:
                is_missed = each.distance <= subset.reach and each.peer.incarnation not in heard
                if is_missed and known.asked_at(each.peer) < self.began:
                    known.forget(each.peer)
        is_complete = answer.complete and bool(answer.matches or not subset.has_left_out_a_match)
        return Finding(answer.matches, is_complete, answer.visited, subset.extent)
