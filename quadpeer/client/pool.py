"""A bounded pool of lines, one to each address, opened when they are first needed."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from quadpeer import limits
from quadpeer.client.connection import Connection
from quadpeer.client.line import Line, NotSent
from quadpeer.errors import Overloaded, QuadpeerError, Refused, Unreachable
from quadpeer.wire.channel import Frame

_TRIES = 3
_OPENING_SHARE = 0.9  # of the time left, so that the cause of a failure is known before it is up


class _Opening(NamedTuple):
    task: asyncio.Task[Line | QuadpeerError]
    seconds: float
    deadline: float


class Pool:
    def __init__(self, connect: Callable[[str, float], Awaitable[Connection]]) -> None:
        self._connect = connect
        self._current: dict[str, Line] = {}
        self._lines: set[Line] = set()  # the retired ones too
        self._openings: dict[str, _Opening] = {}
        self._closed_because: str | None = None

    def __contains__(self, address: str) -> bool:
        return address in self._current

    async def reaches(self, address: str, deadline: float, patience: float) -> bool:
        """Whether a working line is open within `patience`. If not, its opening goes on."""
        if line := self._current.get(address):
            return not line.is_quiet
        try:
            async with asyncio.timeout(patience):
                await self.opened(address, deadline)
        except TimeoutError:
            return False
        return True

    async def call(
        self,
        address: str,
        head: Frame,
        payload: bytes,
        deadline: float,
        on_held: Callable[[float], None] | None = None,
    ) -> list[Frame]:
        for _ in range(_TRIES):
            line = self._current.get(address) or await self.opened(address, deadline)
            try:
                return await line.call(head, payload, deadline, on_held)
            except NotSent:
                continue
        raise Unreachable(f"{address} closes each connection before it takes the request")

    def renew(self) -> None:
        """Later calls get new lines."""
        lines, self._current = self._current, {}
        for line in lines.values():
            line.retire()

    def close(self, because: str) -> None:
        self._closed_because = because
        for opening in self._openings.values():
            opening.task.cancel()
        for line in list(self._lines):
            line.close(f"was closed, as {because}")

    async def opened(self, address: str, deadline: float) -> Line:
        loop = asyncio.get_running_loop()
        while not self._closed_because:
            if line := self._current.get(address):
                return line
            opening = self._openings.get(address) or self._begin_opening(address, deadline)
            await asyncio.wait([opening.task], timeout=max(deadline - loop.time(), 0))
            if not opening.task.done():
                raise Unreachable(f"no TCP connection to {address} came about in time")
            if opening.task.cancelled():
                break
            if isinstance(outcome := opening.task.result(), Line):
                return outcome
            # The attempt may have been that of a caller with far less time.
            if opening.deadline >= deadline - opening.seconds:
                raise type(outcome)(*outcome.args)
        raise Unreachable(self._closed_because or "the program is stopping")

    def _begin_opening(self, address: str, deadline: float) -> _Opening:
        if len(self._lines) + len(self._openings) >= limits.LINES:
            if not (idle := next((line for line in self._current.values() if line.is_idle), None)):
                raise Overloaded(f"requests are already in flight to {limits.LINES} peers")
            idle.close()
        seconds = max((deadline - asyncio.get_running_loop().time()) * _OPENING_SHARE, 0.001)
        task = asyncio.create_task(self._open(address, seconds))
        self._openings[address] = _Opening(task, seconds, deadline)
        return self._openings[address]

    async def _open(self, address: str, seconds: float) -> Line | QuadpeerError:
        try:
            connection = await self._connect(address, seconds)
            if not connection.hello.get("line"):
                await connection.close()
                return Refused(f"the peer at {address} is too old for requests: upgrade it")
        except QuadpeerError as error:
            return error
        finally:
            del self._openings[address]
        self._current[address] = line = Line(connection, lambda line: self._forget(address, line))
        self._lines.add(line)
        return line

    def _forget(self, address: str, line: Line) -> None:
        self._lines.discard(line)
        if self._current.get(address) is line:
            del self._current[address]
