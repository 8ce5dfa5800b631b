"""Having another peer steer a walk, where round trips are short, and collecting what it finds.

An errand is sent to one peer, or is routed towards the question's centre. It changes an answer's
speed and never its content: if it fails in any way, its sender walks the area itself.

The peers that steered lately are remembered, so that a repeated question takes one round trip. Such
a peer is only a starting point, and passes the question on if it knows a better one. If either of
the two has evicted anyone since, they may be in different parts of the overlay, and it is not used.
"""

from collections.abc import Callable
from dataclasses import field, replace

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Ask, Findings, Progress
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.services.index import Index
from quadpeer.query.question import Question


@struct
class _Errand:
    ask: Ask
    deadline: float
    on_findings: Callable[[Findings], None]
    on_end: Callable[[int | None], None]  # the peers visited, or None if it failed
    steerer: Ref | None
    run: int | None = None
    cursor: int = 0  # all matches of the run before this one have come
    pages: dict[int, int] = field(default_factory=dict)  # later ones, as start: end
    retry_at: float = 0.0
    silences: int = 0
    polls: int = 0


class Errands(Mechanism):
    def __init__(self, links: Links, index: Index) -> None:
        self._index = index
        self._context = links.context
        self._table = links.table
        self._detector = links.detector
        self._round_trips = links.round_trips
        self._errands: dict[int, _Errand] = {}
        self._steerers: dict[int, tuple[Ref, float]] = {}  # by instance, least recent first

    def __len__(self) -> int:
        return len(self._errands)

    def handlers(self) -> Handlers:
        return {Findings: self.on_findings}

    def next_hop(self, ask: Ask) -> Ref | None:
        """The edge that a routed question takes from here. None if this peer should steer it."""
        me, question = self._context.me, ask.question
        level = self._table.level(ask.target)
        if level >= self._context.position_bits or ask.hops >= limits.HOPS:
            return None
        if question.k is None and question.region.rank(me.position) is not None:
            return None
        if (service := question.filter.service) and self._index.barren(service) >> level & 1:
            return None
        if self._table.newly_settled() >> level & 1:
            return None
        edge = self._table.quad.get(level)
        leads_on = edge and (edge.key ^ ask.target) < 1 << (self._context.bits - level - 1)
        return edge if edge and leads_on and self.can_steer(edge, question) else None

    def remembers(self, peer: Ref) -> bool:
        return peer.instance in self._steerers

    def can_steer(self, peer: Ref, question: Question) -> bool:
        return peer.edition >= question.edition and not self._detector.shuns(peer)

    def start(
        self,
        ask: Ask,
        to: Ref | None,
        deadline: float,
        on_findings: Callable[[Findings], None],
        on_end: Callable[[int | None], None],
    ) -> bool:
        """With no recipient it is routed. Returns False if there is no one to send it to."""
        if to is None:
            hop = self.next_hop(ask)
            # On a LAN, only a short walk gains more from the route than the way back costs.
            if hop is None or (ask.question.k != 1 and self._round_trips.is_lan_towards(hop)):
                return False
            to = self._remembered(ask, better_than=hop)
            ask.remembered = self._context.now - self._steerers[to.instance][1] if to else None
        self._errands[ask.id] = errand = _Errand(ask, deadline, on_findings, on_end, to)
        self._send(errand)
        return True

    def cancel(self, errand_id: int) -> None:
        self._errands.pop(errand_id, None)

    def on_findings(self, findings: Findings) -> None:
        errand = self._errands.get(findings.id)
        if errand is None:
            return
        if not findings.run and self._turns_from_memory(errand):  # it was refused
            self._send(errand)
            return
        if findings.run != errand.run:  # it was started again, or a second peer has taken it up
            if errand.run is not None and not findings.steerer:
                return
            errand.run, errand.cursor, errand.pages = findings.run, 0, {}
        if findings.steerer:
            errand.steerer = findings.steerer
        end = findings.start + len(findings.matches)
        if end > findings.start:
            errand.pages[findings.start] = max(end, errand.pages.get(findings.start, 0))
        while starts := [start for start in errand.pages if start <= errand.cursor]:
            errand.cursor = max(errand.cursor, *map(errand.pages.pop, starts))
        errand.silences = 0
        errand.on_findings(findings)
        if findings.id not in self._errands:
            return
        if findings.progress is not Progress.WORKING and errand.cursor >= findings.total:
            self._end(errand, findings.visited if findings.progress is Progress.DONE else None)
        elif findings.ends_burst and errand.cursor < findings.total:
            self._send(errand)
        else:
            self._wait(errand)

    def tick(self) -> None:
        table = self._table
        table.evicted_at = self._context.no_later(table.evicted_at)
        for instance, (steerer, at) in list(self._steerers.items()):
            if instance != steerer.instance or not at <= self._context.now:
                del self._steerers[instance]

    def poll(self) -> None:
        for errand in list(self._errands.values()):
            if errand.ask.id not in self._errands or not self._context.is_due(errand.retry_at):
                continue
            errand.silences += 1
            errand.polls += 1
            self._turns_from_memory(errand)
            most = timing.SILENT_ERRANDS if errand.steerer else timing.SILENT_ROUTED_ERRANDS
            if errand.silences >= most:
                self._end(errand, None)
            else:
                self._send(errand)

    def _turns_from_memory(self, errand: _Errand) -> bool:
        """If it went to a remembered steerer, route it after all."""
        if errand.ask.routed and errand.run is None and errand.steerer:
            self._steerers.pop(errand.steerer.instance, None)
            errand.steerer, errand.ask.remembered = None, None
            return True
        return False

    def _remembered(self, ask: Ask, better_than: Ref) -> Ref | None:
        target, edition = ask.target, ask.question.edition
        best, height = None, (better_than.key ^ target).bit_length()
        for steerer, at in self._steerers.values():
            is_usable = at > self._table.evicted_at and steerer.edition >= edition
            if is_usable and (steerer.key ^ target).bit_length() <= height:
                best, height = steerer, (steerer.key ^ target).bit_length()
        return best

    def _send(self, errand: _Errand) -> None:
        context = self._context
        to = errand.steerer or self.next_hop(errand.ask)
        if to is None:
            self._end(errand, None)
            return
        # The steerer gives up a little earlier, so that what it has found still arrives.
        left = errand.deadline - context.now
        seconds = left - min(left / 4, context.retry)
        # Only a burst's first page names the steerer. Without it, the route leads there again.
        taken_up = errand.run is not None and errand.steerer is not None
        ask = replace(
            errand.ask,
            routed=errand.ask.routed and not taken_up,
            seconds=seconds,
            cursor=errand.cursor,
            again=errand.silences > 0,
        )
        context.send(to, ask)
        self._wait(errand)

    def _wait(self, errand: _Errand) -> None:
        context, round_trips = self._context, self._round_trips
        if errand.steerer is None:
            wait = timing.SEARCH_RETRY * context.retry
        else:
            # A steerer says within one pace that it is at work.
            wait = round_trips.timeout(errand.steerer) + 2 * round_trips.pace
            if errand.run is None and errand.ask.routed:
                wait += context.retry  # it may pass the question on
            elif not errand.silences:
                wait *= timing.backoff(errand.polls)
        errand.retry_at = context.now + wait
        context.wake_by(errand.retry_at)

    def _end(self, errand: _Errand, visited: int | None) -> None:
        del self._errands[errand.ask.id]
        if errand.ask.routed and (steerer := errand.steerer):
            self._steerers.pop(steerer.instance, None)
            if visited is not None:
                if len(self._steerers) >= limits.STEERERS_REMEMBERED:
                    del self._steerers[next(iter(self._steerers))]
                self._steerers[steerer.instance] = steerer, self._context.now
        errand.on_end(visited)
