"""Look-ups: the answers that DNS and `resolve` give, kept ready for as long as a name is in use.

Two things keep an answer right, at very different rates:

- The peers whose instances are in use are asked often, and directly (`Confirmations`). An answer
  names only instances that their own peers have confirmed within `timing.confirmation_life`.
- A walk looks for better instances seldom: once in a *round* of a few periods, and at once when an
  instance in use is lost. If many names are due together, one walk over the nearest peers of any
  kind serves most of them, and only the rest get a walk each.

A *group* is the instances that are equally near, give or take the look-up's spread. Of a large
group a name uses only a subset: the next few from a start on a ring, as `subset.py` explains. Each
round moves the start on, so that the load evens out. All names share one start where they can,
because they then use the same few peers, and one question to a peer confirms them all.

An instance that fails stays on *standby* for a while. It is still asked, so that it is used again
as soon as it recovers. A name with no instance is walked for only when it is asked for.

Names that have had an instance are in a table of their own. Made-up names never have one, so in a
flood they can only push out each other, and their walks are limited in rate.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import NamedTuple, TypeAlias

from quadpeer import limits
from quadpeer.errors import Overloaded
from quadpeer.geometry.notation import Position
from quadpeer.geometry.regions import Ball
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.choosing.choosing import Choice, Choosing
from quadpeer.protocol.choosing.confirmations import Confirmations
from quadpeer.protocol.choosing.known import KnownPeers
from quadpeer.protocol.choosing.subset import Rotation, Selection, in_groups
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.collector import Match
from quadpeer.protocol.queries.visits import Visits
from quadpeer.protocol.services.names import healthy, may_hold
from quadpeer.query.filters import Filter
from quadpeer.query.question import Question

_NAMES_TO_SHARE_A_WALK = 4
_PEERS_IN_A_SHARED_WALK = 2 * limits.SUBSET
_LEAST_FROM_A_SHARED_WALK = 2  # instances of a large group, so that one can fail
_ABSENCE_VISITS_A_PERIOD = 8  # the most that a name with no instance should cost


class Breadth(IntEnum):
    """How much a look-up lists."""

    ONE = 0  # enough of the nearest group to draw one instance from
    GROUP = 1  # all of the nearest group
    NEAREST = 2  # the nearest instances, of any group


class Lookup(NamedTuple):
    service: str
    breadth: Breadth = Breadth.ONE
    spread: float = 0.0
    is_local: bool = False  # only instances within the spread of this peer count


@struct
class Resolution:
    """The groups come nearest first. If there is no group, `complete` is true when the service
    certainly has no instance, and false when the look-up could not tell. `problem` then names any
    limit that was reached. The same object is given until the answer changes."""

    groups: list[list[Match]]
    complete: bool
    problem: str | None = None


OnResolution: TypeAlias = Callable[[Resolution], None]


@dataclass(slots=True, eq=False)
class _NameInUse:
    """All that is kept for one look-up that has been asked for lately."""

    lookup: Lookup
    rotation: Rotation
    used_at: float
    chosen: list[Match] = field(default_factory=list)  # the instances that the last walk found
    previous: list[Match] = field(default_factory=list)  # they serve until those are confirmed
    standbys: dict[int, tuple[Ref, float]] = field(default_factory=dict)  # each until a time
    is_subset: bool = False  # the chosen instances are only some of their group
    is_complete: bool = False
    absent_until: float = -math.inf
    walk: int | None = None
    walked_at: float = -math.inf
    walked_from: Position = ()  # where this peer was; empty until the first walk has ended
    walk_at: float = -math.inf
    walks_alone: bool = True  # its next walk is not to be shared
    resolution: Resolution | None = None
    valid_until: float = -math.inf
    waiters: dict[int, OnResolution] = field(default_factory=dict)
    waiting_since: float = math.inf

    @property
    def selection(self) -> Selection:
        k, least = _SIZES[self.lookup.breadth]
        return Selection(k, self.lookup.spread, least, self.rotation.start)


_SIZES = {
    Breadth.ONE: (1, limits.SUBSET),
    Breadth.GROUP: (1, limits.DNS_NEAR_RECORDS),
    Breadth.NEAREST: (limits.DNS_RECORDS, 1),
}


class _Share(NamedTuple):
    """What one walk has found for one name."""

    instances: list[Match]
    is_subset: bool


class Resolving(Mechanism):
    _space: Space  # given with the first look-up

    def __init__(self, links: Links, visits: Visits, choosing: Choosing) -> None:
        self._context = context = links.context
        self._choosing = choosing
        self._known = context.own.part(KnownPeers)
        self._confirmations = Confirmations(links, self._review_soon)
        visits.on_other_report = self._confirmations.on_report
        self._offered: dict[Lookup, _NameInUse] = {}
        self._unknown: dict[Lookup, _NameInUse] = {}
        self._waiters: dict[int, _NameInUse] = {}
        self._tokens, self._filled_at = float(limits.DNS_UNKNOWN_BURST), context.now
        self._start = context.me.key  # the start on the ring that names share
        self._round_at = self._review_at = -math.inf
        self._reviewed: object = None  # this peer's own state, and the table's, at the last review

    def __len__(self) -> int:
        return len(self._waiters)

    def current(self, lookup: Lookup, now: float) -> Resolution | None:
        """The answer, if one is ready. It sends nothing, so a driver may call it at any time."""
        name = self._offered.get(lookup) or self._unknown.get(lookup)
        # An alarm that is due means that a change may not have been reviewed yet.
        if name is None or now >= name.valid_until or self._context.alarm <= self._context.now:
            return None
        name.used_at = now
        return name.resolution

    def start(self, space: Space, lookup: Lookup, done: OnResolution) -> int:
        """`done` is called once, perhaps before this returns, and within `LOOKUP_SECONDS`."""
        context, self._space = self._context, space
        waiter = context.new_id()
        name = self._offered.get(lookup) or self._unknown.get(lookup)
        if name is None or not self._resolve(name):
            if not (self._is_offered(lookup) or (name and name.walk) or self._take_token()):
                done(Resolution([], False, "too many unknown names were asked for in a short time"))
                return waiter
            name = name or self._add(lookup)
        name.used_at, name.waiting_since = context.now, min(name.waiting_since, context.now)
        name.waiters[waiter], self._waiters[waiter] = done, name
        if not self._serve(name):
            if not name.chosen and name.walk is None:
                self._walk([name])
            self._review_soon()
        if len(self._waiters) > limits.DNS_QUERIES:
            # The longest queue gives way, so that a name that is held up fails no other.
            longest = max({*self._waiters.values()}, key=lambda each: len(each.waiters))
            self._fail(longest, f"the limit of {limits.DNS_QUERIES} waiting look-ups was reached")
        return waiter

    def cancel(self, waiter: int) -> None:
        if name := self._waiters.pop(waiter, None):
            del name.waiters[waiter]
            if not name.waiters:
                name.waiting_since = math.inf

    def on_news(self, names: int) -> None:
        """The names in this Bloom filter have just been announced, so a finding that one of them
        has no instance is out of date."""
        for name in [*self._offered.values(), *self._unknown.values()]:
            if not name.chosen and may_hold(names, healthy(name.lookup.service)):
                name.absent_until = name.valid_until = -math.inf
                self._stop_walking(name)
                if name.waiters:
                    self._walk([name])

    def on_stall(self) -> None:
        self._confirmations.excuse_everyone()

    def on_suspension(self) -> None:
        """The clock stood still while the machine slept, so no record's age is known."""
        self._known.void_before = math.nextafter(self._context.now, math.inf)
        for name in (*self._offered.values(), *self._unknown.values()):
            name.absent_until = name.valid_until = -math.inf
        self._review_soon()

    def tick(self) -> None:
        context = self._context
        idle_since = context.now - timing.LOOKUP_IDLE * context.period
        for table in self._offered, self._unknown:
            for lookup, name in list(table.items()):
                if name.used_at < idle_since and not name.waiters:
                    self._stop_walking(table.pop(lookup))
                    self._review_at = context.now
        self._confirmations.expire()

    def poll(self) -> None:
        context, confirmations = self._context, self._confirmations
        if not (self._offered or self._unknown or confirmations):
            return
        state = context.own.services, context.position, context.is_leaving, self._known.changes
        if state != self._reviewed or min(self._review_at, self._round_at) <= context.now:
            self._reviewed, self._review_at = state, math.inf
            self._review()
        confirmations.ask_those_due()
        self._review_at = min(self._review_at, confirmations.next_verdict_at())
        context.wake_by(min(self._review_at, self._round_at))

    # Answers

    def _resolve(self, name: _NameInUse) -> bool:
        """Bring the name's resolution up to date. False if it must wait for a reply or a walk."""
        context, lookup, confirmations = self._context, name.lookup, self._confirmations
        name.valid_until = -math.inf
        if name.previous and not any(self._is_awaited(each.peer) for each in name.chosen):
            name.previous = []
        in_use = [each.peer for each in name.previous or name.chosen]
        awaited = sum(map(self._is_awaited, in_use))
        needs_them = lookup.breadth is not Breadth.ONE or awaited == len(in_use)
        if awaited and needs_them and not self._has_waited_enough(name):
            return False
        matches = self._usable(name)
        if not matches and (name.chosen or name.absent_until <= context.now):
            return False
        if name.walked_from == ():  # this peer's own instance may be only one of a large group
            return False
        if matches and not name.chosen and name.walk is None:  # an instance has just appeared
            name.walk_at = min(name.walk_at, context.now)
            if lookup in self._unknown:
                self._move(name, self._offered)
                self._review_soon()
        groups = in_groups(name.selection.of(matches)[0], lookup.spread)
        old = name.resolution
        if old is None or _gist(old.groups) != _gist(groups) or old.complete != name.is_complete:
            name.resolution = Resolution(groups, name.is_complete)
        others = (m.peer for group in groups for m in group if not same(m.peer, context.me))
        name.valid_until = min(map(confirmations.fresh_until, others), default=math.inf)
        if not groups:
            name.valid_until = name.absent_until
        return True

    def _has_waited_enough(self, name: _NameInUse) -> bool:
        """A list waits until all its instances are confirmed at once, which over a slow link may be
        never. So in the end it names those that are. If this peer has an instance of its own, none
        can be nearer, and it answers sooner."""
        context, lookup, patience = self._context, name.lookup, limits.LOOKUP_SECONDS / 2
        if lookup.breadth is not Breadth.NEAREST and lookup.service in context.own.services:
            grace = timing.choice_grace(context.period)
            patience = min(patience, timing.CHOICE_PATIENCE_GRACES * grace)
        return self._is_due(name.waiting_since + patience)

    def _usable(self, name: _NameInUse) -> list[Match]:
        """The name's instances that are confirmed and healthy, nearest first."""
        lookup, peers = name.lookup, [each.peer for each in (*name.previous, *name.chosen)]
        peers += [peer for peer, _ in name.standbys.values()]
        # A peer that moves has two incarnations for a while, and counts once.
        found = {peer.identity: m for peer in peers if (m := self._confirmed(lookup, peer))}
        # This peer's own instance needs no overlay. But in a large group it is used only while the
        # subset holds it, or it would get more than its share.
        must_wait = name.is_subset and any(m.distance <= lookup.spread for m in found.values())
        if not must_wait and (own := self._confirmed(lookup, self._context.me)):
            found[own.peer.identity] = own
        return sorted(found.values())

    def _confirmed(self, lookup: Lookup, peer: Ref) -> Match | None:
        context, confirmations = self._context, self._confirmations
        if same(peer, context.me):
            record = None if context.is_leaving else context.own_record()
        elif confirmations.fresh_until(peer) > context.now and not confirmations.is_silent(peer):
            record = self._known.peers[peer.incarnation].record
        else:
            return None
        if record is None or lookup.service not in (record.services or ()):
            return None
        distance = self._ball(lookup).rank(record.position or peer.position)
        return None if distance is None else Match.of(record, distance)

    def _is_awaited(self, peer: Ref) -> bool:
        """Whether its record is too old to use, and a reply can still be expected."""
        is_stale = self._confirmations.fresh_until(peer) <= self._context.now
        return (
            is_stale
            and not same(peer, self._context.me)
            and not self._confirmations.is_silent(peer)
        )

    def _serve(self, name: _NameInUse) -> bool:
        if is_ready := self._resolve(name):
            assert name.resolution
            self._release(name, name.resolution)
        return is_ready

    def _fail_if_overdue(self, name: _NameInUse) -> None:
        """A walk's own timeout is not enough, because news or a loss starts the walk again."""
        if self._is_due(name.waiting_since + limits.LOOKUP_SECONDS):
            self._fail(name, None)

    def _fail(self, name: _NameInUse, problem: str | None) -> None:
        self._release(name, Resolution([], False, problem))

    def _release(self, name: _NameInUse, resolution: Resolution) -> None:
        waiters, name.waiters, name.waiting_since = name.waiters, {}, math.inf
        for waiter in waiters:
            del self._waiters[waiter]
        for done in waiters.values():
            done(resolution)

    # Upkeep

    def _review_soon(self) -> None:
        self._review_at = self._context.now
        self._context.wake_by(self._review_at)

    def _review(self) -> None:
        context = self._context
        if self._round_at <= context.now:
            self._begin_a_round()
        for name in list(self._unknown.values()):
            if name.lookup.service in context.own.services:
                name.valid_until = -math.inf
            self._fail_if_overdue(name)
        due: defaultdict[object, list[_NameInUse]] = defaultdict(list)
        for name in list(self._offered.values()):
            self._note_losses(name)
            if not self._serve(name):
                self._fail_if_overdue(name)
            rest_ends = name.walked_at + timing.LOOKUP_REST * context.period
            if name.walk is None and self._is_due(max(name.walk_at, rest_ends)):
                kind = name.lookup[1:], name.rotation.start
                due[name if name.walks_alone else kind].append(name)
        for names in due.values():
            is_shared = len(names) >= _NAMES_TO_SHARE_A_WALK
            for together in [names] if is_shared else ([name] for name in names):
                self._walk(together)
        self._confirmations.follow(self._peers_in_use())

    def _is_due(self, time: float) -> bool:
        """Whether the time has come. If it has not, a review is planned for then."""
        if time > self._context.now:
            self._review_at = min(self._review_at, time)
        return time <= self._context.now

    def _peers_in_use(self) -> Iterable[Ref]:
        for name in self._offered.values():
            serving = (each.peer for each in (*name.chosen, *name.previous))
            for peer in (*serving, *(peer for peer, _ in name.standbys.values())):
                if not same(peer, self._context.me):
                    yield peer

    def _begin_a_round(self) -> None:
        """Move the shared start past the shortest subset in use, so that no instance is skipped.
        A name follows when its `Rotation` says so. Every name with instances is due for a walk."""
        context = self._context
        self._round_at = context.now + timing.next_tick(
            timing.LOOKUP_ROUND * context.period, context.rng
        )
        names = [name for name in self._offered.values() if name.chosen]
        rotating = [name for name in names if name.lookup.breadth is Breadth.ONE]
        if ends := [
            max(name.selection.offset(each.key) for each in name.chosen)
            for name in rotating
            if name.is_subset and name.rotation.start == self._start
        ]:
            self._start += min(ends) + 1
        for name in rotating:
            offers = (each.services[name.lookup.service] for each in name.chosen)
            weights = [sum(each.weight for each in offer.endpoints) for offer in offers]
            if not name.is_subset or name.rotation.is_due(weights, context.rng):
                name.rotation.start = self._start
        for name in names:
            name.walk_at = min(name.walk_at, context.now)

    def _note_losses(self, name: _NameInUse) -> None:
        """Ask for a walk if an instance in use has failed or moved, or if this peer has."""
        context, confirmations = self._context, self._confirmations
        name.standbys = {k: each for k, each in name.standbys.items() if each[1] > context.now}
        if not name.chosen or name.walk is not None:
            return
        is_changed, remaining = name.walked_from != context.whereabouts, 0
        for chosen in name.chosen:
            match = self._confirmed(name.lookup, chosen.peer)
            is_lost = match is None and not self._is_awaited(chosen.peer)
            is_changed |= is_lost or (match is not None and match.position != chosen.position)
            remaining += not is_lost and not confirmations.is_late(chosen.peer)
        if is_changed or not remaining:
            name.walk_at = min(name.walk_at, context.now)
            name.walks_alone |= not remaining  # a shared walk might only delay the failover

    # Walks

    def _walk(self, names: list[_NameInUse]) -> None:
        context, first = self._context, names[0]
        # A walk may wait for a peer that is too slow to be confirmed, and would find it again.
        selection = first.selection._replace(left_out=self._confirmations.silent())
        wanted = Filter(service=first.lookup.service)
        if len(names) > 1:
            k = max(2 * selection.k, _PEERS_IN_A_SHARED_WALK)
            least = max(selection.least, _PEERS_IN_A_SHARED_WALK)
            selection, wanted = selection._replace(k=k, least=least), Filter()
        question = Question(self._ball(first.lookup), selection.k, wanted, None, selection.spread)
        walk = context.new_id()
        for name in names:
            name.walk, name.walks_alone = walk, False
            name.walked_at, name.walk_at = context.now, math.inf
        done = partial(self._on_walk, walk, names, selection, context.whereabouts)
        try:
            self._choosing.start(
                question, limits.LOOKUP_SECONDS, done, patient=False, selection=selection
            )
        except Overloaded:
            done(Choice([], False))

    def _stop_walking(self, name: _NameInUse) -> None:
        """The walk may serve other names too, so it goes on, and its result is ignored here."""
        name.walk = None

    def _on_walk(
        self,
        walk: int,
        names: list[_NameInUse],
        selection: Selection,
        origin: Position,
        choice: Choice,
    ) -> None:
        matches = [match for group in choice.groups for match in group]
        for name in [name for name in names if name.walk == walk]:
            name.walk = None
            if len(names) == 1:
                share: _Share | None = _Share(matches, choice.extent.is_subset)
            else:
                share = _share_of(name, selection, matches, choice)
            if share:
                name.walked_from = origin
                self._adopt(name, share.instances, share.is_subset, choice)
            else:  # the shared walk did not cover this name, so it gets its own at once
                name.walk_at = name.walked_at = -math.inf
                name.walks_alone = True
            if name.lookup in self._offered:
                self._review_soon()
            self._serve(name)

    def _adopt(self, name: _NameInUse, found: list[Match], is_subset: bool, choice: Choice) -> None:
        context, old = self._context, name.previous or name.chosen
        usable = self._usable(name)
        if not choice.complete:  # the walk may have missed instances, so keep those that answer
            merged = {match.peer.identity: match for match in (*usable, *found)}
            found = name.selection.of(sorted(merged.values()))[0]
            if found:
                name.walk_at = min(name.walk_at, context.now + timing.LOOKUP_RETRY * context.period)
        name.standbys = self._standbys_after(name, found, is_subset)
        name.previous = old if found and usable else []
        name.chosen, name.is_subset, name.is_complete = found, is_subset, choice.complete
        if found:
            self._move(name, self._offered)
        else:
            # An absence that took many visits to prove is kept for longer, which bounds its cost.
            periods = min(choice.visited / _ABSENCE_VISITS_A_PERIOD, timing.LOOKUP_ROUND)
            periods = max(periods * choice.complete, timing.ABSENCE_LIFE)
            name.absent_until = context.now + periods * context.period

    def _standbys_after(
        self, name: _NameInUse, found: list[Match], is_subset: bool
    ) -> dict[int, tuple[Ref, float]]:
        """The few instances that have failed most recently, and that would be wanted back."""
        until = self._context.now + timing.STANDBY_LIFE * self._context.period
        failed = [m.peer for m in name.chosen if not self._confirmed(name.lookup, m.peer)]
        standbys = name.standbys | {peer.incarnation: (peer, until) for peer in failed}
        for peer in (self._context.me, *(match.peer for match in found)):
            standbys.pop(peer.incarnation, None)
        ball, edge = self._ball(name.lookup), name.selection.of(found)[1].distance
        wanted = [
            (peer.incarnation, (peer, until))
            for peer, until in standbys.values()
            if (distance := ball.rank(peer.position)) is not None
            and (distance < edge if is_subset else distance <= edge + name.lookup.spread)
        ]
        return dict(wanted[-limits.SUBSET :])

    # The tables

    def _ball(self, lookup: Lookup) -> Ball:
        radius = lookup.spread if lookup.is_local else math.inf
        return Ball(self._space, self._context.whereabouts, radius)

    def _is_offered(self, lookup: Lookup) -> bool:
        service = lookup.service
        is_own = service in self._context.own.offered
        return lookup in self._offered or is_own or any(self._known.offering(service))

    def _take_token(self) -> bool:
        """From the token bucket that limits the walks for unknown names."""
        now = self._context.now
        refill = (now - self._filled_at) * limits.DNS_UNKNOWN_RATE
        tokens = min(self._tokens + refill, limits.DNS_UNKNOWN_BURST)
        self._tokens, self._filled_at = tokens - (tokens >= 1), now
        return tokens >= 1

    def _add(self, lookup: Lookup) -> _NameInUse:
        # A list keeps its start for good, so that a proxy which reads it keeps its servers.
        start = self._start if lookup.breadth is Breadth.ONE else self._context.me.key
        name = _NameInUse(lookup, Rotation(start), self._context.now)
        self._move(name, self._offered if self._is_offered(lookup) else self._unknown)
        return name

    def _move(self, name: _NameInUse, table: dict[Lookup, _NameInUse]) -> None:
        self._unknown.pop(name.lookup, None)
        table[name.lookup] = name
        if len(table) > limits.DNS_NAMES:
            oldest = table.pop(next(iter(table)))
            self._stop_walking(oldest)
            self._fail(oldest, f"the limit of {limits.DNS_NAMES} names was reached")


def _share_of(
    name: _NameInUse, walked: Selection, peers: list[Match], choice: Choice
) -> _Share | None:
    """A name's instances among the peers of a shared walk, or None if it needs its own walk."""
    selection, covered = name.selection._replace(start=walked.start), choice.extent
    found, needed = selection.of([each for each in peers if name.lookup.service in each.services])
    if not choice.complete or needed.distance > covered.distance:
        return None  # The name may have instances beyond where the walk stopped.
    if needed.distance + selection.spread < covered.distance or needed.offset <= covered.offset:
        return _Share(found, needed.is_subset)  # A walk of its own would have found the same.
    # The walk stopped part of the way round the name's group. A smaller subset is enough to draw
    # one instance from, but not for a list.
    found = selection.up_to(covered.offset, found)
    is_enough = name.lookup.breadth is Breadth.ONE and len(found) >= _LEAST_FROM_A_SHARED_WALK
    return _Share(found, is_subset=True) if is_enough else None


def _gist(groups: list[list[Match]]) -> list[list[object]]:
    return [[(m.peer.incarnation, m.distance, m.services, m.tags) for m in g] for g in groups]
