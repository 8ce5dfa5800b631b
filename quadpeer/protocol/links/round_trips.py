"""Round-trip estimates, from which every timeout comes.

One timeout cannot serve both a peer 1 ms away and one 300 ms away, so each destination has a
smoothed round trip and its variation, as in RFC 6298. Two more waits belong to no one destination:

- `pace` is the shortest timeout. It grows with delays that distance does not explain: this peer's
  own late timers, and replies that are slower than their sender's best.
- `context.retry`, the *retry interval*, is for work that takes several hops. It follows the second
  slowest edge, so that one stalled peer slows nothing else down.

An edge is *far* if none of its last few replies came as fast as on a LAN, and the network is *wide*
if some edge is far. Busy machines look the same, so one fast reply from a far edge discards the
earlier evidence that the network is wide.
"""

import math

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.base.table import Table


@struct
class Estimate:
    smoothed: float
    variation: float
    best: float
    timed_at: float = 0.0
    credit: int = 0  # how many more slow replies in a row would make it far
    sent_at: float = 0.0  # of the latest message whose reply was timed

    @property
    def is_far(self) -> bool:
        return self.credit <= 0

    @property
    def timeout(self) -> float:
        smoothed, margin = self.smoothed, 4 * self.variation
        return smoothed + (margin if margin > smoothed / 4 else smoothed / 4)

    def add(self, sample: float) -> None:
        self.variation += (abs(self.smoothed - sample) - self.variation) / 4
        self.smoothed += (sample - self.smoothed) / 8
        self.best = min(sample, self.best + (sample - self.best) / 4)  # a path may get longer


class RoundTrips(Mechanism):
    def __init__(self, context: Context, table: Table) -> None:
        self._context = context
        self._table = table
        self._estimates: dict[int, Estimate] = {}  # least recently timed first
        self._surprised_at: dict[int, float] = {}  # when an outlier came, until it is confirmed
        self._longest = timing.longest_retry(context.period)
        self._delay = self._far = 0.0  # what `pace` and the retry interval are computed from
        self._next_rise_at = context.now
        self.pace = self._least_pace = context.retry
        self.is_wide = False
        self._misled_until = context.now  # earlier samples do not show that the network is wide
        self._resumed_at = -math.inf  # after this peer's last stall

    def __len__(self) -> int:
        return len(self._estimates)

    def is_curious_about(self, peer: Ref) -> bool:
        """Whether to keep a sample for this peer. Edges are always timed. Other peers are timed
        only on a wide network, and only while that leaves room in the table."""
        estimates = self._estimates
        if peer.incarnation in estimates or self._is_an_edge(peer):
            return True
        has_room = self.is_wide and len(estimates) < limits.TIMED_PEERS // 2
        return has_room and peer.incarnation != self._context.me.incarnation

    def is_lan_towards(self, peer: Ref) -> bool:
        """Whether a timed reply has shown this peer to be near, on a network that is not wide."""
        estimate = self._estimates.get(peer.incarnation)
        return estimate is not None and not estimate.is_far and not self.is_wide

    def timeout(self, peer: Ref) -> float:
        """How long to wait for this peer's reply. If it has not been timed, the edge into its area
        stands in for it, but the wait is at least the retry interval."""
        if estimate := self._estimates.get(peer.incarnation):
            return self._bounded(estimate.timeout)
        edge = self._table.quad.get(self._table.level(peer.key))
        nearby = self._estimates.get(edge.incarnation) if edge else None
        return self._bounded(max(self._far, nearby.timeout if nearby else 0.0))

    def note(self, peer: Ref, sent_at: float) -> bool:
        """Record the reply to a message that was sent at `sent_at`. Returns whether to take a
        second sample: an outlier may only mean that one of the two peers was stalled or busy."""
        context = self._context
        seconds = context.now - sent_at
        if not 0 <= seconds <= self._longest or sent_at < self._resumed_at:
            return False
        excess = seconds - timing.SURPRISE * context.period
        estimate = self._estimates.get(peer.incarnation)
        if excess > 0 and estimate and sent_at <= estimate.sent_at:
            return False  # a duplicate, or it was overtaken: the path is not this slow
        if excess > 0 and excess > self.timeout(peer):
            if not self._estimates:  # with nothing to compare, the network may just be slow
                self._add(peer, sent_at)
                return True
            surprised_at = self._surprised_at.get(peer.incarnation)
            if surprised_at is None or sent_at < surprised_at:
                self.note_delay(seconds)
                if surprised_at is None and len(self._surprised_at) < limits.TIMED_PEERS:
                    self._surprised_at[peer.incarnation] = context.now
                    return True
                return False
        self._surprised_at.pop(peer.incarnation, None)
        self._add(peer, sent_at)
        return seconds > timing.FAR_SECONDS and self.is_lan_towards(peer)

    def _add(self, peer: Ref, sent_at: float) -> None:
        estimates, seconds = self._estimates, self._context.now - sent_at
        estimate = estimates.pop(peer.incarnation, None)
        credit = timing.SLOW_REPLIES_TO_BE_FAR
        if seconds > timing.WIDE_AREA_SECONDS:
            credit = max(min(estimate.credit, credit) - 1, 0) if estimate else 0
        elif estimate and estimate.is_far and 2 * seconds < estimate.smoothed:
            self.is_wide, self._misled_until = False, self._context.now
        # Samples are rare, so replace an estimate that is far too high instead of smoothing it.
        if estimate and estimate.timeout <= 8 * seconds + self.pace:
            estimate.add(seconds)
        else:
            estimate = Estimate(seconds, seconds / 4, seconds)
        if len(estimates) >= limits.TIMED_PEERS:
            del estimates[next(iter(estimates))]
        estimate.timed_at, estimates[peer.incarnation] = self._context.now, estimate
        estimate.credit, estimate.sent_at = credit, max(sent_at, estimate.sent_at)
        if estimate.is_far and not self.is_wide:
            self.is_wide = self._is_an_edge(peer)
        if estimate.timeout > self._context.retry or self._far > self._context.period:
            self._follow_the_edges()
        self.note_delay(seconds - estimate.best)

    def on_stall(self) -> None:
        """This peer was not running, so the replies in its socket say nothing of the network. If
        it took them for slow ones, it would wait for long before it gave up a crashed sender."""
        self._resumed_at = self._context.now

    def note_delay(self, seconds: float) -> None:
        """Record a delay that distance does not explain."""
        context = self._context
        sample = min(max(seconds, 0.0), max(context.period, 1.0))
        if sample < self._delay:
            self._delay = (self._delay + sample) / 2
        elif context.now >= self._next_rise_at:  # a burst of late replies is one observation
            self._next_rise_at = context.now + self.pace
            self._delay += (sample - self._delay) / 4
        self._set_the_waits()

    def tick(self) -> None:
        context = self._context
        life = timing.ESTIMATE_LIFE * context.period  # a list neighbour may never be timed again
        now, longest = context.now, self._longest
        for incarnation, e in list(self._estimates.items()):
            is_sane = 0 <= e.smoothed <= longest and 0 <= e.variation <= longest and e.best >= 0
            if not is_sane or not 0 <= now - e.timed_at <= life or not e.sent_at <= now:
                del self._estimates[incarnation]
        for incarnation, surprised_at in list(self._surprised_at.items()):
            if not 0 <= context.now - surprised_at <= self._longest:
                del self._surprised_at[incarnation]
        self._next_rise_at = context.no_later(self._next_rise_at, self.pace)
        # The delay decays, or one stall would slow down failure detection for long.
        self._delay = self._delay / 2 if 0 <= self._delay <= max(context.period, 1.0) else 0.0
        self._follow_the_edges()
        self._misled_until = context.no_later(self._misled_until)
        self._resumed_at = context.no_later(self._resumed_at)
        edges = filter(
            None, (self._estimates.get(w.incarnation) for w in self._table.quad.values())
        )
        self.is_wide = any(e.is_far and e.timed_at > self._misled_until for e in edges)
        self._set_the_waits()

    def _set_the_waits(self) -> None:
        context, delay, least = self._context, self._delay, self._least_pace
        self.pace = least if 2 * delay <= least else timing.retry_interval(context.period, delay)
        context.retry = self._bounded(self._far)

    def _is_an_edge(self, peer: Ref) -> bool:
        return same(self._table.ref_at(self._table.level(peer.key)), peer)

    def _follow_the_edges(self) -> None:
        estimates = self._estimates
        timed = {w.incarnation for w in self._table.routes()} & estimates.keys()
        timeouts = sorted(estimates[incarnation].timeout for incarnation in timed or estimates)
        self._far = timeouts[-2 if len(timeouts) > 1 else 0] if timeouts else 0.0

    def _bounded(self, wait: float) -> float:
        return min(wait, self._longest) if wait > self.pace else self.pace
