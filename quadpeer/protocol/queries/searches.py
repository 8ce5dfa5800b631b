"""The origin's half of a search for a point: wait for the answer, retry, and time out."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from quadpeer import limits
from quadpeer.errors import Overloaded
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Found, Hop, Search
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.paper.search_quad import SearchQuad

# Called once: with the answer and, if traced, the path to it; or with None at the deadline.
OnFound: TypeAlias = Callable[[tuple[Found | None, list[Ref]]], None]


@struct
class _PendingSearch:
    search: Search
    done: OnFound
    retry_at: float
    deadline: float
    path: dict[int, Ref]
    found: Found | None = None
    tries: int = 1


class Searches(Mechanism):
    def __init__(self, context: Context, search_quad: SearchQuad) -> None:
        self._context = context
        self._search_quad = search_quad
        self._pending: dict[int, _PendingSearch] = {}

    def __len__(self) -> int:
        return len(self._pending)

    def handlers(self) -> Handlers:
        return {Found: self.on_found, Hop: self.on_hop}

    def start(
        self,
        target: int,
        depth: int,
        timeout: float,
        done: OnFound,
        trace: bool = False,
        avoid: tuple[int, ...] = (),
    ) -> int:
        context = self._context
        if len(self._pending) >= limits.QUERIES:
            raise Overloaded(f"this peer already has {limits.QUERIES} searches in flight")
        search = Search(context.new_id(), context.me, target, depth, 0, trace, avoid != (), avoid)
        wait, deadline = timing.SEARCH_RETRY * context.retry, context.now + timeout
        retry_at = context.now + wait if wait < timeout else deadline
        self._pending[search.id] = _PendingSearch(search, done, retry_at, deadline, {})
        context.wake_by(retry_at)
        self._search_quad.search(search)
        return search.id

    def cancel(self, search_id: int) -> None:
        self._pending.pop(search_id, None)

    def on_found(self, found: Found) -> None:
        pending = self._pending.get(found.id)
        if pending is None:
            return
        if pending.search.trace:
            pending.found = found
            self._finish_if_traced(pending)
        else:
            del self._pending[found.id]
            pending.done((found, []))

    def on_hop(self, hop: Hop) -> None:
        if (pending := self._pending.get(hop.id)) and pending.search.trace:
            pending.path[hop.hops] = hop.peer
            self._finish_if_traced(pending)

    def poll(self) -> None:
        context = self._context
        due = [each for each in self._pending.values() if each.retry_at <= context.now]
        for pending in due:
            if (search_id := pending.search.id) not in self._pending:
                continue
            if context.now >= pending.deadline:
                del self._pending[search_id]
                context.counters["searches_timed_out"] += 1
                pending.done((None, []))
                continue
            pending.tries += 1
            # Backoff takes at most half the time that is left, or no repeat might follow.
            least = timing.SEARCH_RETRY * context.retry
            most = max((pending.deadline - context.now) / 2, least)
            wait = min(least * timing.backoff(pending.tries - 1), most)
            pending.retry_at = min(context.now + wait, pending.deadline)
            context.counters["searches_retried"] += 1
            self._search_quad.search(replace(pending.search, careful=True))
        if self._pending:
            context.wake_by(min([each.retry_at for each in self._pending.values()]))

    def _finish_if_traced(self, pending: _PendingSearch) -> None:
        found = pending.found
        if found and all(hops in pending.path for hops in range(found.hops)):
            del self._pending[found.id]
            pending.done((found, [*(pending.path[hops] for hops in range(found.hops)), found.peer]))
