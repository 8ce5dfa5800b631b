"""Which peer a client asks, when it was given several or discovers them.

Connections are raced as in Happy Eyeballs (RFC 8305): each peer gets a short head start over the
next, and the first to finish its handshake wins. The winner goes first in later races, so a client
stays with one peer for as long as that one answers.

An open connection does not show that its peer has frozen. So a call that is slow to be answered
starts a new race, as a probe. If another peer wins it, later calls go there, and so do the waiting
calls that are safe to repeat.
"""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from typing import TypeAlias, TypeVar

from quadpeer.api.addresses import format_address, parse_address
from quadpeer.errors import InvalidInput, QuadpeerError, Refused, Unreachable
from quadpeer.rpc.connection import Connection

_T = TypeVar("_T")
_Dial: TypeAlias = Callable[[str, float], Awaitable[Connection]]

_HEAD_START_SECONDS = 0.25
_PROBE_AFTER_SECONDS = 0.5
_CAUSES_SHOWN = 4


def parse_addresses(given: str | Iterable[str]) -> list[str]:
    """Reads one address or several, where any text may hold several with commas between them."""
    texts = given if isinstance(given, Iterable) and not isinstance(given, str | bytes) else [given]
    addresses: list[str] = []
    for text in texts:
        parts = [part for part in text.split(",") if part.strip()] if isinstance(text, str) else []
        addresses += (format_address(parse_address(part)) for part in parts or [text])
    return list(dict.fromkeys(addresses))


class PeerChoice:
    """`current` is the peer that answered last, or at the start the first that was given.

    With `discover`, the peers of that cluster that mDNS finds are tried after the given ones.
    `open_any` opens a connection through `connect`. `on_change` is called when the connections
    that are open should no longer be used.
    """

    def __init__(
        self,
        addresses: list[str],
        discover: str | None,
        open_any: Callable[[float], Awaitable[Connection]],
        on_change: Callable[[], None],
    ) -> None:
        if not addresses and not discover:
            raise InvalidInput("the list of addresses is empty")
        self.current = addresses[0] if addresses else ""
        self.has_choice = len(addresses) > 1 or bool(discover)
        self.name = " or ".join([*addresses, *["a discovered peer"] * bool(discover)])
        self._given = self._order = addresses
        self._discover = discover
        self._open_any = open_any
        self._on_change = on_change
        self._repeatable: set[asyncio.Timeout] = set()  # a change of peer expires them
        self._probing: asyncio.Task[None] | None = None

    def require_one(self, action: str) -> None:
        if self.has_choice:
            raise InvalidInput(
                f"{action} acts on one peer, so give its address alone, and not {self.name}"
            )

    async def connect(self, dial: _Dial, timeout: float) -> Connection:
        if not self.has_choice:
            return await dial(self.current, timeout)
        # However many are dead, half of the time is left for the last.
        head_start = min(_HEAD_START_SECONDS, timeout / 2 / max(len(self._order), 1))
        deadline = asyncio.get_running_loop().time() + timeout
        connection = await _Race(dial, deadline, head_start).run(self._candidates(deadline))
        self._order = [connection.name, *self._others_than(connection.name)]
        if connection.name != self.current:
            self.current = connection.name
            self._on_change()
            while self._repeatable:
                self._repeatable.pop().reschedule(0)
        return connection

    async def run(
        self,
        call: Callable[[], Awaitable[_T]],
        deadline: float,
        *,
        is_repeatable: bool,
        has_not_run: bool = False,
    ) -> _T:
        """Makes a call. One that `is_repeatable` is made again if its peer freezes or leaves. A
        request, which `has_not_run` if it raises `Unreachable`, then goes to the next peer too."""
        if not self.has_choice:
            return await call()
        loop, may_retry = asyncio.get_running_loop(), is_repeatable or has_not_run
        while True:
            asked, left = self.current, deadline - loop.time()
            timer = loop.call_later(min(_PROBE_AFTER_SECONDS, left / 4), self._probe, deadline)
            try:
                async with asyncio.timeout(None) as waiting:
                    if is_repeatable:
                        self._repeatable.add(waiting)
                    try:
                        return await call()
                    finally:
                        self._repeatable.discard(waiting)
                        timer.cancel()
            except TimeoutError:
                if not waiting.expired():
                    raise
            except Unreachable:
                # A peer that has left still takes connections, until its last handler has ended.
                if not may_retry or deadline - loop.time() < left / 2:
                    raise
                may_retry = False
                self._order = self._others_than(asked) + [asked] * (asked in self._given)
                self._on_change()

    async def close(self) -> None:
        if self._probing and self._probing.cancel():
            await asyncio.wait([self._probing])

    def _others_than(self, address: str) -> list[str]:
        return [other for other in self._given if other != address]

    async def _candidates(self, deadline: float) -> AsyncGenerator[str, None]:
        for address in (known := self._order):
            yield address
        if self._discover:
            from quadpeer.client.discovery import browse

            async with contextlib.aclosing(browse(self._discover, deadline)) as found:
                async for address in found:
                    if address not in known:
                        yield address

    def _probe(self, deadline: float) -> None:
        async def race() -> None:
            with contextlib.suppress(QuadpeerError):  # the call that is waiting reports it
                (await self._open_any(deadline - asyncio.get_running_loop().time())).close()

        if not self._probing or self._probing.done():
            self._probing = asyncio.create_task(race())


class _Race:
    def __init__(self, dial: _Dial, deadline: float, head_start: float) -> None:
        self._dial = dial
        self._deadline = deadline
        self._head_start = head_start
        self._group = asyncio.TaskGroup()
        self._tasks: list[asyncio.Task[None]] = []
        self._winner: Connection | None = None
        self._failures: list[QuadpeerError] = []

    async def run(self, candidates: AsyncGenerator[str, None]) -> Connection:
        try:
            async with self._group:
                self._tasks.append(self._group.create_task(self._try_each(candidates)))
        except BaseException:
            if self._winner:
                self._winner.close()
            raise
        if self._winner:
            return self._winner
        raise self._error()

    async def _try_each(self, candidates: AsyncGenerator[str, None]) -> None:
        try:
            async with contextlib.aclosing(candidates):
                async for address in candidates:
                    self._tasks.append(attempt := self._group.create_task(self._try(address)))
                    await asyncio.wait([attempt], timeout=self._head_start)
        except Unreachable as error:  # discovery has failed, or found no more
            self._failures.append(error)

    async def _try(self, address: str) -> None:
        left = max(self._deadline - asyncio.get_running_loop().time(), 0.001)
        try:
            self._winner = await self._dial(address, left)
        except QuadpeerError as error:
            return self._failures.append(error)
        for task in self._tasks:
            if task is not asyncio.current_task():
                task.cancel()

    def _error(self) -> QuadpeerError:
        """`Refused` only if every peer refused, since callers give up at that and do not retry."""
        failures = self._failures
        if mistake := next((e for e in failures if isinstance(e, InvalidInput)), None):
            return mistake
        causes = list(dict.fromkeys(map(str, failures)))
        more = [f"and {len(causes) - _CAUSES_SHOWN} more"] * (len(causes) > _CAUSES_SHOWN)
        kind = Refused if all(isinstance(e, Refused) for e in failures) else Unreachable
        return kind("; ".join(causes[:_CAUSES_SHOWN] + more))
