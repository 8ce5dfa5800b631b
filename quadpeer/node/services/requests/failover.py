"""Whom one request tries next, how long it waits, and when it gives up. No I/O and no clock."""

from collections.abc import Callable

from quadpeer.api.requests import Order
from quadpeer.errors import (
    NoSuchService,
    Overloaded,
    QuadpeerError,
    QueryTimeout,
    Refused,
    Unreachable,
)
from quadpeer.node.asking.choosing import Candidate, Chosen
from quadpeer.rpc.errors import AtCapacity, TcpBlocked, WasDeclined

NOT_RUN = (NoSuchService, Unreachable, Overloaded, Refused)  # raised only where no handler ran

_FINAL = (TcpBlocked, Refused, WasDeclined)  # asking the same instance again would not help
_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 0.5
_FIRST_QUEUED_PAUSE, _LONGEST_QUEUED_PAUSE = 1.0, 4.0
_CONNECT_SHARE, _CONNECT_SECONDS = 0.25, 1.0
_LAST_SHARE = 0.05  # of its timeout, in which a request that was turned away is not sent again


class Unresponsive(Unreachable):
    """A connection is slow to open, or has gone quiet. It may work yet."""


def pause_before(retry: int, left: float) -> float | None:
    """Exponential back-off, from retry 0. None if no time would be left for the try itself."""
    pause = _doubled(_FIRST_PAUSE, retry, _LONGEST_PAUSE)
    return pause if 2 * pause < left else None


def _doubled(first: float, times: int, most: float) -> float:
    return min(first * (1 << min(times, 16)), most)


class Failover:
    """`full` has the instances at which the request waits for a slot while it looks for others."""

    def __init__(self, order: Order, seconds: float, likely_full: int = 0) -> None:
        self.likely_full = likely_full
        self._has_seen_all = False
        self._order = order
        self._seconds = seconds
        self._groups: list[list[Candidate]] = []
        self._problem: str | None = None
        self._errors: dict[int, QuadpeerError] = {}  # the latest of each instance
        self._retries = 0
        self.tried: set[int] = set()  # to leave out of the next walk
        self.full: dict[int, Candidate] = {}

    def wanted(self) -> int:
        """How many instances the next walk should find. 0 if none is needed."""
        if self.full and self._has_seen_all:
            return 0
        # One walk for all that are likely to be full, and not one for each.
        return 1 + max(self.likely_full - len(self.tried), 0)

    def found(self, chosen: Chosen) -> None:
        is_short = sum(map(len, chosen.groups)) < self.wanted()
        self._has_seen_all = is_short and not chosen.problem
        self._groups, self._problem = chosen

    def next(self, pick: Callable[[list[Candidate]], Candidate]) -> Candidate | None:
        """One of the nearest group that has any left to try."""
        for group in self._groups:
            if untried := [each for each in group if each.incarnation not in self.tried]:
                return pick(untried)
        return None

    def failed(self, candidate: Candidate, error: QuadpeerError) -> None:
        self._errors[candidate.incarnation] = error
        self.tried.add(candidate.incarnation)
        if isinstance(error, AtCapacity):
            self.full[candidate.incarnation] = candidate
        else:
            self.full.pop(candidate.incarnation, None)

    def has_time(self, left: float) -> bool:
        return left > (self._seconds * _LAST_SHARE if self._errors else 0)

    def patience(self, candidate: Candidate, left: float) -> float | None:
        """How long to wait for a connection before trying another. None: there is no other."""
        others = (e for each, e in self._errors.items() if each != candidate.incarnation)
        was_slow = isinstance(self._errors.get(candidate.incarnation), Unresponsive)
        if was_slow and all(isinstance(error, _FINAL) for error in others):
            return None
        return min(left * _CONNECT_SHARE, _CONNECT_SECONDS)

    def start_over(self, left: float) -> float | None:
        """When a walk has found no one to try: the pause before the next, or None to give up."""
        final = {i for i, error in self._errors.items() if isinstance(error, _FINAL)}
        retry, self._retries = self._retries, self._retries + 1
        had_passing_trouble = self.tried != final
        self._groups, self.tried = [], final | self.full.keys()
        self._has_seen_all = False
        if self.full:  # slots come without asking, so this walk is only for new instances
            return _doubled(_FIRST_QUEUED_PAUSE, retry, _LONGEST_QUEUED_PAUSE)
        if self._problem or had_passing_trouble:
            return pause_before(retry, left)
        self._errors = {each: self._errors[each] for each in final}
        return None

    def error(self) -> QuadpeerError:
        """Why no handler ran. An instance that was busy outranks one that could not be reached."""
        errors = list(self._errors.values())
        if not errors and not self._problem and not self._groups:
            return NoSuchService(self._order.why_no_one())
        if not errors:
            cause = self._problem or "the look-up took all the time"
            return QueryTimeout(f"no one was asked, as no handler was found in time: {cause}")
        error = next((e for e in errors if isinstance(e, Overloaded)), errors[0])
        kind = next((k for k in (Overloaded, Refused) if isinstance(error, k)), Unreachable)
        others = f"none of {len(errors)} peers took the request: " * (len(errors) > 1)
        return kind(f"{others}{error}")
