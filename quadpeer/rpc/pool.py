"""A bounded pool of connections: one to each address, opened when it is first needed."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import NamedTuple, TypeVar

from quadpeer import limits
from quadpeer.errors import Overloaded, QuadpeerError, Unreachable
from quadpeer.rpc.connection import Connection
from quadpeer.rpc.errors import NotSent

_T = TypeVar("_T")

_TRIES = 3
_OPENING_SHARE = 0.9  # of the time left, so that the cause of a failure is known before it is up


class _Opening(NamedTuple):
    """An attempt to connect. All who need the address meanwhile wait for the same one."""

    task: asyncio.Task[Connection | QuadpeerError]
    seconds: float
    deadline: float


class Pool:
    """`connect` opens a connection to an address, and gives up after so many seconds."""

    def __init__(self, connect: Callable[[str, float], Awaitable[Connection]]) -> None:
        self._connect = connect
        self._current: dict[str, Connection] = {}
        self._connections: set[Connection] = set()  # the retired ones too
        self._openings: dict[str, _Opening] = {}
        self._closed_because: str | None = None
        self._loop: asyncio.AbstractEventLoop | None = None  # that its connections belong to
        self._loop_watch: AsyncGenerator[None, None] | None = None

    def __contains__(self, address: str) -> bool:
        return address in self._current

    async def run(
        self, address: str, deadline: float, call: Callable[[Connection], Awaitable[_T]]
    ) -> _T:
        """Make a call, and make it again on a new connection if the server never took it."""
        if self._loop is not asyncio.get_running_loop():
            await self._change_loop()
        for _ in range(_TRIES):
            connection = self._current.get(address) or await self.get(address, deadline)
            try:
                return await call(connection)
            except NotSent:
                continue
        raise Unreachable(f"{address} closes each connection before it takes the request")

    async def reaches(self, address: str, deadline: float, patience: float) -> bool:
        """Whether a working connection is open within `patience`. If not, it goes on opening."""
        if connection := self._current.get(address):
            return await connection.responds(patience)
        try:
            async with asyncio.timeout(patience):
                await self.get(address, deadline)
        except TimeoutError:
            return False
        return True

    async def get(self, address: str, deadline: float) -> Connection:
        if self._loop is not (loop := asyncio.get_running_loop()):
            await self._change_loop()
        while not self._closed_because:
            if connection := self._current.get(address):
                return connection
            opening = self._openings.get(address) or self._begin_opening(address, deadline)
            ends_in_time = opening.deadline <= deadline
            left = None if ends_in_time else max(deadline - loop.time(), 0)
            await asyncio.wait([opening.task], timeout=left)
            if not opening.task.done():
                raise Unreachable(f"no TCP connection to {address} came about in time")
            if opening.task.cancelled():
                break
            if isinstance(outcome := opening.task.result(), Connection):
                return outcome
            # Try again only if the attempt was that of a caller with far less time.
            if opening.deadline >= deadline - opening.seconds:
                raise type(outcome)(*outcome.args)
        raise Unreachable(self._closed_because or "the program is stopping")

    def renew(self) -> None:
        """Give later calls new connections. The old ones close when their calls are over."""
        connections, self._current = self._current, {}
        for connection in connections.values():
            connection.retire()

    async def close(self, because: str) -> None:
        self._closed_because = because
        if self._loop is not asyncio.get_running_loop():
            await self._change_loop()
        await self.drop(because)
        if watch := self._loop_watch:
            self._loop_watch = None
            await watch.aclose()

    async def drop(self, because: str) -> None:
        """End every connection, and every attempt to make one. Later calls open new ones."""
        openings, self._openings = self._openings, {}
        tasks = [opening.task for opening in openings.values() if opening.task.cancel()]
        for connection in list(self._connections):
            connection.close(f"was closed, as {because}")
        await asyncio.gather(*tasks, return_exceptions=True)
        await asyncio.sleep(0)  # the sockets close in the event loop's next turn

    async def _change_loop(self) -> None:
        """A program may use one client under several calls of `asyncio.run`."""
        for connection in list(self._connections):  # of a loop that was not shut down in order
            with contextlib.suppress(RuntimeError):
                connection.close()
        self._current, self._connections, self._openings = {}, set(), {}
        self._loop, self._loop_watch = asyncio.get_running_loop(), self._until_the_loop_ends()
        await anext(self._loop_watch)

    async def _until_the_loop_ends(self) -> AsyncGenerator[None, None]:
        """Before `asyncio.run` closes its loop, it closes each generator that is still open."""
        loop = self._loop
        try:
            yield
        finally:
            if self._loop is loop and not self._closed_because:
                await self.drop("its event loop has ended")

    def _begin_opening(self, address: str, deadline: float) -> _Opening:
        if len(self._connections) + len(self._openings) >= (most := limits.POOLED_CONNECTIONS):
            if not (idle := next((c for c in self._current.values() if c.is_idle), None)):
                raise Overloaded(f"requests are already in flight to {most} peers")
            idle.close()
        seconds = max((deadline - asyncio.get_running_loop().time()) * _OPENING_SHARE, 0.001)
        task = asyncio.create_task(self._open(address, seconds))
        self._openings[address] = _Opening(task, seconds, deadline)
        return self._openings[address]

    async def _open(self, address: str, seconds: float) -> Connection | QuadpeerError:
        try:
            connection = await self._connect(address, seconds)
        except QuadpeerError as error:
            return error  # not raised, as asyncio would log it if no one is waiting any more
        finally:
            if (mine := self._openings.get(address)) and mine.task is asyncio.current_task():
                del self._openings[address]
        if not connection.is_closed:
            self._current[address] = connection
            self._connections.add(connection)
            connection.on_close.append(lambda _: self._forget(address, connection))
        return connection

    def _forget(self, address: str, connection: Connection) -> None:
        self._connections.discard(connection)
        if self._current.get(address) is connection:
            del self._current[address]
