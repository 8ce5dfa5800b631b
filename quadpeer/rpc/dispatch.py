"""Serving the calls of one connection: each is admitted or refused, run in a task, and answered.

Memory is bounded at each stage. A body is charged to a budget before its chunks arrive. An answer
that cannot be written at once is charged to another, and while much of that is waiting on a
connection, its further calls do not start.
"""

import asyncio
import contextlib
import traceback
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

from quadpeer import limits
from quadpeer.errors import InvalidInput, Overloaded, QuadpeerError, QueryTimeout, RequestFailed
from quadpeer.rpc.dialects import Dialect
from quadpeer.rpc.endpoint import ConnectionEnd
from quadpeer.rpc.errors import error_frame
from quadpeer.wire import Rejected
from quadpeer.wire.channel import Frame
from quadpeer.wire.chunks import CHUNK_BYTES, Upload, item_frames

PAUSE_SECONDS = 0.05  # for which a connection is not read after a refusal
_UNSENT_BYTES_TO_WAIT = 4 << 20


@dataclass(slots=True)
class Budget:
    """The calls that a server holds for some operations, over all connections, and their bytes."""

    calls: int = 0
    bytes: int = 0


class Operation(NamedTuple):
    """What a call does, and within which bounds. `run` returns the items of the answer."""

    run: Callable[["Call"], Awaitable[list[Frame]]]
    budget: Budget | None = None  # only an operation that has one takes a body
    body_bytes: int = 0
    # The call is cancelled this long after its `timeout`. With None, `run` keeps to that itself.
    grace: float | None = None
    running: set[asyncio.Task[object]] | None = None  # holds the call's task until it has ended
    is_load: bool = True  # whether it is counted as a request, and its refusal slows the caller


Router: TypeAlias = Callable[[Frame], Operation]  # from a call's head; it may raise `InvalidInput`


class Warnings(Protocol):
    def recurring(self, event: str, cause: str, **fields: object) -> None: ...


@dataclass(slots=True)
class Accounts:
    """What all the connections of one server report to."""

    counters: dict[str, int]
    log: Warnings
    unsent: Budget = field(default_factory=Budget)

    def note_bug(self) -> None:
        self.counters["internal_errors"] += 1
        self.log.recurring("internal error", traceback.format_exc(limit=-3))


@dataclass(slots=True, eq=False, repr=False)
class Call:
    """One call, from its head until its task has ended."""

    dispatcher: "Dispatcher"
    id: int
    head: Frame
    operation: Operation
    upload: Upload | None
    timer: asyncio.TimerHandle | None = None
    task: asyncio.Task[None] | None = None
    is_answered: bool = False

    @property
    def body(self) -> bytes:
        return self.upload.body() if self.upload else b""

    async def send(self, item: Frame) -> None:
        """Send an item of the answer, and wait while the caller is not reading."""
        end, is_alone = self.dispatcher.end, len(self.dispatcher.calls) == 1
        for frame in item_frames(self.id, item):
            while not end.writable.is_set():
                await end.writable.wait()
            end.send(frame, at_once=is_alone and "result" in frame)

    def notify(self, item: Frame) -> None:
        """Send a short item now. Nothing holds these back, so a call may send only a few."""
        self.dispatcher.end.send({"id": self.id, **item}, at_once=True)


class Dispatcher:
    """`resume_at` is the time before which the connection should not be read."""

    def __init__(
        self, end: ConnectionEnd, dialect: Dialect, route: Router, accounts: Accounts
    ) -> None:
        self.end = end
        self.calls: dict[int, Call] = {}
        self.last_id = 0
        self.resume_at = 0.0
        self._loop = asyncio.get_running_loop()
        self._dialect = dialect
        self._route = route
        self._accounts = accounts
        self._unsent_bytes = 0
        self._has_room = asyncio.Event()
        self._long_answer = asyncio.Lock()

    def take_head(self, call_id: int, head: Frame) -> None:
        if call_id in self.calls or (self._dialect.tracks_calls and call_id <= self.last_id):
            raise Rejected("a request's id does not rise")
        self.last_id = call_id
        try:
            self._admit(call_id, head, self._route(head))
        except QuadpeerError as error:
            self.end.send(error_frame(call_id, error))

    def take_chunk(self, call_id: int, chunk: object) -> None:
        if (call := self.calls.get(call_id)) and call.upload:
            call.upload.add(chunk)
            if call.upload.is_whole:
                self._start(call)

    def cancel(self, call_id: int) -> None:
        if (call := self.calls.get(call_id)) and not call.is_answered:
            self._interrupt(call, "no reply came in time, and the handler was cancelled")
            if call.task:
                call.task.cancel()
            else:
                self._release(call, None)

    def note_refusal(self, *, slow_down: bool = True) -> None:
        """Count a call that was refused under overload, and stop reading for a moment."""
        self._accounts.counters["requests_refused"] += 1
        self._accounts.log.recurring("requests are being refused", "this peer is overloaded")
        if slow_down:
            self.resume_at = self._loop.time() + PAUSE_SECONDS

    def _admit(self, call_id: int, head: Frame, operation: Operation) -> None:
        self._accounts.counters["requests"] += operation.is_load
        budget = operation.budget
        upload = Upload(head) if budget else None
        seconds = None if operation.grace is None else _timeout_of(head) + operation.grace
        if (size := upload.size if upload else 0) > (most := operation.body_bytes):
            raise InvalidInput(f"the payload has {size} bytes, and the limit is {most}")
        if why := self._why_full(budget, size):
            self.note_refusal(slow_down=operation.is_load)
            raise Overloaded(why)
        if budget:
            budget.calls += 1
            budget.bytes += size
        self.calls[call_id] = call = Call(self, call_id, head, operation, upload)
        is_whole = not upload or upload.is_whole
        if seconds or not is_whole:  # a body that never ends must not hold its budget for ever
            call.timer = self._loop.call_later(seconds or limits.IDLE_SECONDS, self.cancel, call_id)
        if is_whole:
            self._start(call)

    def _why_full(self, budget: Budget | None, size: int) -> str | None:
        if len(self.calls) >= self._dialect.most_calls:
            return f"this connection already has {len(self.calls)} requests in flight"
        if budget and (
            budget.calls >= limits.SERVED_REQUESTS or budget.bytes + size > limits.SERVED_BYTES
        ):
            held = f"{budget.calls} requests, with {budget.bytes} bytes"
            return f"the peer that was asked already holds {held}"
        return None

    def _start(self, call: Call) -> None:
        if call.timer and call.operation.grace is None:
            call.timer.cancel()
        call.task = self._loop.create_task(self._run(call))
        call.task.add_done_callback(partial(self._release, call))
        if call.operation.running is not None:
            call.operation.running.add(call.task)

    async def _run(self, call: Call) -> None:
        try:
            while self._unsent_bytes > _UNSENT_BYTES_TO_WAIT:
                self._has_room.clear()
                await self._has_room.wait()
            items = await call.operation.run(call)
            if call.is_answered:  # the operation outlived its cancellation
                return
            size = sum(len(item.get("payload", b"")) for item in items)
            if len(items) == 1 and size <= CHUNK_BYTES and self.end.writable.is_set():
                await call.send(items[0])
            else:
                await self._send_slowly(call, items, size)
            call.is_answered = True
        except QuadpeerError as error:
            self._fail(call, error)
        except Exception:
            self._accounts.note_bug()
            self._fail(call, QuadpeerError("the peer met a bug"))

    async def _send_slowly(self, call: Call, items: list[Frame], size: int) -> None:
        unsent = self._accounts.unsent
        if unsent.bytes + size > (most := limits.HELD_REPLY_BYTES):
            raise RequestFailed(f"the reply was dropped: {most} bytes of others wait to be sent")
        unsent.bytes += size
        self._unsent_bytes += size
        try:
            # Long answers go one at a time, so that the caller holds only one that is incomplete.
            async with self._long_answer if size > CHUNK_BYTES else contextlib.nullcontext():
                for item in items:
                    await call.send(item)
        finally:
            unsent.bytes -= size
            self._unsent_bytes -= size
            if self._unsent_bytes <= _UNSENT_BYTES_TO_WAIT // 4:
                self._has_room.set()

    def _fail(self, call: Call, error: QuadpeerError) -> None:
        if not call.is_answered:
            call.is_answered = True
            self.end.send(error_frame(call.id, error))

    def _interrupt(self, call: Call, why: str) -> None:
        """An untracked call gets no answer. Its caller may repeat it on another connection."""
        if self._dialect.tracks_calls:
            self._fail(call, QueryTimeout(why))
        call.is_answered = True

    def _release(self, call: Call, task: asyncio.Task[None] | None) -> None:
        if not call.is_answered:
            self._interrupt(call, "no reply will come: the peer left while it was at work")
        del self.calls[call.id]
        call.task = None
        if call.timer:
            call.timer.cancel()
        if task and call.operation.running is not None:
            call.operation.running.discard(task)
        if (budget := call.operation.budget) and call.upload:
            budget.calls -= 1
            budget.bytes -= call.upload.size


def _timeout_of(head: Frame) -> float:
    seconds = head.get("timeout")
    if not isinstance(seconds, int | float) or not 0 < seconds <= limits.TIMEOUT_SECONDS_MAX:
        raise Rejected("a request has no usable timeout")
    return seconds
