"""Moves and watches in the mixed-fault trial.

A watch may tell only of what has happened, and once the overlay is repaired its view must be exact.
"""

import math
from functools import partial

from quadpeer.geometry.notation import Position
from quadpeer.geometry.regions import Ball
from quadpeer.protocol.base import timing
from quadpeer.protocol.watching.cache import Reason
from quadpeer.protocol.watching.view import Change, Kind
from quadpeer.query import question as asked
from quadpeer.query.filters import Filter
from tests.trials.mixed.plan import COMMON_TAGS, scatter
from tests.trials.mixed.world import World
from tests.trials.oracle import graph
from tests.trials.oracle.question import Question, diameter
from tests.trials.oracle.report import Wrong
from tests.trials.oracle.truth import Life, names

_OLDEST_NEWS = 15.0  # periods: longer than a watch's walk may take


def move_some(world: World) -> None:
    """Jumps and runs of small steps. Now and then the peer crashes on the way."""
    rng = world.rng
    for life in rng.choices(world.present(), k=rng.choice([1, 2, 4])):
        at, pause = 0.0, rng.choice([0.05, 0.3, 1.0])
        for _ in range(rng.choice([1, 1, 3, 8])):
            world.fault_later(at := at + pause * rng.random(), partial(_step, world, life))
        if rng.random() < 0.25:
            world.fault_later(at + rng.uniform(0, 1.5), partial(_crash, world, life))
    if rng.random() < 0.6:
        watch(world)


def watch(world: World) -> None:
    if running := world.running():
        _Watcher(world, world.rng.choice(running))


def _step(world: World, life: Life) -> None:
    if life in world.running():
        rng = world.rng
        near = scatter(world.space, life.position, rng.choice([0.003, 0.03]), rng)
        world.announce(f"{life.name} moves", [life])
        world.move(life, near if rng.random() < 0.6 else world.population.position())


def _crash(world: World, life: Life) -> None:
    if life.is_present and any(other is not life for other in world.members()):
        world.crash([life])


class _Watcher:
    def __init__(self, world: World, origin: Life) -> None:
        rng, space = world.rng, world.space
        self._world, self._origin = world, origin
        self._centre = rng.choice(world.present()).position
        self._radius = diameter(space) * rng.choice([0.05, 0.2, 0.4])
        self._tags = rng.choice([{}, {}, *COMMON_TAGS])
        self._view: dict[str, Life] = {}
        self._is_synced = False
        world.log(f"{origin.name} watches {self._question(world.now)}")
        with world.network.driving(origin.host):
            origin.host.fast.watches.start(self._place, 0.0, self._on_changes)
        world.last_checks.append(self._check_the_view)

    def _place(self, _: Position) -> asked.Question:
        ball = Ball(self._world.space, self._centre, self._radius)
        return asked.Question(ball, None, Filter(self._tags))

    def _question(self, since: float) -> Question:
        space, origin = self._world.space, self._origin
        return Question("watch", space, origin, since, self._centre, self._radius, tags=self._tags)

    def _on_changes(self, changes: list[Change]) -> None:
        world = self._world
        for kind, match, reason in changes:
            world.report.counts["watch events"] += 1
            if match is None:
                self._is_synced = kind is Kind.SYNCED
                continue
            life, was_in = world.lives[match.peer.incarnation], match.name in self._view
            judge = partial(self._judge, kind, life, reason, was_in == (kind is Kind.ENTER))
            if reason is Reason.LOST:  # the oracle hears of an eviction only after this step
                world.later(0, judge)
            else:
                judge()
            self._view[match.name] = life
            if kind is Kind.EXIT:
                del self._view[match.name]

    def _judge(self, kind: Kind, life: Life, reason: Reason | None, is_out_of_turn: bool) -> None:
        if is_out_of_turn or not self._has_happened(kind, life, reason):
            what = " ".join(filter(None, [kind, life.name, reason]))
            self._world.flag(Wrong.EVENT, f"{self._origin.name} is told: {what}")

    def _has_happened(self, kind: Kind, life: Life, reason: Reason | None) -> bool:
        world = self._world
        since = world.now - _OLDEST_NEWS - world.extra_patience
        if kind is not Kind.EXIT:
            lately = self._question(since)
            return life.gone_at >= lately.began and lately.may_match(life)
        if reason is Reason.LEFT or not life.is_present:
            return not life.is_present
        ever = self._question(-math.inf)
        return not ever.must_match(life) or world.rifts.excuses_giving_up(self._origin, life, since)

    def _check_the_view(self) -> None:
        world, present = self._world, self._world.present()
        parts = graph.components(present, graph.references(present))
        part = next((part for part in parts if self._origin in part), [])
        if len(part) < 2 or not self._origin.has_joined:
            return
        deadline = world.now + timing.WATCH_RENEWAL + timing.WATCH_TIMEOUT + world.extra_patience
        while wrong := self._differences(part):
            if world.now > deadline:
                world.flag(Wrong.VIEW, f"{self._origin.name} is wrong about {names(wrong)}")
                return
            world.run(0.25)

    def _differences(self, part: list[Life]) -> list[Life]:
        now, seen = self._question(self._world.now), self._view.values()
        missing = [life for life in part if now.must_match(life) and life.name not in self._view]
        live = {life.name for life in part if now.may_match(life)}
        unsynced = [] if self._is_synced else [self._origin]
        return [*missing, *(life for life in seen if life.name not in live), *unsynced]
