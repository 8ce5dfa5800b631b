"""The one place where callers share walks: who shares one, and how long each waits.

Invariant 7: to ask is exact, and to choose is available. A choice takes the nearest instances that
answer, and with no fault those are the nearest of all. "There is none" still needs a complete walk.

A caller is served only by a walk that began after it asked, so it sees every change made before.
Callers with one question that come while a walk is under way share the next one. Each name in use
has its own allowance of walks, and all other names share one, so no name holds up another.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

from quadpeer import limits
from quadpeer.errors import Overloaded
from quadpeer.geometry.keys import NAME_BITS
from quadpeer.geometry.regions import Ball
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.messages import Ask
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.choosing.attempt import Attempt, Finding
from quadpeer.protocol.choosing.known import KnownPeers
from quadpeer.protocol.choosing.subset import Extent, Rotation, Selection, Subset, in_groups
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.collector import Collector, Match
from quadpeer.protocol.queries.extension import Extension
from quadpeer.protocol.queries.walks import Walks
from quadpeer.query.question import Question

# For one question. An attempt lasts at most 1.25 periods once it has an instance, and one may begin
# every 0.2 periods. With fewer, a choice would wait for an old attempt to end before its own began.
_ATTEMPTS_AT_ONCE = 7
_NOTHING = Finding([], False)
_ALL_NAMES = "*"  # the allowance of the walks that serve many look-ups at once


class Choice(NamedTuple):
    groups: list[list[Match]]  # nearest first
    complete: bool
    visited: int = 0
    extent: Extent = Extent()


OnChoice: TypeAlias = Callable[[Choice], None]


@struct
class _Waiter:
    topic: "_Topic"
    deadline: float
    done: OnChoice
    tried: Collection[int]
    is_patient: bool
    fallback: Finding = _NOTHING  # what it gets at its deadline, if no walk has found anything


@dataclass(slots=True, eq=False)
class _Topic:
    """One question, with the choices that wait for it and the walks that serve them. Ids grow with
    time, so an attempt serves the waiters whose ids are below its own."""

    key: Hashable
    question: Question
    selection: Selection | None  # a look-up's. A request's is made anew for each walk
    is_for_lookups: bool
    allowance: str  # whose share of the walks it uses: its service's, or "" for the common one
    waiters: dict[int, _Waiter] = field(default_factory=dict)  # oldest first
    attempts: dict[int, Attempt] = field(default_factory=dict)  # likewise
    rest_until: float = -math.inf
    deadline: float = math.inf  # no later than the earliest of its waiters'


class _Unreachable(dict[int, float]):
    """The instances that TCP could not reach, by incarnation, each with the time of that."""


class Choosing(Extension):
    def __init__(self, links: Links, walks: Walks) -> None:
        self._context = links.context
        self._links = links
        self._walks = walks
        self._known = links.context.own.part(KnownPeers)
        self._skipped_at = links.context.own.part(_Unreachable)
        self._rotations: dict[str, Rotation] = {}  # of requests to large groups, by service
        self._topics: dict[Hashable, _Topic] = {}
        self._waiters: dict[int, _Waiter] = {}
        self._walking: Counter[str] = Counter()  # by allowance
        self._queues: dict[str, dict[_Topic, None]] = {}  # likewise

    def __len__(self) -> int:
        return len(self._waiters)

    def start(
        self,
        question: Question,
        timeout: float,
        done: OnChoice,
        tried: Collection[int] = (),
        *,
        patient: bool = True,
        selection: Selection | None = None,
    ) -> int:
        """With a spread, the question has a ball and a k, and it is a choice. With none it is any
        region query, and is exact. The instances in `tried` are left out.

        A `patient` caller must see every change made before it. It waits while a peer that has just
        started with no seed may yet be found by its overlay. A look-up is not patient, and also
        skips the areas where the index has seen no healthy instance. It brings its own `selection`.
        """
        context, service = self._context, question.filter.service or ""
        if len(self._waiters) >= limits.CHOICES:
            raise Overloaded(f"this peer already has {limits.CHOICES} choices in flight")
        if unwanted := len(tried) + len(self._skipped_in(question)):
            # A power of two, so that choices which leave out different instances share walks.
            enough = 1 << ((question.k or 1) + unwanted - 1).bit_length()
            question = question._replace(k=min(enough, limits.NEAREST_K))
        if (topic := self._topics.get(key := (_key_of(question), selection, patient))) is None:
            is_in_use = service in context.own.services or any(self._known.offering(service))
            allowance = service if is_in_use else _ALL_NAMES if selection and not service else ""
            topic = self._topics[key] = _Topic(key, question, selection, not patient, allowance)
        choice_id, deadline = context.new_id(), context.now + timeout
        waiter = _Waiter(topic, deadline, done, tried, patient)
        self._waiters[choice_id] = topic.waiters[choice_id] = waiter
        topic.deadline = min(topic.deadline, deadline)
        context.wake_by(deadline)
        self._walk_if_due(topic)
        return choice_id

    def cancel(self, choice_id: int) -> None:
        """The walk for it ends at the next poll, if it serves no one else."""
        if waiter := self._waiters.pop(choice_id, None):
            del waiter.topic.waiters[choice_id]

    def skip(self, incarnation: int) -> None:
        """Leave an instance that could not be reached out of requests' choices, for a while."""
        self._skipped_at.pop(incarnation, None)
        self._skipped_at[incarnation] = self._context.now
        if len(self._skipped_at) > limits.SKIPPED_INSTANCES:
            del self._skipped_at[next(iter(self._skipped_at))]

    def collector_for(self, ask: Ask) -> Collector | None:
        """A request that is routed here from afar needs only a subset too."""
        question = ask.question
        if question.spread is None or not question.filter.handler:
            return None
        start = self._context.rng.getrandbits(NAME_BITS)
        selection = Selection(question.k or 1, question.spread, limits.SUBSET, start)
        return Subset(question, selection, self._context.bits, only_healthy=False)

    def tick(self) -> None:
        context = self._context
        self._known.expire(context)
        for incarnation, at in list(self._skipped_at.items()):
            if not 0 <= context.now - at < timing.SKIP_UNREACHABLE * context.period:
                del self._skipped_at[incarnation]
        self._walking.clear()
        for topic in self._topics.values():
            self._walking[topic.allowance] += len(topic.attempts)

    def poll(self) -> None:
        context = self._context
        for topic in list(self._topics.values()):
            for attempt_id, attempt in list(topic.attempts.items()):
                if attempt_id in topic.attempts and attempt.review():
                    self._on_answer(topic, attempt_id, attempt.cancel())
            if context.is_due(topic.deadline):
                self._time_out(topic)
            self._tidy(topic)

    def _skipped_in(self, question: Question) -> set[int]:
        """Only requests skip a peer that TCP could not reach. Its service's own port may work."""
        is_for_requests = question.filter.handler and question.spread is not None
        return set(self._skipped_at) if is_for_requests else set()

    def _walk_if_due(self, topic: _Topic) -> None:
        context, attempts = self._context, topic.attempts
        if not topic.waiters or not context.is_due(topic.rest_until):
            return
        if attempts:
            latest_id = next(reversed(attempts))
            latest, has_newcomers = attempts[latest_id], next(reversed(topic.waiters)) > latest_id
            # A stalled walk would not notice an instance that came up behind it.
            wait = timing.CHOICE_OVERLAP if has_newcomers else timing.CHOICE_RENEWAL
            is_due = context.is_due(latest.began + wait * context.period)
            if not is_due or not (has_newcomers or latest.is_stalled):
                return
            if latest.is_stalled and len(attempts) > 1:  # the oldest goes on hedging
                self._drop(topic, latest_id)
            elif len(attempts) >= _ATTEMPTS_AT_ONCE:
                return
        if self._walking[topic.allowance] < limits.CHOICE_WALKS:
            self._walk(topic)
        else:
            self._queues.setdefault(topic.allowance, {})[topic] = None

    def _walk(self, topic: _Topic) -> None:
        attempt_id = self._context.new_id()
        collector = self._collector_for(topic)
        topic.attempts[attempt_id] = attempt = Attempt(self._links, self._walks, collector)
        self._walking[topic.allowance] += 1
        # A coordinator would not make the selection that a look-up has asked for.
        attempt.start(partial(self._on_answer, topic, attempt_id), may_route=not topic.selection)

    def _collector_for(self, topic: _Topic) -> Collector:
        question, selection = topic.question, topic.selection
        if question.spread is None:
            return Collector(question)
        if selection is None:
            rotation = self._rotations.get(question.filter.service or "")
            start = rotation.start if rotation else self._context.me.key
            selection = Selection(question.k or 1, question.spread, limits.SUBSET, start)
        return Subset(question, selection, self._context.bits, only_healthy=topic.is_for_lookups)

    def _rotate(self, service: str, finding: Finding) -> None:
        """Requests have had their turn at a subset of a large group."""
        rotations = self._rotations
        rotation = rotations[service] = rotations.pop(service, Rotation(self._context.me.key))
        weights = [match.services[service].weight for match in finding.matches]
        if rotation.is_due(weights, self._context.rng):
            rotation.start += int(finding.extent.offset) + 1
        if len(rotations) > limits.NAMES_REMEMBERED:
            del rotations[next(iter(rotations))]

    def _on_answer(self, topic: _Topic, attempt_id: int, answer: Finding) -> None:
        context = self._context
        del topic.attempts[attempt_id]
        self._walking[topic.allowance] -= 1
        if topic.selection is None and answer.extent.is_subset:
            self._rotate(topic.question.filter.service or "", answer)
        for choice_id, waiter in list(topic.waiters.items()):
            if choice_id > attempt_id:
                break
            if final := self._final(topic.question, waiter, answer):
                self._end(choice_id, final)
            else:
                waiter.fallback = answer
                topic.rest_until = context.now + context.retry
        self._tidy(topic)

    def _final(self, question: Question, waiter: _Waiter, answer: Finding) -> Finding | None:
        """What the waiter gets of a walk that has ended, or None if it should wait for another."""
        context = self._context
        if answer.matches and (answer.complete or question.spread is not None):
            return answer
        if context.state is State.ISOLATED:
            return answer
        if self._links.placement.may_yet_be_discovered:
            return _NOTHING if self._links.table.alone and not waiter.is_patient else None
        return answer if answer.complete else None

    def _time_out(self, topic: _Topic) -> None:
        for choice_id, waiter in list(topic.waiters.items()):
            if waiter.deadline <= self._context.now:
                found = (each.so_far() for id_, each in topic.attempts.items() if id_ > choice_id)
                self._end(choice_id, next((f for f in found if f.matches), waiter.fallback))
        topic.deadline = min((each.deadline for each in topic.waiters.values()), default=math.inf)
        self._context.wake_by(topic.deadline)

    def _end(self, choice_id: int, answer: Finding) -> None:
        if (waiter := self._waiters.get(choice_id)) is None:  # another's callback has cancelled it
            return
        self.cancel(choice_id)
        question = waiter.topic.question
        untried = [match for match in answer.matches if match.peer.incarnation not in waiter.tried]
        skipped = self._skipped_in(question)
        reachable = [match for match in untried if match.peer.incarnation not in skipped]
        groups = in_groups(reachable or untried, question.spread or 0)
        waiter.done(Choice(groups, answer.complete, answer.visited, answer.extent))

    def _tidy(self, topic: _Topic) -> None:
        """End the walks that serve no one, and start those that are due: the queued ones first."""
        oldest = next(iter(topic.waiters), math.inf)
        for attempt_id in [each for each in topic.attempts if each < oldest]:
            self._drop(topic, attempt_id)
        queue = self._queues.get(topic.allowance, {})
        if not topic.waiters:
            queue.pop(topic, None)
            if self._topics.get(topic.key) is topic:
                del self._topics[topic.key]
        while queue and self._walking[topic.allowance] < limits.CHOICE_WALKS:
            del queue[queued := next(iter(queue))]
            self._walk_if_due(queued)
        if not queue:
            self._queues.pop(topic.allowance, None)
        self._walk_if_due(topic)

    def _drop(self, topic: _Topic, attempt_id: int) -> None:
        topic.attempts.pop(attempt_id).cancel()
        self._walking[topic.allowance] -= 1


def _key_of(question: Question) -> Hashable:
    region, wanted = question.region, question.filter
    # Any other region is shared only with a question that has the very same object.
    where = (region.centre, region.radius) if isinstance(region, Ball) else id(region)
    filter_key = wanted if wanted.tags is None else repr(wanted)  # a dict has no hash
    return where, question.k, question.spread, filter_key
