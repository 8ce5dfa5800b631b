"""Keeps the records of the peers in use fresh, by asking each of those peers directly.

A peer is asked again early enough for its reply to come before its record is too old, even if the
first question is lost. Health, drains and crashes are all learnt in this way. The question is a
Visit that covers only the peer itself, so peers of every release answer it.
"""

import math
from collections.abc import Callable, Iterable

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.messages import PeerRecord, Report, Visit
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.choosing.known import KnownPeers
from quadpeer.protocol.links.links import Links

# These are shares of a record's life.
_LONGEST_INTERVAL, _SHORTEST_INTERVAL = 0.6, 0.25
_EARLY = 0.05  # a question that is due this soon goes with those that are due now


@struct
class _Followed:
    peer: Ref
    asked_at: float = -math.inf  # the latest time
    tries: int = 0  # questions in a row that have had no reply in time
    late_at: float = math.inf  # when the first of those is overdue
    silent_at: float = math.inf  # when its instances are given up, if there is still no reply


class Confirmations:
    """`on_change` is called when a reply has news, or comes from a peer that was not fresh."""

    def __init__(self, links: Links, on_change: Callable[[], None]) -> None:
        self._context = context = links.context
        self._round_trips = links.round_trips
        self._detector = links.detector
        self._known = context.own.part(KnownPeers)
        self._on_change = on_change
        self._life = timing.confirmation_life(context.period)
        self._followed: dict[int, _Followed] = {}
        self._questions: dict[int, tuple[Ref, float]] = {}  # by id, with when each was sent

    def __len__(self) -> int:
        return len(self._followed)

    def follow(self, peers: Iterable[Ref]) -> None:
        """From now on, ask these peers and no others."""
        earlier = self._followed
        self._followed = {w.incarnation: earlier.get(w.incarnation) or _Followed(w) for w in peers}

    def fresh_until(self, peer: Ref) -> float:
        return self._known.asked_at(peer) + self._life

    def is_late(self, peer: Ref) -> bool:
        followed = self._followed.get(peer.incarnation)
        return followed is not None and followed.late_at <= self._context.now

    def is_silent(self, peer: Ref) -> bool:
        followed = self._followed.get(peer.incarnation)
        return followed is not None and followed.silent_at <= self._context.now

    def silent(self) -> frozenset[int]:
        return frozenset(key for key, each in self._followed.items() if self.is_silent(each.peer))

    def excuse_everyone(self) -> None:
        """This peer was not running, so the silence of others says nothing about them."""
        self._followed = {key: _Followed(each.peer) for key, each in self._followed.items()}

    def ask_those_due(self) -> None:
        context = self._context
        for each in self._followed.values():
            if each.tries and self._known.asked_at(each.peer) > each.asked_at:
                self._reset(each)  # a walk has heard from it meanwhile
            if self._due_at(each) <= context.now + (0 if each.tries else _EARLY * self._life):
                self._ask(each)
            context.wake_by(self._due_at(each))

    def next_verdict_at(self) -> float:
        """When the next peer will turn late or silent, unless it replies."""
        times = (at for each in self._followed.values() for at in (each.late_at, each.silent_at))
        return min((at for at in times if at > self._context.now), default=math.inf)

    def on_report(self, report: Report) -> None:
        peer, asked_at = self._questions.pop(report.id, (None, 0.0))
        if not same(peer, report.peer):
            return
        context, peer, changes = self._context, report.peer, self._known.changes
        was_in_doubt = self.is_late(peer) or self.fresh_until(peer) <= context.now
        is_slow = context.now - asked_at > self._round_trips.timeout(peer)
        if is_slow or self._round_trips.is_curious_about(peer):
            self._round_trips.note(peer, asked_at)
        record = PeerRecord(peer, report.tags or {}, report.stamp, report.services, report.position)
        self._known.note(record, asked_at)
        followed = self._followed.get(peer.incarnation)
        if followed and self.fresh_until(peer) > context.now:
            self._reset(followed)
            context.wake_by(self._due_at(followed))
        if was_in_doubt or self._known.changes != changes:
            self._on_change()

    def expire(self) -> None:
        since = self._context.now - timing.longest_retry(self._context.period) / 4
        self._questions = {id: each for id, each in self._questions.items() if each[1] >= since}

    def _reset(self, followed: _Followed) -> None:
        followed.tries, followed.late_at, followed.silent_at = 0, math.inf, math.inf

    def _due_at(self, followed: _Followed) -> float:
        timeout = self._round_trips.timeout(followed.peer)
        interval = self._life - timeout - timing.choice_grace(self._context.period)
        interval = min(
            max(interval, _SHORTEST_INTERVAL * self._life), _LONGEST_INTERVAL * self._life
        )
        if not followed.tries:
            return max(followed.asked_at, self._known.asked_at(followed.peer)) + interval
        is_given_up = followed.silent_at <= self._context.now
        return followed.asked_at + (interval if is_given_up else min(timeout, interval))

    def _ask(self, followed: _Followed) -> None:
        context, peer = self._context, followed.peer
        if not followed.tries:
            timeout = self._round_trips.timeout(peer)
            patience = min(timeout + timing.choice_grace(context.period), self._life)
            followed.late_at = context.now + min(2 * timeout, patience)
            followed.silent_at = context.now + patience
        elif followed.late_at <= context.now < followed.silent_at:
            self._detector.suspect(peer)  # so that walks need not wait for it, or get a detour
        followed.tries += 1
        followed.asked_at = context.now
        self._questions[question := context.new_id()] = peer, context.now
        context.send(peer, Visit(question, context.me, context.bits, True))
