"""The service index: for each area of Q(v), a summary of the service names offered there.

The edge into an area supplies its summary: that peer's own names, joined with its summaries of all
deeper levels. A summary thus depends only on deeper ones, so no cycle keeps a stale name alive, and
a wrong summary is repaired from the bottom up.

The index only lets a query skip areas. Whether a peer matches is always asked of the peer itself.
An area is skipped only if it is empty, or if a *whole* summary from its present edge lacks the
name. A summary is not whole while a table below it is being filled. It can then add names but not
remove them, so a join causes no updates up the tree.

A summary also says which of its names have a healthy instance. That part follows changes of health,
and is a moment behind them, so only look-ups use it. It keeps them cheap while a service is down
everywhere.

Until it first hears of a service, a peer keeps and sends nothing.
"""

import math
from collections import deque

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.messages import Report, Summary, Visit
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.extension import Extension
from quadpeer.protocol.services.names import (
    ANY_NAME,
    HEALTHY_BITS,
    from_wire,
    healthy,
    may_hold,
    summarize,
)
from quadpeer.query.question import Question
from quadpeer.query.services import Services

OWN = -1  # in place of a level: this peer's own names
_TICKS_TO_SPREAD = 1 + math.ceil(timing.SERVICE_SPREADING)


@struct
class Held:
    """The summary that this peer holds for one area."""

    source: int  # the incarnation of the edge that it came from
    names: int
    is_whole: bool
    serial: int
    periods: int = 0  # since it came


class OwnHealth:
    """Which of this peer's names the index shows as healthy.

    A name that turns healthy is shown so for a few periods at least, which is long enough for every
    summary to have had it. If it had only just failed, it is shown so for much longer, so that a
    service which flaps causes no traffic."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._services: Services = {}
        self._shown_until: dict[str, float] = {}
        self._failed_at: dict[str, float] = {}
        self.names = 0

    def follow(self) -> None:
        context, before, services = self._context, self._services, self._context.own.services
        if services is before:
            return
        for name in services.keys() - before.keys():
            periods = timing.NAMES_LINGER if name in self._failed_at else timing.HEALTH_HOLD
            self._shown_until[name] = context.now + periods * context.period
        self._failed_at |= dict.fromkeys(before.keys() - services.keys(), context.now)
        self._services = services
        self.expire()

    def expire(self) -> None:
        now, longest = self._context.now, timing.NAMES_LINGER * self._context.period
        self._shown_until = {
            n: at for n, at in self._shown_until.items() if 0 < at - now <= longest
        }
        self._failed_at = {n: at for n, at in self._failed_at.items() if 0 <= now - at < longest}
        self.names = summarize(map(healthy, (*self._services, *self._shown_until)))


class Index(Extension):
    def __init__(self, links: Links) -> None:
        self._context = links.context
        self._table = links.table
        self._detector = links.detector
        self._placement = links.placement
        self.is_active = False
        self.held: dict[int, Held] = {}  # by level
        # Announced names and this peer's own, by level. They linger for two generations, so that
        # a service that flaps causes no updates.
        self._recent: tuple[dict[int, int], dict[int, int]] = {}, {}
        self._periods = 0
        self._own_health = OwnHealth(links.context)
        self._confirmed: dict[int, int] = {}  # by level; see `_retire_announced_health`
        self._earlier: deque[dict[int, int]] = deque(maxlen=_TICKS_TO_SPREAD)  # names, by level

    def activate(self) -> None:
        if not self.is_active:
            self.is_active = True
            self._context.wake_by(self._context.now)

    def on_visit(self, visit: Visit, report: Report) -> None:
        """A walk for a service may skip the areas that lack it, as if they were empty."""
        if visit.service:
            name = healthy(visit.service) if visit.only_healthy else visit.service
            report.vacant = (report.vacant or 0) | self.areas_without(name)

    def areas_without_match(self, question: Question) -> int:
        return self.areas_without(question.filter.service) if question.filter.service else 0

    def areas_without(self, service: str) -> int:
        """The areas, as a mask, where no one has offered this service for the last moments. For
        `healthy(service)`, those where it has had no healthy instance."""
        context, table = self._context, self._table
        self.activate()
        # A peer that is out of touch may have missed news.
        if not self._placement.is_in_touch:
            return 0
        unknown = table.doubts
        for level in (*table.quad, *table.contacts, *self._recent[0], *self._recent[1]):
            if level != OWN and (
                not self._is_known(level) or may_hold(self.names_at(level), service)
            ):
                unknown |= 1 << level
        return ((1 << context.bits) - 1) & ~unknown

    def names_at(self, level: int) -> int:
        edge, held = self._table.quad.get(level), self.held.get(level)
        if edge and not edge.edition:  # 0.1.0 sends no summaries, so its area may hold any name
            return ANY_NAME | HEALTHY_BITS
        newer, older = self._recent
        names = held.names if held else self._own_health.names if level == OWN else 0
        return names | newer.get(level, 0) | older.get(level, 0)

    def own_names(self) -> int:
        return self.names_at(OWN)

    def has_long_held(self, level: int, name: str) -> bool:
        """Whether that level has had the name for so long that every index must have it."""
        earlier = [names.get(level, 0) for names in self._earlier]
        is_held = all(may_hold(names, name) for names in (*earlier, self.names_at(level)))
        return is_held and len(earlier) == _TICKS_TO_SPREAD

    def has_long_offered(self, name: str) -> bool:
        return self.has_long_held(OWN, name)

    def levels(self) -> set[int]:
        return {*self._table.quad, *self.held, *self._recent[0], *self._recent[1]} - {OWN}

    def summary_for(self, subscriber: Ref) -> tuple[int, bool]:
        """The names in the area where that peer sees this one, and whether that is all of them."""
        table, above = self._table, self._table.level(subscriber.key)
        names = self.own_names()
        for level in self.levels():
            if level > above:
                names |= self.names_at(level)
        deeper = (level for level in (*table.quad, *table.contacts) if level > above)
        is_whole = (
            self._placement.phase.vouches
            and not table.doubts >> above + 1
            and all(map(self._is_known, deeper))
        )
        return names, is_whole

    def suppliers(self) -> dict[int, Ref]:
        """The peer to get each area's summary from, by level. That is the edge into it. Until one
        is chosen, a peer that has its place uses its contact, the first peer that it knows there.
        A joiner's names thus spread while it is still joining."""
        table = self._table
        if table.contacts and self._placement.phase.vouches:
            return table.contacts | table.quad
        return table.quad

    def take(self, summary: Summary) -> Held | None:
        """Store a summary. Returns what is now held, or None if the sender supplies no area."""
        level, source = self._table.level(summary.sender.key), summary.sender.incarnation
        supplier, old = self.suppliers().get(level), self.held.get(level)
        if supplier is None or supplier.incarnation != source:
            return None
        is_same = old is not None and old.source == source
        given = from_wire(summary.names, summary.unhealthy)
        if old is None or not is_same or summary.serial >= old.serial:
            names = given | (old.names if old and not summary.is_whole else 0)
            is_whole = summary.is_whole or (old is not None and is_same and old.is_whole)
            self.held[level] = Held(source, names, is_whole, summary.serial)
        else:  # it is late, or the serial here is corrupt; a name too many hides no one
            old.names |= given
        return self.held[level]

    def add(self, level: int, names: int) -> None:
        """Add names to a level for a while: long enough to probe the edge there, replace it if it
        is dead, and get its summary."""
        self.activate()
        newer = self._recent[0]
        newer[level] = newer.get(level, 0) | names
        if level in self._confirmed:
            self._confirmed[level] &= ~names

    def tick(self) -> None:
        table = self._table
        self._periods = (self._periods + 1) % timing.NAMES_LINGER
        if self._periods == 0:
            self._recent = {}, self._recent[0]
        for level, held in list(self.held.items()):
            held.periods += 1
            if not 0 <= held.periods <= timing.SERIAL_LIFE:
                held.serial = 0  # in case it is corrupt
            if table.ref_at(level) is None and not table.doubts >> level & 1:
                del self.held[level]
        if self.is_active:
            self._own_health.expire()
            self._retire_announced_health()
        if self.is_active and self._placement.phase.vouches:
            self._earlier.append({level: self.names_at(level) for level in (OWN, *self.levels())})
        else:
            self._earlier.clear()

    def poll(self) -> None:
        self._own_health.follow()
        if self._context.own.offered:
            self.add(OWN, summarize(self._context.own.offered))

    def _retire_announced_health(self) -> None:
        """An announcement stands in for the summary of an edge that may be dead. Once that summary
        has shown the name as healthy at two ticks in a row, it is left to say when that ends."""
        earlier, self._confirmed = self._confirmed, {}
        newer, older = self._recent
        for level, held in self.held.items():
            announced = (newer.get(level, 0) | older.get(level, 0)) & HEALTHY_BITS
            if announced and self._is_known(level):
                self._confirmed[level] = announced & held.names
                for generation in newer, older:
                    if level in generation:
                        generation[level] &= ~(earlier.get(level, 0) & held.names)

    def _is_known(self, level: int) -> bool:
        table = self._table
        edge, held = table.quad.get(level), self.held.get(level)
        if edge is None:
            return level not in table.contacts
        if not edge.edition:
            return True
        is_supplied = held is not None and held.source == edge.incarnation and held.is_whole
        return is_supplied and not self._detector.is_unreachable(edge)
