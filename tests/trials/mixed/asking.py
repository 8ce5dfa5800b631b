"""The kinds of question, and who asks them when. To add one, enter it in `KINDS`.

Any running peer asks, also one that is cut off or still joining. Questions come at a steady rate,
and in a burst after each fault begins or ends, from and about the peers near it.
"""

import math
from collections.abc import Callable
from functools import partial
from random import Random
from typing import NamedTuple, TypeAlias

from quadpeer import limits
from quadpeer.geometry.notation import Position
from quadpeer.geometry.regions import Ball, Box, Region
from quadpeer.protocol.base.messages import Found
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.choosing.choosing import Choice
from quadpeer.protocol.choosing.resolving import Breadth, Lookup, Resolution
from quadpeer.protocol.payloads.sending import Sent
from quadpeer.protocol.queries.collector import Answer, Match
from quadpeer.query import question as asked
from quadpeer.query.filters import Filter
from quadpeer.sim.network import Host
from quadpeer.sim.placement import random_position
from tests.trials.mixed.plan import COMMON_TAGS, RARE_TAG, scatter
from tests.trials.mixed.services import ABSENT, SERVICES
from tests.trials.mixed.world import World
from tests.trials.oracle.choices import NEARER_USED_WITHIN
from tests.trials.oracle.liveness import Faults
from tests.trials.oracle.question import Question, diameter
from tests.trials.oracle.report import Wrong
from tests.trials.oracle.truth import Life, in_list_order

_PER_PERIOD = 5
_BURST = 36
_BURST_BACKLOG = 90  # many faults at once share their bursts
# A fault bites at once, and again when its victims are evicted.
_BURST_SPANS = (0.15, 1.0, 4.5)
_TIMEOUTS = (1.5, 5.0, 5.0, 5.0, 5.0, 5.0)
_PATIENT_TIMEOUT = 30.0  # the last round is about what is found, not how fast
_LATENESS = 0.01
_AS_SHAPED = "search", "choice"  # kinds that are given no service at random
_CHOSEN = (*["web", "rare"] * 5, "flapping", ABSENT)
_RESOLVERS = 3
_LOOKUP_PAUSE = 0.25
_REPEATS, _REPEAT_PAUSE = 8, 0.2

_Ended: TypeAlias = Callable[[], object]


def _search(world: World, question: Question, ended: _Ended) -> None:
    def done(outcome: tuple[Found | None, list[Ref]]) -> None:
        ended()
        world.oracle.judge_search(question, outcome[0].peer if outcome[0] else None)

    target, depth = world.space.point_key(question.centre), world.space.position_bits
    question.origin.host.fast.searches.start(target, depth, question.timeout, done)


def _list(world: World, question: Question, ended: _Ended) -> None:
    def done(answer: Answer) -> None:
        ended()
        world.oracle.judge_answer(question, _peers(answer.matches), answer.complete)

    question.origin.host.fast.walks.start(_for_the_core(question), question.timeout, done)


def _send(world: World, question: Question, ended: _Ended) -> None:
    def done(sent: Sent) -> None:
        ended()
        acknowledged, silent = _peers(sent.acknowledged), _peers(sent.unacknowledged)
        world.oracle.judge_send(question, acknowledged, silent, sent.found_all)

    number = len(world.sends) + 1
    payload = str(number).encode()
    world.sends[payload] = question
    question.origin.host.fast.sending.start(
        _for_the_core(question), number, payload, question.timeout, done
    )


def _choose(world: World, question: Question, ended: _Ended) -> None:
    def done(choice: Choice) -> None:
        ended()
        groups = _lives(world, choice.groups)
        is_faultless = world.is_reliable and (question.after_repair or not world.has_had_a_fault)
        world.choices.judge(question, groups, choice.complete, is_faultless=is_faultless)

    chosen = _for_the_core(question)._replace(spread=question.spread)
    question.origin.host.fast.choosing.start(chosen, question.timeout, done)


def _look_up(world: World, question: Question, lookup: Lookup, ended: _Ended) -> None:
    """As the DNS server does."""

    def done(resolution: Resolution) -> None:
        ended()
        groups = _lives(world, resolution.groups)
        is_full = sum(map(len, groups)) >= limits.DNS_RECORDS
        question.is_subset = lookup.breadth is Breadth.ONE or is_full
        is_faultless = world.is_reliable and (question.after_repair or not world.has_had_a_fault)
        world.choices.judge_lookup(question, groups, resolution.complete, is_faultless=is_faultless)

    host = question.origin.host
    if ready := host.fast.resolving.current(lookup, world.now):
        return done(ready)
    with world.network.driving(host):
        host.fast.resolving.start(world.space, lookup, done)


def _lives(world: World, groups: list[list[Match]]) -> list[list[Life]]:
    return [[world.lives[match.peer.incarnation] for match in group] for group in groups]


def _for_the_core(question: Question) -> asked.Question:
    return asked.Question(
        _region(question), question.k, Filter(question.tags, service=question.service)
    )


def _region(question: Question) -> Region:
    if question.box:
        return Box(question.space, *question.box)
    return Ball(question.space, question.centre, question.radius)


def _peers(matches: list[Match]) -> list[Ref]:
    return [match.peer for match in matches]


def _at_the_centre(question: Question, rng: Random) -> None:
    """A search needs nothing more."""


def _nearest(question: Question, rng: Random) -> None:
    question.k = 1
    if rng.random() < 0.5:
        question.centre = scatter(question.space, question.centre, 10 ** rng.uniform(-5, -1), rng)


def _several_nearest(question: Question, rng: Random) -> None:
    _nearest(question, rng)
    question.k = rng.choice([2, 3, 5, 10])
    if rng.random() < 0.3:
        _ball(question, rng)


def _an_instance(question: Question, rng: Random) -> None:
    """For a request, which mostly wants the nearest to the asker."""
    question.k, question.service = 1, rng.choice(_CHOSEN)
    question.spread = diameter(question.space) * rng.choice([0, 0, 0, 0.01, 0.2])
    if rng.random() < 0.8:
        question.centre = question.origin.position


def _ball(question: Question, rng: Random) -> None:
    question.radius = diameter(question.space) * rng.choice([0, 0.001, 0.05, 0.1, 0.2, 0.4])


def _box(question: Question, rng: Random) -> None:
    space, share = question.space, rng.choice([0.001, 0.1, 0.3, 0.45])
    low, high = [], []
    for axis, (x, start, stop) in enumerate(
        zip(question.centre, space.low, space.high, strict=True)
    ):
        below, above = (x + sign * share * rng.random() * (stop - start) for sign in (-1, 1))
        wraps = space.name == "geo" and axis == 1
        low.append(math.remainder(below, 360) if wraps else max(below, start))
        high.append(math.remainder(above, 360) if wraps else min(above, stop))
    question.box = tuple(low), tuple(high)


def _everywhere(question: Question, rng: Random) -> None:
    question.box = question.space.low, question.space.high


class Kind(NamedTuple):
    shape: Callable[[Question, Random], None]
    start: Callable[[World, Question, _Ended], None]
    weight: float
    tagged_share: float = 0.3


KINDS = {
    "search": Kind(_at_the_centre, _search, 5, tagged_share=0),
    "nearest": Kind(_nearest, _list, 3),
    "several nearest": Kind(_several_nearest, _list, 1.5),
    "within a ball": Kind(_ball, _list, 1.5),
    "within a box": Kind(_box, _list, 1.5),
    "peers": Kind(_everywhere, _list, 1.5),
    "send to the nearest": Kind(_nearest, _send, 3),
    "send to a radius": Kind(_ball, _send, 1),
    "choice": Kind(_an_instance, _choose, 4, tagged_share=0),
}


class Asking:
    def __init__(self, world: World, rng: Random) -> None:
        self._world = world
        self._rng = rng
        self._open: dict[Question, Host] = {}
        self._backlog = 0
        self._is_on = False
        self._repaired_at = math.inf

    def begin(self) -> None:
        self._is_on = True
        self._world.on_change = self._burst
        self._ask_steadily()
        rng, reach = self._rng, diameter(self._world.space)
        for origin in rng.choices(self._world.present(), k=_RESOLVERS):
            breadth, spread = rng.choice([Breadth.ONE, *Breadth]), rng.choice([0, 0, 0.01, 0.2])
            # With four names, a peer's walks are shared.
            for service in rng.sample([*SERVICES, "common", ABSENT], rng.choice([1, 2, 5])):
                self.keep_looking_up(origin, Lookup(service, breadth, spread * reach))

    def stop(self) -> None:
        self._is_on = False

    def last_lookups(self) -> None:
        """Names stay in use for as long as a nearer instance may take to be found."""
        self._repaired_at = self._world.now
        if self._world.is_reliable:
            self._world.run(NEARER_USED_WITHIN + 2 * _LOOKUP_PAUSE)
        self._repaired_at = -math.inf

    def keep_looking_up(self, origin: Life, lookup: Lookup) -> None:
        world = self._world
        if self._repaired_at == -math.inf or not origin.is_present:
            return
        if origin.host.stalled_until <= world.now:
            question = Question("look-up", world.space, origin, world.now, origin.position)
            question.k = limits.DNS_RECORDS if lookup.breadth is Breadth.NEAREST else 1
            question.service, question.spread = lookup.service, lookup.spread
            question.after_repair = world.now >= self._repaired_at + NEARER_USED_WITHIN
            self._open[question] = origin.host
            _look_up(world, question, lookup, partial(self._open.pop, question, None))
        world.later(_LOOKUP_PAUSE, partial(self.keep_looking_up, origin, lookup))

    def pose(self, question: Question) -> None:
        self._open[question] = question.origin.host
        with self._world.network.driving(question.origin.host):
            KINDS[question.kind].start(self._world, question, partial(self._open.pop, question))

    def draw(self, kind: str, origin: Life, centre: Position) -> Question:
        world, rng = self._world, self._rng
        question = Question(kind, world.space, origin, world.now, centre)
        KINDS[kind].shape(question, rng)
        if rng.random() < KINDS[kind].tagged_share:
            question.tags = rng.choice([*COMMON_TAGS, RARE_TAG, RARE_TAG | COMMON_TAGS[0]])
        elif world.queries_name_services and kind not in _AS_SHAPED and rng.random() < 0.7:
            question.service = rng.choice([*SERVICES, *SERVICES, ABSENT])
        return question

    def last_round(self, part: list[Life]) -> None:
        """Every kind of question, none of which may give up."""
        for kind in [*KINDS] * 2:
            origin, target = self._rng.choices(part, k=2)
            question = self.draw(kind, origin, target.position)
            question.timeout = _PATIENT_TIMEOUT + self._world.extra_patience  # for a quarantine
            question.after_repair = True
            self.pose(question)

    def finish(self) -> None:
        """Wait for every question whose origin is still there."""
        world = self._world
        while waiting := [question for question, host in self._open.items() if host.alive]:
            for question in waiting:
                due = max(question.began + question.timeout, question.origin.host.stalled_until)
                if world.now > due + _LATENESS:
                    world.flag(Wrong.ENDLESS, str(question))
                    del self._open[question]
            world.run(0.1)
        world.oracle.judge_receipts()

    def _ask_steadily(self) -> None:
        if self._is_on:
            self._ask_near(None)
            self._world.later(self._rng.expovariate(_PER_PERIOD), self._ask_steadily)

    def _burst(self, affected: list[Life]) -> None:
        def ask() -> None:
            self._backlog -= 1
            self._ask_near(rng.choice(affected))

        rng = self._rng
        for _ in range(max(min(_BURST, _BURST_BACKLOG - self._backlog), 3)):
            self._backlog += 1
            self._world.later(rng.uniform(0, rng.choice(_BURST_SPANS)), ask)

    def _ask_near(self, focus: Life | None) -> None:
        world, rng = self._world, self._rng
        running = world.running()
        if not (self._is_on and running):
            return
        origins, targets = running, world.present()
        if focus:
            around = self._around(focus)
            targets = rng.choice([[focus], around, around, targets])
            holders = [life for life in running if _would_turn_to(life, focus)]
            choice = rng.choice([[focus], around, holders, holders, running])
            origins = [life for life in choice if life in running] or running
        kind = rng.choices(list(KINDS), [kind.weight for kind in KINDS.values()])[0]
        anywhere = rng.random() < 0.1
        centre = random_position(world.space, rng) if anywhere else rng.choice(targets).position
        question = self.draw(kind, rng.choice(origins), centre)
        question.timeout = rng.choice(_TIMEOUTS)
        self.pose(question)
        if kind == "search" and focus and centre == focus.position:
            self._repeat(question, _REPEATS)

    def _repeat(self, search: Question, times: int) -> None:
        """Only a search that is repeated can show that a joiner, once found, stays found."""
        world = self._world

        def again() -> None:
            if self._is_on and world.oracle.liveness.faults() is Faults.JOINS:
                self.pose(Question("search", world.space, search.origin, world.now, search.centre))
                self._repeat(search, times - 1)

        if times and world.oracle.liveness.faults() is Faults.JOINS:
            world.later(_REPEAT_PAUSE, again)

    def _around(self, focus: Life) -> list[Life]:
        ordered = in_list_order(self._world.present())
        rank = sum(life.host.ref.key < focus.host.ref.key for life in ordered)
        return ordered[max(rank - 4, 0) : rank + 5]


def _would_turn_to(life: Life, other: Life) -> bool:
    core, ref = life.host.fast, other.host.ref
    return core.subqueries.remembers(ref) or any(same(w, ref) for w in core.table.quad.values())
