"""Broadcasts a newly offered service name down the quadtree, so that every index has it quickly.

Summaries would spread the name too, but they travel along edges, and a peer may take many periods
to notice that an edge has crashed. So when a name is new to an area, one peer there announces it
to the other half of the enclosing area. If several peers begin to offer it at once, each announces
it nearby, and only the leftmost goes on to the larger areas. A name is also announced when it gains
a healthy instance. Each hop is acknowledged, and is routed round a silent peer.

The announcer may ask to be told when all have heard. Then each recipient confirms to its sender
once all those below it have, as in the echo algorithm. Such an announcer cannot leave the work to
the leftmost peer. Instead, equal announcements share a *branch*, which is one hop and the subtree
below it, so many peers that offer one name cost little more than one.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from quadpeer import limits
from quadpeer.geometry.keys import Area
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Announce, Announced
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.base.table import LEFT, levels_in
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.services.index import Index
from quadpeer.protocol.services.names import from_wire, healthy, may_hold, summarize, to_wire


@struct
class Branch:
    id: int
    sent_at: float
    is_confirmed: bool = False


@struct
class Echo:
    """`done` is called when all the branches are confirmed."""

    branches: list[Branch]
    began: float
    done: Callable[[], None]


class Announcements(Mechanism):
    def __init__(self, links: Links, index: Index) -> None:
        self._context = links.context
        self._table = links.table
        self._reliable = links.reliable
        self._router = links.router
        self._index = index
        self._due: dict[str, float | None] = {}  # None: it has been announced
        # The key is the level of the source, the names, and the level of the branch's area.
        self._branches: dict[tuple[int, int, int], Branch] = {}
        self._echoes: list[Echo] = []
        self.on_news: Callable[[int], None] = lambda names: None  # see `Resolving`

    def handlers(self) -> Handlers:
        return {Announce: self.on_announce, Announced: self.on_announced}

    def announce(self, name: str, done: Callable[[], None]) -> None:
        """Announce one of this peer's names at once, and call `done` when every index has it.

        That call never comes if a peer is silent, or runs a release that does not confirm.
        """
        context, index = self._context, self._index
        if name in context.own.services:
            self._due[name], name = None, healthy(name)
        if context.state is not State.READY or index.has_long_offered(name):
            return done()
        self._due[name] = None
        levels = []
        for level in self._inhabited():
            levels.append(level)
            if index.has_long_held(level, name):  # so the larger areas already know it
                break
        self._spread(context.me.key, summarize([name]), levels, done)

    def on_announce(self, announce: Announce) -> None:
        context = self._context
        if not Area.around(announce.target, announce.depth, context.bits).holds(context.me.key):
            self._pass_on(announce)
        elif announce.source != context.me.key:
            names = from_wire(announce.names, announce.unhealthy)
            self._index.add(self._table.level(announce.source), names)
            context.wake_by(context.now + context.retry)
            levels = [level for level in self._inhabited() if level >= announce.depth]
            if announce.confirm_to:
                confirm = partial(self._confirm, announce)
                self._spread(announce.source, names, levels, confirm)
            else:
                self._spread_unconfirmed(announce.source, names, levels)
            self.on_news(names)

    def on_announced(self, announced: Announced) -> None:
        for branch in self._branches.values():
            branch.is_confirmed |= branch.id == announced.id
        self._end_the_echoes()

    def tick(self) -> None:
        context, wait = self._context, timing.ANNOUNCEMENT_WAIT * self._context.period
        # A withdrawn name is remembered while it lingers, so that its return is not announced.
        self._due = {
            name: due and context.no_later(due, wait)
            for name, due in self._due.items()
            if name in context.own.offered or may_hold(self._index.own_names(), name)
        }
        while len(self._due) > 8 * limits.SERVICES:
            del self._due[next(iter(self._due))]
        since, now = context.now - timing.SERVICE_SPREADING * context.period, context.now
        self._branches = {k: b for k, b in self._branches.items() if since <= b.sent_at <= now}
        self._echoes = [echo for echo in self._echoes if since <= echo.began <= now]

    def poll(self) -> None:
        context = self._context
        if context.state is not State.READY:
            self._due.clear()
            return
        fresh = list(self._take_the_due_names())
        for level in self._inhabited() if fresh else ():
            if fresh:
                self._pass_on(self._for_level(level, context.me.key, summarize(fresh)))
            fresh = [name for name in fresh if not self._is_left_to_others(name, level)]

    def _take_the_due_names(self) -> Iterator[str]:
        """A name that was withdrawn during its wait is still due. It lingers in the summaries, so
        peers to the right see it here, and leave the announcing to this peer."""
        context = self._context
        # Wait, so that peers that start together see each other, and only a few need to announce.
        wait = timing.ANNOUNCEMENT_WAIT * context.period
        for name in (*context.own.offered, *map(healthy, context.own.services)):
            self._due.setdefault(name, context.now + wait)
        for name, due in self._due.items():
            if due is not None and context.is_due(due):
                self._due[name] = None
                yield name

    def _is_left_to_others(self, name: str, level: int) -> bool:
        """Whether a peer in the area at that level announces the name to the larger areas, or has
        done so. Only the right half gives way, so that one of the two halves always goes on."""
        index, is_to_the_left = self._index, self._table.side_of_level(level) == LEFT
        holds_it = may_hold(index.names_at(level), name)
        return (is_to_the_left and holds_it) or index.has_long_held(level, name)

    def _spread(self, source: int, names: int, levels: list[int], done: Callable[[], None]) -> None:
        context, branches = self._context, []
        if max(len(self._branches), len(self._echoes)) >= limits.ANNOUNCEMENTS:
            return self._spread_unconfirmed(source, names, levels)
        for level in levels:
            if (key := (self._table.level(source), names, level)) not in self._branches:
                self._branches[key] = branch = Branch(context.new_id(), context.now)
                announce = self._for_level(level, source, names)
                self._pass_on(replace(announce, confirm_to=context.me, id=branch.id))
            branches.append(self._branches[key])
        self._echoes.append(Echo(branches, context.now, done))
        self._end_the_echoes()

    def _spread_unconfirmed(self, source: int, names: int, levels: list[int]) -> None:
        for level in levels:
            self._pass_on(self._for_level(level, source, names))

    def _end_the_echoes(self) -> None:
        echoes, self._echoes = self._echoes, []
        for echo in echoes:
            if all(branch.is_confirmed for branch in echo.branches):
                echo.done()
            else:
                self._echoes.append(echo)

    def _confirm(self, announce: Announce) -> None:
        if announce.confirm_to:
            self._reliable.deliver(announce.confirm_to, Announced(announce.id))

    def _inhabited(self) -> list[int]:
        """The levels of the areas that are or may be inhabited, deepest first."""
        table = self._table
        doubted = levels_in(table.doubts & ((1 << table.depth) - 1))
        levels = {*table.quad, *table.contacts, *doubted}
        # A corrupt table may hold a reference under a level that names no area.
        return sorted((at for at in levels if 0 <= at < self._context.bits), reverse=True)

    def _for_level(self, level: int, source: int, names: int) -> Announce:
        area = Area.beside(self._context.me.key, level, self._context.bits)
        offered, unhealthy = to_wire(names)
        return Announce(source, offered, area.first, area.depth, unhealthy=unhealthy)

    def _pass_on(self, announce: Announce) -> None:
        area, avoid = (
            Area.around(announce.target, announce.depth, self._context.bits),
            announce.avoid,
        )
        edge = self._table.ref_at(self._table.level(area.first))
        if edge and edge.incarnation not in avoid and not self._router.usable(edge):
            avoid = (*avoid, edge.incarnation)[-limits.AVOIDED_PEERS :]
        hop = self._router.towards(area, avoid)
        if hop and hop.edition:
            self._reliable.deliver(hop, replace(announce, avoid=avoid))
