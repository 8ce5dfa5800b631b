"""Steady motion under the oracle: what it costs, and how soon a watcher hears of a change."""

import math
from collections import defaultdict
from functools import partial
from random import Random
from typing import NamedTuple

from quadpeer.geometry.notation import Position
from quadpeer.geometry.regions import Ball
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.watching.view import Change, Kind
from quadpeer.query.question import Question
from quadpeer.sim.network import Host
from quadpeer.sim.placement import random_position
from tests.trials.mixed.asking import Asking
from tests.trials.mixed.plan import Plan, Population
from tests.trials.mixed.world import World
from tests.trials.oracle.question import distance
from tests.trials.oracle.report import Report
from tests.trials.oracle.truth import Life

SLACK = 0.01

_STEP = SLACK / 10
_WARM_UP = 20  # periods, after which new anchors are no longer taken in step
_QUESTIONS_PER_PERIOD = 20
_QUESTIONS = ("nearest", "several nearest", "within a ball", "within a box")
_FOR_QUERIES = m.Ask, m.Results, m.Visit, m.Report, m.Invalidation, m.Update, m.Sublease
_CENTRE = 0.4, 0.4
_WATCHED = 20
_REPAIR = 8  # periods, in which every edge to a crashed peer is probed


def _world(seed: int, peers: int) -> World:
    population = Population(parse_space("unit", 2, SLACK), Random(f"population {seed}"))
    plan = Plan(seed, peers, population)
    return World(plan, Report(str(plan)))


def all_moving(seed: int, peers: int, periods: int) -> tuple[Report, float]:
    """Each peer goes a tenth of the slack a period, straight towards one waypoint after another.
    Also returns the messages that a peer sends a period, those of the questions aside."""
    world = _world(seed, peers)
    rng, space, asking = world.rng, world.space, Asking(world, Random(f"questions {seed}"))
    sent = 0

    def step(life: Life, waypoint: Position) -> None:
        while (left := distance(space, life.position, waypoint)) < _STEP:
            waypoint = random_position(space, rng)
        way = zip(life.position, waypoint, strict=True)
        world.move(life, tuple(a + (b - a) * _STEP / left for a, b in way))
        world.later(1.0, partial(step, life, waypoint))

    def ask() -> None:
        origin, near = rng.choices(world.present(), k=2)
        asking.pose(asking.draw(rng.choice(_QUESTIONS), origin, near.position))

    def count(_: Host, message: m.Message) -> None:
        nonlocal sent
        sent += not isinstance(message, _FOR_QUERIES)

    for life in world.present():
        world.later(rng.uniform(0, _WARM_UP - 1), partial(step, life, random_position(space, rng)))
    world.run(_WARM_UP)
    world.network.on_send = count
    for _ in range(_QUESTIONS_PER_PERIOD * periods):
        world.later(rng.uniform(0, periods), ask)
    world.run(periods)
    rate = sent / peers / periods
    asking.finish()
    return world.report, rate


class Watching(NamedTuple):
    delays: dict[str, list[float]]  # in periods, by what happened; infinite if it was never told
    idle_messages: float  # a period, in all
    is_exact: bool  # the last view


def watching(seed: int, peers: int, changes: int) -> Watching:
    """A region with 20 peers stands still, and then has one change at a time."""
    world = _world(seed, peers)
    rng, space, network = world.rng, world.space, world.network
    away = sorted(world.present(), key=lambda life: distance(space, _CENTRE, life.position))
    radius = sum(distance(space, _CENTRE, w.position) for w in away[_WATCHED - 1 :][:2]) / 2
    watcher, view, sent = away[-1], set[str](), 0

    def note(batch: list[Change]) -> None:
        for kind, match, _ in batch:
            if match:
                (view.discard if kind is Kind.EXIT else view.add)(match.name)

    def count(_: Host, message: m.Message) -> None:
        nonlocal sent
        sent += isinstance(getattr(message, "content", message), _FOR_QUERIES)

    def is_inside(life: Life) -> bool:
        return distance(space, _CENTRE, life.position) <= radius

    def somewhere(*, inside: bool) -> Position:
        angle, share = rng.uniform(0, math.tau), rng.uniform(*(0, 0.99) if inside else (1.01, 1.5))
        x, y = _CENTRE
        return x + share * radius * math.cos(angle), y + share * radius * math.sin(angle)

    with network.driving(watcher.host):
        question = Question(Ball(space, _CENTRE, radius))
        watcher.host.fast.watches.start(lambda _: question, 0.0, note)
    world.run(2)
    network.on_send = count
    world.run(idle := 48)
    network.on_send, delays = None, defaultdict(list)
    for _ in range(changes):
        members = [life for life in world.present() if is_inside(life)]
        enters, life = rng.random() > len(members) / (2 * _WATCHED), rng.choice(members)
        what = rng.choice(["entry", "join"] if enters else ["exit", "leave", "crash"])
        if what == "join":
            site = world.new_site()._replace(position=somewhere(inside=True))
            life = world.join(site, [watcher])
        elif what == "entry":
            life = rng.choice([w for w in world.present() if not is_inside(w) and w is not watcher])
        if what in ("entry", "exit"):
            world.move(life, somewhere(inside=enters))
        elif what in ("leave", "crash"):
            world.leave(life) if what == "leave" else world.crash([life])
        took = network.run_until(partial(_shows, view, life.name, enters), 20, step=0.02)
        delays[what].append(math.inf if took is None else took)
        world.run(rng.uniform(2, 3) + _REPAIR * (what == "crash"))
    world.run(5)
    present = {life.name for life in world.present() if is_inside(life)}
    return Watching(delays, sent / idle, view == present)


def crossings(seed: int, peers: int, periods: int) -> list[float]:
    """The periods until a watcher is told of each crossing of its border, which twelve peers cross
    to and fro. All others nearby move too, and now and then one inside crashes and is replaced."""
    world = _world(seed, peers)
    rng, space, radius = world.rng, world.space, math.sqrt(_WATCHED / peers / math.pi)
    watcher = max(world.present(), key=lambda life: distance(space, _CENTRE, life.position))
    crossed_at: dict[str, float] = {}
    delays: list[float] = []

    def at(angle: float, away: float) -> Position:
        return _CENTRE[0] + away * math.cos(angle), _CENTRE[1] + away * math.sin(angle)

    def add(angle: float, away: float) -> Life:
        return world.join(world.new_site()._replace(position=at(angle, away)), [watcher])

    def circle(life: Life, angle: float, away: float) -> None:
        if life.is_present:
            world.move(life, at(angle, away))
            world.later(1.0, partial(circle, life, angle + _STEP / away, away))

    def cross(life: Life, angle: float, way: int) -> None:
        if life.name in crossed_at:
            delays.append(math.inf)
        world.move(life, at(angle, radius + way * _STEP / 2))
        crossed_at[life.name] = world.now
        world.later(rng.uniform(5, 7), partial(cross, life, angle, -way))

    def replace_one() -> None:
        inner = [w for w in world.present() if distance(space, _CENTRE, w.position) < 0.9 * radius]
        world.crash([rng.choice(inner)])
        add(rng.uniform(0, math.tau), rng.uniform(0, 0.9 * radius))

    def note(batch: list[Change]) -> None:
        for kind, match, _ in batch:
            if match and kind is not Kind.UPDATE and match.name in crossed_at:
                delays.append(world.now - crossed_at.pop(match.name))

    for life in world.present():
        x, y = (a - b for a, b in zip(life.position, _CENTRE, strict=True))
        if (away := math.hypot(x, y)) < min(2 * radius, *_CENTRE):
            world.later(rng.uniform(0, _WARM_UP), partial(circle, life, math.atan2(y, x), away))
    for angle in (rng.uniform(0, math.tau) for _ in range(12)):
        life = add(angle, radius + _STEP / 2)
        world.later(_WARM_UP + rng.uniform(0, 6), partial(cross, life, angle, -1))
    for start in range(0, periods, 20):
        world.later(_WARM_UP + start + rng.uniform(0, 10), replace_one)
    with world.network.driving(watcher.host):
        question = Question(Ball(space, _CENTRE, radius))
        watcher.host.fast.watches.start(lambda _: question, 0.0, note)
    world.run(_WARM_UP + periods)
    return delays


def _shows(view: set[str], name: str, as_inside: bool) -> bool:
    return (name in view) == as_inside
